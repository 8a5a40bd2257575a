"""Cutting-plane models: how quantities that only the evaluator computes enter the NLP."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Floats


class Cut(NamedTuple):
    """A linearisation in the controls."""

    slopes: Floats
    offset: float
    """Its value where the controls are 0."""

    def at(self, vector: Floats) -> float:
        return float(self.slopes @ vector + self.offset)


@dataclass(eq=False)
class CuttingPlaneModel:
    """A quantity approximated by the largest of some cuts."""

    cost: float
    """For each unit, in the scaled objective."""
    floor: float = -np.inf
    cuts: list[Cut] = field(default_factory=list)
