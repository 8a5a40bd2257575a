"""A bundle of cuts: linear rows for quantities that only the evaluator can compute."""

from typing import NamedTuple

import numpy as np

from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_model.arrays import Bools, Floats, Ints

_CUTS_PER_KEY = 8
"""Several cuts on one quantity describe its kinks, where generators reach their Q limits."""


class Cuts(NamedTuple):
    """Each predicts an excess, in per unit, from its `value` at some anchor point.

    The prediction adds sign * (the change in a base-case quantity) + slopes . (the change in the
    controls). A cut on a voltage thus follows the base case exactly, and is linear only in what its
    own state adds to that, which depends on nearby controls alone.
    """

    row: Ints
    """Of the limit table. The row's excess is the largest of its cuts."""
    key: Ints
    """Cuts with the same key are of the same quantity."""
    quantity: Ints
    sign: Floats
    value: Floats
    slopes: Floats

    @classmethod
    def none(cls, controls: int) -> "Cuts":
        whole, real = np.empty(0, np.int64), np.empty(0)
        return cls(whole, whole, whole, real, real, np.empty((0, controls)))

    def take(self, chosen: Ints | Bools) -> "Cuts":
        return Cuts._make(column[chosen] for column in self)

    def joined(self, *others: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, *others, strict=True)))

    def added(self, new: "Cuts") -> "Cuts":
        """With the new cuts that have slopes, and without the oldest of a key that has too many."""
        cuts = self.joined(new.take(np.isfinite(new.slopes.sum(axis=1))))
        order = np.argsort(cuts.key, stable=True)
        newer = np.searchsorted(cuts.key[order], cuts.key[order], side="right") - 1
        newer -= np.arange(len(order))
        return cuts.take(np.sort(order[newer < _CUTS_PER_KEY]))

    def change(self, problem: ReactiveProblem, anchor: Point, points: Point) -> Floats:
        """Of each cut, from its anchor to a point or to each of a batch."""
        moved = problem.reached(points.vector, points.values)
        moved -= problem.reached(anchor.vector, anchor.values)
        moved[points.vector == anchor.vector] = 0.0
        followed = points.values.take(self.quantity, axis=-1) - anchor.values[self.quantity]
        sloped = np.flatnonzero(self.slopes.any(axis=1))
        change = self.sign * followed
        change[..., sloped] += moved @ self.slopes[sloped].T
        return np.asarray(change)

    def errors(self, keys: Ints, exact: Floats) -> Floats:
        """How far the highest cut of each ascending key is below its exact value. NaN if none."""
        known, places = self._among(keys)
        highest = np.full(len(keys), -np.inf)
        np.maximum.at(highest, places, self.value[known])
        return np.where(highest > -np.inf, exact - highest, np.nan)

    def fitted(self, keys: Ints, exact: Floats) -> "Cuts":
        """With the highest cut of each of these keys at its exact value, and none above that."""
        known, places = self._among(keys)
        value, shortfall = self.value.copy(), exact[places] - self.value[known]
        is_highest = shortfall == self.errors(keys, exact)[places]
        value[known] = np.where(is_highest, exact[places], np.minimum(value[known], exact[places]))
        return self._replace(value=value)

    def below(self, keys: Ints, exact: Floats) -> "Cuts":
        """Without the cuts of these keys that pass above the truth, as those made elsewhere may."""
        known, places = self._among(keys)
        kept = np.ones(len(self.key), np.bool_)
        kept[known] = self.value[known] < exact[places]
        return self.take(kept)

    def _among(self, keys: Ints) -> tuple[Ints, Ints]:
        """The cuts that have one of these ascending keys, and the place of that key."""
        places = np.searchsorted(keys, self.key)
        known = np.flatnonzero(np.append(keys, -1)[places] == self.key)
        return known, places[known]
