"""How far an outage lowers the voltage of each bus. In the base case it is 0, and has no limit."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import AfterOutage, LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import ViolationKind


class VoltageDrop(LimitKind):
    kind, after_outage = ViolationKind.VOLTAGE_DROP, AfterOutage("outage_buses", "outage_drop_pu")

    def band(self) -> Floats:
        return np.outer([-np.inf, np.inf], np.ones(len(self.resolved.grid.buses)))

    def values(self, batch: Batch, elements: Ints) -> Floats:
        return np.zeros((len(batch), len(elements)))

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        security = self.resolved.study.security
        if at.outage is None or security is None:
            return np.zeros((len(elements), len(at.vector)))
        before = Derivatives(at.evaluations, at.vector, q_limits=security.q_limits or None)
        return before.sensitivities(buses=elements).vm_pu - at.sensitivities(buses=elements).vm_pu
