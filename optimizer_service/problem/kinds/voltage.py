"""The voltage band of each bus."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import AfterOutage, LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import ViolationKind


class Voltage(LimitKind):
    kind, details = ViolationKind.VOLTAGE, ("vm_pu",)
    after_outage = AfterOutage("outage_buses", "outage_vm_pu")

    def elements(self) -> Ints:
        """Every bus, since a search also reads the voltages that set-points reach."""
        return np.arange(len(self.resolved.grid.buses))

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.details is not None
        return batch.details.vm_pu.take(elements, axis=1)

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        return at.sensitivities(buses=elements).vm_pu
