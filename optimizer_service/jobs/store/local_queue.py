"""The queue of an optimizer that has its database to itself. It is rebuilt at each start."""

import heapq
import itertools
import threading
from collections.abc import Callable, Collection
from typing import NamedTuple

from optimizer_service.jobs.demand import Demand, Priority


class _Entry(NamedTuple):
    number: int
    job_id: str
    demand: Demand


class LocalQueue:
    def __init__(self) -> None:
        self._waiting: dict[Priority, list[_Entry]] = {priority: [] for priority in Priority}
        self._held: dict[str, _Entry] = {}
        self._numbers, self._lock = itertools.count(), threading.Lock()

    def put(self, job_id: str, demand: Demand) -> None:
        self._push(_Entry(next(self._numbers), job_id, demand))

    def take(
        self, priorities: Collection[Priority], fits: Callable[[Demand], bool]
    ) -> tuple[str, Demand] | None:
        with self._lock:
            first = max((each for each in priorities if self._waiting[each]), default=None)
            if first is None or not fits(self._waiting[first][0].demand):
                return None
            entry = heapq.heappop(self._waiting[first])
        self._held[entry.job_id] = entry
        return entry.job_id, entry.demand

    def give_back(self, job_id: str) -> bool:
        if entry := self._held.pop(job_id, None):
            self._push(entry)
        return entry is not None

    def finish(self, job_id: str) -> None:
        self._held.pop(job_id, None)

    def heartbeat(self) -> set[str]:
        return set(self._held)

    def reclaim(self) -> list[str]:
        return []

    def _push(self, entry: _Entry) -> None:
        with self._lock:
            heapq.heappush(self._waiting[entry.demand.priority], entry)
