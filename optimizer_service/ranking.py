"""The one order in which points are compared: Deb's feasibility rules."""

from dataclasses import dataclass

import numpy as np

from varflow_model.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Scores:
    """Of some points. The smaller violation wins; if those are equal, the smaller objective.

    Both are infinite for a point that could not be solved. `feasible` is only for reporting:
    under a penalty every violation here is 0, whether or not the limits hold.
    """

    violation: Floats
    objective: Floats
    feasible: Bools

    @classmethod
    def worst(cls, size: int) -> "Scores":
        return cls(np.full(size, np.inf), np.full(size, np.inf), np.zeros(size, np.bool_))

    def __len__(self) -> int:
        return len(self.objective)

    def __getitem__(self, chosen: slice | Ints | Bools | list[int]) -> "Scores":
        return Scores(self.violation[chosen], self.objective[chosen], self.feasible[chosen])

    def __setitem__(self, chosen: slice | Ints | Bools | list[int], other: "Scores") -> None:
        self.violation[chosen] = other.violation
        self.objective[chosen] = other.objective
        self.feasible[chosen] = other.feasible

    def joined(self, other: "Scores") -> "Scores":
        return Scores(
            np.concatenate([self.violation, other.violation]),
            np.concatenate([self.objective, other.objective]),
            np.concatenate([self.feasible, other.feasible]),
        )

    def beats(self, other: "Scores") -> Bools:
        tied = (self.violation == other.violation) & (self.objective < other.objective)
        return np.asarray((self.violation < other.violation) | tied)

    def where(self, keep: Bools, other: "Scores") -> "Scores":
        """These scores where `keep`, and the other's elsewhere."""
        return Scores(
            np.where(keep, self.violation, other.violation),
            np.where(keep, self.objective, other.objective),
            np.where(keep, self.feasible, other.feasible),
        )

    def order(self) -> Ints:
        """Indices from best to worst. Ties keep their order."""
        return np.lexsort((self.objective, self.violation))

    def ranks(self) -> Ints:
        """Each point's place in `order`."""
        return self.order().argsort()

    def best(self) -> int:
        return int(self.order()[0])

    def fitness(self) -> Floats:
        """One finite number for each point, in the same order, for methods that weigh points.

        It is the objective or, with a violation, that plus the worst objective without one.
        """
        clear, solved = self.violation == 0, np.isfinite(self.violation)
        floor = self.objective[clear].max() if clear.any() else 0.0
        unsolved = 2 * self.violation[solved].max(initial=0.5)
        return np.where(clear, self.objective, floor + np.where(solved, self.violation, unsolved))
