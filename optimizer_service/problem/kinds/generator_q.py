"""The reactive range of each bus's generators."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind


class GeneratorReactivePower(LimitKind):
    kind, details = ViolationKind.GENERATOR_Q, ("generator_q_mvar",)

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.details is not None
        totals = self.resolved.topology.rows_by_bus(batch.details.generator_q_mvar, elements)
        return totals / self.base

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        return at.sensitivities(generator_buses=elements).generator_q_mvar / self.base

    def saturates(self, elements: Ints) -> Bools:
        """The slack never saturates, and the others do so only beyond a margin."""
        has_margin = self.resolved.study.limits.q_margin > 0
        return np.asarray(~(self.resolved.topology.slack[elements] | has_margin))
