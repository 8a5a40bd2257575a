"""What the phases of a search share: the model that proposes and the judge that decides."""

from collections.abc import Callable, Hashable

import numpy as np

from optimizer_service.auto.judge import Judge
from optimizer_service.auto.relaxation import Estimate, Point, Relaxation
from varflow_api.arrays import Floats

# Effort is counted in solves, not seconds, so that a seed always gives the same answer.
_BUS_SOLVES = 24_000
_MOST_SOLVES = 400


class Workspace:
    def __init__(self, judge: Judge, relaxation: Relaxation) -> None:
        self.judge, self.relaxation = judge, relaxation
        self.moves, self.trial = judge.moves, judge.trial
        self.estimates: dict[Hashable, Estimate] = {}
        self.refiners: list[Callable[[Point], Point]] = []
        """Each teaches the model what only the evaluator knows, and solves it again."""
        self.latest = self.moves.idle
        """Where Ipopt last ended, or was stopped."""
        affordable = min(_BUS_SOLVES / len(relaxation.model.buses), _MOST_SOLVES)
        self.allowance = round(affordable * self.trial.effort)
        """The solves that a combinatorial phase may spend."""

    def solve(
        self, lower: Floats, upper: Floats, near: Point | Floats, change_cost: Floats | None = None
    ) -> Point:
        self.trial.spend(0)
        point = self.relaxation.solve(lower, upper, near, change_cost)
        self.latest = point.vector
        self.trial.spend(0)
        return point

    def relearn(self, point: Point, lower: Floats, upper: Floats) -> Point:
        """Solve again, after a change to the estimates."""
        self.relaxation.use(self.estimates)
        return self.solve(lower, upper, point)

    def refine(self, point: Point) -> Point:
        if np.any(point.lower < point.upper):
            for refiner in self.refiners:
                point = refiner(point)
        return point
