"""The reactive range of each bus's generators. A compensator's Q counts as it is at 1 p.u."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind


class GeneratorReactivePower(LimitKind):
    kind, details = ViolationKind.GENERATOR_Q, ("generator_q_mvar", "vm_pu")

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.details is not None
        totals = self.resolved.topology.rows_by_bus(batch.details.generator_q_mvar, elements)
        own = self.resolved.regulation.compensated[elements]
        totals[:, own] /= batch.details.vm_pu[:, elements[own]] ** 2
        return totals / self.base

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        slopes = at.sensitivities(generator_buses=elements).generator_q_mvar / self.base
        if len(buses := elements[own := self.resolved.regulation.compensated[elements]]):
            batch = at.evaluations.batch(at.vector[None], self.details, q_limits=at.q_limits)
            assert batch.details is not None
            vm, q = batch.details.vm_pu[:, buses].T, self.values(batch, buses).T
            slopes[own] = slopes[own] / vm**2 - 2 * q / vm * at.sensitivities(buses=buses).vm_pu
        return slopes

    def reserve_pu(self, elements: Ints) -> Floats:
        """The study's Q margin."""
        lower, upper = np.array(self.resolved.without_margins[self.kind])[:, elements] / self.base
        has_margin = np.isfinite(upper - lower) & self.resolved.scope.buses[elements]
        return self.resolved.study.limits.q_margin * np.where(has_margin, upper - lower, 0.0)

    def saturates(self, elements: Ints) -> Bools:
        """The slack never saturates, and the others do so only beyond a margin."""
        has_margin = self.reserve_pu(elements) > 0
        return np.asarray(~(self.resolved.topology.slack[elements] | has_margin))
