"""What the phases of a search share: the relaxation, its cuts, and the incumbent."""

from collections.abc import Callable, Hashable

import numpy as np

from optimizer_service.auto.cuts import CuttingPlaneModel
from optimizer_service.auto.incumbent import Incumbent
from optimizer_service.auto.method import Auto
from optimizer_service.auto.relaxation import NlpSolution, Relaxation
from varflow_model.arrays import Floats

# Effort is counted in solves, not seconds, so that a seed always gives the same answer.
_BUS_SOLVES = 24_000
_MOST_SOLVES = 400


class Workspace:
    def __init__(self, incumbent: Incumbent, relaxation: Relaxation) -> None:
        self.incumbent, self.relaxation = incumbent, relaxation
        self.moves, self.trial = incumbent.moves, incumbent.trial
        self.cut_models: dict[Hashable, CuttingPlaneModel] = {}
        self.refiners: list[Callable[[NlpSolution], NlpSolution]] = []
        """Each adds cuts from the evaluator's results, and solves the NLP again."""
        self.latest = self.moves.idle
        """Where Ipopt last ended, or was stopped."""
        affordable = min(_BUS_SOLVES / len(relaxation.model.buses), _MOST_SOLVES)
        self.solve_budget = round(affordable * Auto(self.trial.options.parameters).effort)
        """The solves that a combinatorial phase may spend."""

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        near: NlpSolution | Floats,
        change_cost: Floats | None = None,
    ) -> NlpSolution:
        self.trial.spend(0)
        point = self.relaxation.solve(lower, upper, near, change_cost)
        self.latest = point.vector
        self.trial.spend(0)
        return point

    def solve_with_new_cuts(self, point: NlpSolution, lower: Floats, upper: Floats) -> NlpSolution:
        """Solve again, after a change to the cutting-plane models."""
        self.relaxation.use(self.cut_models)
        return self.solve(lower, upper, point)

    def refine(self, point: NlpSolution) -> NlpSolution:
        if np.any(point.lower < point.upper):
            for refiner in self.refiners:
                point = refiner(point)
        return point
