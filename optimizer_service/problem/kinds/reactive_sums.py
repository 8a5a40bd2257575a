"""The limits on sums of reactive powers, as `varflow_model.reactive_sums` defines them."""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import ViolationKind


class _SumKind(LimitKind):
    details = ("reactive_sums_mvar",)

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.details is not None
        assert batch.details.reactive_sums_mvar is not None
        return batch.details.reactive_sums_mvar[:, self._sums(elements)] / self.base

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        slopes = at.sensitivities(reactive_sums=self._sums(elements)).reactive_sums_mvar
        assert slopes is not None
        return slopes / self.base

    def _sums(self, elements: Ints) -> Ints:
        return self.resolved.sums.rows[self.kind][elements]


class ReactiveReserve(_SumKind):
    kind = ViolationKind.RESERVE

    def reserve_pu(self, elements: Ints) -> Floats:
        return np.full(len(elements), np.inf)


class ReactiveExchange(_SumKind):
    kind = ViolationKind.EXCHANGE


class LargeUnitReserve(_SumKind):
    kind = ViolationKind.UNIT_RESERVE

    def reserve_pu(self, elements: Ints) -> Floats:
        """Half of the reserve, so that no correction takes the unit to its Q limit."""
        return self._kept_pu(elements) / 2

    def tolerance_pu(self, elements: Ints, present: Floats) -> Floats:
        return np.asarray(self.resolved.may_lose * (self._kept_pu(elements) - present).clip(min=0))

    def _kept_pu(self, elements: Ints) -> Floats:
        share, (lower, upper) = self.resolved.study.limits.large_unit_reserve, self.band()
        return np.asarray((upper - lower)[elements] / (1 - 2 * share) * share)


class PlantShare(_SumKind):
    kind = ViolationKind.PLANT_SHARE

    def tolerance_pu(self, elements: Ints, present: Floats) -> Floats:
        """Units that move together cannot undo a difference, so the band counts from that."""
        return np.asarray(self.band()[1, elements])
