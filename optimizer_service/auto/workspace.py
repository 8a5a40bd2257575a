"""What the phases of a search share: the relaxation, its cuts, and the incumbent."""

from collections.abc import Callable, Hashable

import numpy as np

from optimizer_service.auto.cuts import CuttingPlaneModel
from optimizer_service.auto.incumbent import Incumbent
from optimizer_service.auto.method import Auto
from optimizer_service.auto.relaxation import NlpSolution, Relaxation
from optimizer_service.problems.moves import Moves
from varflow_model.arrays import Floats

# Effort is counted in solves, not seconds, so that a seed always gives the same answer.
_BUS_SOLVES = 24_000
_BUS_SOLVES_AFTER_EXCHANGE = 6_000
"""Where moves are counted, the exchange has already found most of what there is to gain."""
_MOST_SOLVES = 400
_SLOPES_A_BUS = 3
"""Cuts with this many entries slow a solve as much as one bus does."""


def solve_budget(relaxation: Relaxation, effort: float = 1.0) -> int:
    """The solves that a combinatorial phase may spend."""
    limits = relaxation.outage_limits
    size = len(relaxation.model.buses) + (limits.slopes.nnz / _SLOPES_A_BUS if limits else 0)
    bus_solves = _BUS_SOLVES_AFTER_EXCHANGE if relaxation.moves.counted else _BUS_SOLVES
    return round(min(bus_solves / size, _MOST_SOLVES) * effort)


class Workspace:
    def __init__(self, incumbent: Incumbent, relaxation: Relaxation) -> None:
        self.incumbent, self.relaxation = incumbent, relaxation
        self.trial = incumbent.trial
        self.cut_models: dict[Hashable, CuttingPlaneModel] = {}
        self.refiners: list[Callable[[NlpSolution], NlpSolution]] = []
        """Each adds cuts from the evaluator's results, and solves the NLP again."""
        self.latest = self.moves.idle
        """Where Ipopt last ended, or was stopped."""
        self.set_budget()

    def set_budget(self) -> None:
        self.solve_budget = solve_budget(
            self.relaxation, Auto(**self.trial.options.parameters).effort
        )

    @property
    def moves(self) -> Moves:
        return self.incumbent.moves

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        near: NlpSolution | Floats,
        change_cost: Floats | None = None,
        warm: bool = True,
    ) -> NlpSolution:
        self.trial.spend(0)
        point = self.relaxation.solve(lower, upper, near, change_cost, warm)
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
