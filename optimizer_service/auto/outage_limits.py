"""Limits after outages, as linear functions of the base case's voltages and of the controls."""

from typing import Any, NamedTuple

import numpy as np

from varflow_model.arrays import Floats, Ints


class OutageLimits(NamedTuple):
    """Each row predicts by how much one outage passes one limit, in p.u.

    That is sign * (the base-case voltage at `bus`) + slopes . vector + offset.
    """

    outage: Ints
    bus: Ints
    sign: Floats
    """-1 for a lower voltage limit, 1 for an upper one, and 0 for a rating."""
    slopes: Any
    """A sparse matrix."""
    offset: Floats
    aimed: Floats
    """What the search aims to keep it within: 0, or the outage's present violation."""
    allowed: Floats
    """What it may not pass without doing harm: the outage's present violation."""

    def excess(self, vm_pu: Floats, vectors: Floats) -> Floats:
        """A row for each vector, given its base case's voltages."""
        return np.asarray(
            self.sign * vm_pu[:, self.bus] + (self.slopes @ vectors.T).T + self.offset
        )

    def firm(self) -> "OutageLimits":
        """Once it is settled which outages can be secured, missing an aim is as bad as harm."""
        return self._replace(allowed=self.aimed)
