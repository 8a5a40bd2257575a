"""The dead band of each automatic device, which would leave its position if its voltage left that.

A device that is moved gets a new target, and then has no such limit. That is a big-M constraint:
each device has an element for either end of its band, which a move takes far inside its bound.
"""

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_api.solution import Violation
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind
from varflow_model.resolved import ResolvedStudy

_RELEASE_PU = 0.3
"""Further than any move takes a voltage."""
_CLEARANCE = 0.1
"""Of half the band. Another tool, or the real grid, has slightly other voltages."""
_ON_TARGET_PU = 1e-6
"""A continuous device that is this close to a band of no width is regulating."""


class DeadBand(LimitKind):
    kind, details = ViolationKind.DEAD_BAND, ("vm_pu",)

    def __init__(self, resolved: ResolvedStudy) -> None:
        super().__init__(resolved)
        self._devices = resolved.automatic
        self._sign = np.repeat([-1.0, 1.0], len(self._devices))
        self._device = np.tile(np.arange(len(self._devices)), 2)

    def band(self) -> Floats:
        devices = self._devices
        half = (1 - _CLEARANCE) * devices.half_band
        half[may_be_retargeted(self.resolved)] = np.inf
        ends = np.concatenate([devices.target - half, devices.target + half])
        return np.where(self._sign == [[-1], [1]], ends, [[-np.inf], [np.inf]])

    def values(self, batch: Batch, elements: Ints) -> Floats:
        assert batch.details is not None
        return batch.details.vm_pu.take(self._devices.bus[self._device[elements]], axis=1)

    def released(self, vectors: Floats, elements: Ints) -> Floats:
        columns = self._devices.column[self._device[elements]]
        moved = (vectors != self.resolved.controls.present)[:, columns] & (columns >= 0)
        return np.where(moved, -_RELEASE_PU * self._sign[elements], 0.0)

    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        return at.sensitivities(buses=self._devices.bus[self._device[elements]]).vm_pu

    def tolerance_pu(self, elements: Ints, present: Floats) -> Floats:
        """A device that is outside its band now has already gone as far as it will, or can."""
        clearance = _CLEARANCE * self._devices.half_band[self._device[elements]]
        return np.where(present > clearance + _ON_TARGET_PU, _RELEASE_PU, 0.0)

    def describe(self, element: int, excess_pu: float) -> Violation:
        limit = float(self.band()[int(self._sign[element] > 0), element])
        name = self._devices.devices[self._device[element]].name
        return Violation(self.kind, name, limit + excess_pu, limit, "p.u.")


def may_be_retargeted(resolved: ResolvedStudy) -> Bools:
    """By device: it may get a new target alone, since it is a control and moves cost nothing."""
    study, columns = resolved.study, resolved.automatic.column
    if study.limits.max_moves is not None or any(each.move_cost for each in study.controls):
        return np.zeros(len(columns), np.bool_)
    is_free = resolved.scope.controls(resolved, resolved.controls)
    is_free &= [control.max_change != 0 for control in study.controls]
    return np.asarray(np.append(is_free, False)[columns])
