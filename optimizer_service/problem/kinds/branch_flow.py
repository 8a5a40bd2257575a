"""The rating of each branch, as `varflow_model.ratings` defines it."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import AfterOutage, LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind


class BranchFlow(LimitKind):
    kind = ViolationKind.BRANCH_FLOW
    details = "vm_pu", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"
    after_outage = AfterOutage("outage_branches", "outage_flow_mva")

    def values(self, batch: Batch, elements: Ints) -> Floats:
        details, ratings, topology = batch.details, self.resolved.ratings, self.resolved.topology
        assert details is not None
        loadings = []
        for p, q, buses, weights in (
            (details.p_from_mw, details.q_from_mvar, topology.from_bus, ratings.weights[0]),
            (details.p_to_mw, details.q_to_mvar, topology.to_bus, ratings.weights[1]),
        ):
            vm_pu = details.vm_pu[:, buses[elements]]
            divisor = np.where(ratings.by_current[elements] & (vm_pu > 0), vm_pu, 1.0)
            loadings.append(np.hypot(p[:, elements], q[:, elements]) * weights[elements] / divisor)
        return np.asarray(np.maximum(*loadings) / self.base)

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        return at.sensitivities(branches=elements).flow_mva / self.base

    def needs_redispatch(self, batch: Batch, elements: Ints) -> Bools:
        assert batch.details is not None
        real_mw = abs(np.array([batch.details.p_from_mw[0], batch.details.p_to_mw[0]]))
        most_mva = self.resolved.allowed_mva(self.resolved.bounds[ViolationKind.VOLTAGE].upper)
        return np.asarray((real_mw > most_mva)[:, elements].any(axis=0))
