"""The rating of each branch, as `varflow_model.ratings` defines it."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import AfterOutage, LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind


class BranchFlow(LimitKind):
    kind, details = ViolationKind.BRANCH_FLOW, ("loading_mva",)
    present_details = "p_from_mw", "p_to_mw"
    after_outage = AfterOutage("outage_branches", "outage_flow_mva")

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.details is not None
        assert batch.details.loading_mva is not None
        return batch.details.loading_mva.take(elements, axis=1) / self.base

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        return at.sensitivities(branches=elements).flow_mva / self.base

    def needs_redispatch(self, batch: Batch, elements: Ints) -> Bools:
        assert batch.details is not None
        real_mw = abs(np.array([batch.details.p_from_mw[0], batch.details.p_to_mw[0]]))
        most_mva = self.resolved.allowed_mva(self.resolved.bounds[ViolationKind.VOLTAGE].upper)
        return np.asarray((real_mw > most_mva)[:, elements].any(axis=0))
