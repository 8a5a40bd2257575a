"""Economic and emission dispatch. Every point stands for outputs that meet the demand."""

import numpy as np

from optimizer_service.ranking import Scores
from varflow_api.dispatch import DispatchResult
from varflow_api.search import SearchRecord
from varflow_model.arrays import Floats
from varflow_model.dispatch import Dispatch
from varflow_model.fleet import Fleet

_CLOSED_MW = 1e-8


class DispatchProblem:
    def __init__(self, dispatch: Dispatch) -> None:
        self.fleet = fleet = Fleet(dispatch)
        self.demand_mw = fleet.checked_demand_mw()
        self._span_mw = fleet.pmax_mw - fleet.pmin_mw
        # The widest unit can take up the most. Of equals it is the last, as in the papers.
        self._dependent = np.arange(len(fleet)) == self._span_mw.argsort(stable=True)[-1]

    @property
    def dimension(self) -> int:
        return max(1, len(self.fleet) - 1)  # A lone unit leaves nothing to choose.

    def settings(self, points: Floats) -> Floats:
        output, _ = self._outputs(np.atleast_2d(points))
        return output if points.ndim == 2 else output[0]

    def score(self, points: Floats) -> Scores:
        # Repaired points rank last. On their objective alone they would draw searches to wherever
        # the repair puts them, which makes false minima even where the costs are convex.
        output, repaired_mw = self._outputs(points)
        return Scores(repaired_mw, self.fleet.objective(output), np.ones(len(points), np.bool_))

    def result(self, output_mw: Floats, record: SearchRecord, evaluations: int) -> DispatchResult:
        fleet = self.fleet
        return DispatchResult(
            units=tuple(unit.name for unit in fleet.dispatch.units),
            output_mw=output_mw,
            objective=float(fleet.objective(output_mw)),
            cost=float(fleet.cost(output_mw)),
            emission=float(fleet.emission(output_mw)),
            loss_mw=float(fleet.loss_mw(output_mw)),
            demand_mw=self.demand_mw,
            weight=fleet.dispatch.weight,
            evaluations=evaluations,
            seconds=0.0,
            search=record,
        )

    def _outputs(self, points: Floats) -> tuple[Floats, Floats]:
        """Outputs in MW, and the gap that the dependent unit left for the others to close."""
        fleet = self.fleet
        shares = np.zeros((len(points), len(fleet)))
        shares[:, ~self._dependent] = points[:, : len(fleet) - 1]
        output = fleet.pmin_mw + shares * self._span_mw
        output = self._balance(output, np.where(self._dependent, fleet.pmax_mw, output))
        gap = self.demand_mw - fleet.delivered_mw(output)
        if (off := abs(gap) > _CLOSED_MW).any():
            ends = np.where(gap[off, None] > 0, fleet.pmax_mw, fleet.pmin_mw)
            output[off] = self._balance(output[off], ends)
        return output, abs(gap) * off

    def _balance(self, start: Floats, end: Floats) -> Floats:
        """The outputs on each line from `start` to `end` that come nearest to the demand."""
        fleet, way = self.fleet, end - start
        # Along a line the power delivered is quadratic, and Fleet has checked that it is monotone.
        delivered = fleet.delivered_mw(start)
        gap, bend = self.demand_mw - delivered, fleet.quadratic_loss_mw(way)
        slope = fleet.delivered_mw(end) - delivered + bend
        root = np.sqrt(np.maximum(slope * slope - 4 * bend * gap, 0))
        divisor = slope + np.copysign(root, slope)
        along = np.divide(2 * gap, divisor, out=np.zeros_like(gap), where=divisor != 0)
        return np.asarray(start + along.clip(0, 1)[:, None] * way).clip(
            fleet.pmin_mw, fleet.pmax_mw
        )
