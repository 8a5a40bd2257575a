"""Feasible comes before cheap: the one order in which points are compared."""

from dataclasses import dataclass

import numpy as np

from varflow_api.arrays import Bools, Floats, Ints
from varflow_api.study import LIMIT_TOLERANCE_PU


@dataclass(frozen=True, eq=False)
class Scores:
    """Of some points. The smaller violation wins; if those are equal, the smaller objective.

    Both are infinite for a point that could not be solved.
    """

    violation: Floats
    objective: Floats

    @classmethod
    def worst(cls, size: int) -> "Scores":
        return cls(np.full(size, np.inf), np.full(size, np.inf))

    @property
    def feasible(self) -> Bools:
        return self.violation <= LIMIT_TOLERANCE_PU

    def __len__(self) -> int:
        return len(self.objective)

    def __getitem__(self, chosen: slice | Ints | Bools | list[int]) -> "Scores":
        return Scores(self.violation[chosen], self.objective[chosen])

    def beats(self, other: "Scores") -> Bools:
        tied = (self.violation == other.violation) & (self.objective < other.objective)
        return np.asarray((self.violation < other.violation) | tied)

    def where(self, keep: Bools, other: "Scores") -> "Scores":
        """These scores where `keep`, and the other's elsewhere."""
        return Scores(
            np.where(keep, self.violation, other.violation),
            np.where(keep, self.objective, other.objective),
        )

    def order(self) -> Ints:
        """Indices from best to worst. Ties keep their order."""
        return np.lexsort((self.objective, self.violation))

    def best(self) -> int:
        return int(self.order()[0])
