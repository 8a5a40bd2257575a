"""The real range of each slack's generators."""

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind


class SlackP(LimitKind):
    kind, details = ViolationKind.SLACK_P, ("generator_p_mw",)

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.details is not None
        totals = self.resolved.topology.rows_by_bus(batch.details.generator_p_mw, elements)
        return totals / self.base

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        return at.sensitivities(generator_buses=elements).generator_p_mw / self.base

    def is_worth_correcting(self, signs: Floats) -> Bools:
        """Only higher losses would bring a slack up to its minimum."""
        return signs > 0
