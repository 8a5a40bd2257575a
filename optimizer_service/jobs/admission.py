"""Which jobs may start, given the places and the memory that running ones take."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import psutil

from optimizer_service.jobs.demand import Demand, Priority
from optimizer_service.jobs.run import JobRun

_KEPT_SHARE, _LEAST_KEPT_BYTES = 0.1, 150e6
"""Of the memory. It is kept for short and urgent jobs, as some places are."""
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Admission:
    def __init__(self, max_running: int, memory_bytes: int | None) -> None:
        self._places = max_running
        self._long_places = max_running - (max_running + 12) // 16
        self.memory_bytes = memory_bytes or _usable_memory_bytes() * 3 // 4
        kept_bytes = max(_KEPT_SHARE * self.memory_bytes, _LEAST_KEPT_BYTES)
        self._long_bytes = max(self.memory_bytes - kept_bytes, self.memory_bytes / 2)

    def free_places(self, priority: Priority, runs: Collection[JobRun]) -> int:
        free = self._places - len(runs)
        if priority is Priority.LONG:
            free = min(free, self._long_places - sum(run.is_long for run in runs))
        return max(free, 0)

    def fits(self, runs: Collection[JobRun], demand: Demand) -> bool:
        """An estimate can be too high, so a job that seems too large for any company runs alone."""
        most = self._long_bytes
        taken = sum(
            max(min(run.demand.memory_bytes, most), run.worker.memory_bytes) for run in runs
        )
        room = most if demand.priority is Priority.LONG else self.memory_bytes
        return not runs or taken + demand.memory_bytes <= room

    def culprit(self, runs: Collection[JobRun]) -> JobRun | None:
        """If the workers have more memory than they may, the one furthest beyond its estimate."""
        used = {run: run.worker.memory_bytes for run in runs if not run.halted}
        if sum(used.values()) <= self.memory_bytes:
            return None
        return max(used, key=lambda run: used[run] - run.demand.memory_bytes)


def _usable_memory_bytes() -> int:
    """The machine's, or a container's limit."""
    limits = [int(psutil.virtual_memory().total)]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
