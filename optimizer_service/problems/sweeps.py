"""Solving one vector under a study's outages. A whole sweep is dear, so recent ones are kept."""

import time
from collections import OrderedDict

import numpy as np

from optimizer_service.monitor import Monitor
from varflow_api.sweep import Sweep
from varflow_model.arrays import Floats, Ints
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.interruption import Interrupted
from varflow_runtime.study_handle import StudyHandle

_KEPT = 32
_SAFETY = 1.2


class Sweeps:
    """Each may run until the job's last checks must end, and then raises `Interrupted`."""

    def __init__(
        self, evaluators: Evaluators, study: StudyHandle, count: int, monitor: Monitor
    ) -> None:
        self._evaluators, self._study, self._monitor = evaluators, study, monitor
        self._every = np.arange(count)
        self._kept: OrderedDict[bytes, tuple[Sweep, Floats]] = OrderedDict()

    def some(self, vector: Floats, outages: Ints, allowance_pu: Floats | None = None) -> Sweep:
        """`allowance_pu` is for every outage of the study."""
        allowed = None if allowance_pu is None else allowance_pu[outages]
        with self._evaluators.calls.until(self._monitor.checks_are_late):
            return self._evaluators.sweep(self._study, vector, outages, allowed)

    def whole(self, vector: Floats, allowance_pu: Floats | None = None) -> tuple[Sweep, Floats]:
        """With the allowances of its envelope, which are an earlier call's if it was kept."""
        if (key := vector.tobytes()) not in self._kept:
            allowed = np.zeros(len(self._every)) if allowance_pu is None else allowance_pu.copy()
            started = time.monotonic()
            self._kept[key] = self.some(vector, self._every, allowed), allowed
            self._monitor.check_s = _SAFETY * (time.monotonic() - started)
        if key != next(iter(self._kept)):  # The first is of the present settings, and stays.
            self._kept.move_to_end(key)
        if len(self._kept) > _KEPT:
            del self._kept[list(self._kept)[1]]
        return self._kept[key]

    def kept(self, vector: Floats) -> Sweep | None:
        return self._kept.get(vector.tobytes(), (None,))[0]

    def in_time(self, vector: Floats) -> Sweep | None:
        try:
            return self.whole(vector)[0]
        except Interrupted:
            return None
