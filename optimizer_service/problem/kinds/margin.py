"""The least loadability margin. Its one element is the whole grid."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_api.solution import Violation
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import ViolationKind


class LoadabilityMargin(LimitKind):
    kind = ViolationKind.MARGIN

    def band(self) -> Floats:
        least_mw = self.resolved.least_margin_mw
        return np.array([[-np.inf if least_mw is None else least_mw / self.base], [np.inf]])

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.margin_mw is not None
        return np.tile(batch.margin_mw[:, None] / self.base, len(elements))

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        return np.tile(at.differences("margin_mw") / self.base, (len(elements), 1))

    def describe(self, element: int, excess_pu: float) -> Violation:
        least_mw = self.resolved.least_margin_mw or 0.0
        return Violation(self.kind, "", least_mw + excess_pu * self.base, least_mw, "MW")
