"""What a running search shares with its job: the time limit, cancellation and progress."""

import math
import threading
import time
from collections.abc import Callable

from varflow_api.search import Progress, StopReason

_CALLS_END_WITHIN_S = 0.1
_CHECKS_END_WITHIN_S = 0.5
"""Of a cancel or the time limit. The rest of a second is left for making the result."""
_MOST_FOR_PLAN = 0.05
"""Of the time limit."""


class Monitor:
    """A job ends in three stages: the search stops, the last checks end, and the result is made."""

    def __init__(self, cancelled: threading.Event, time_limit_s: float | None = None) -> None:
        self.cancelled = cancelled
        self.limit_to(time_limit_s)
        self._started = time.monotonic()
        self._cancelled_s = math.inf
        self.check_s = self.result_s = 0.0
        """The times that checking an answer and making the result are expected to take."""
        self.plan_s = 0.0
        """The time that is kept for planning the moves, if the job has it to spare."""
        self.sending_s = 0.0
        """What the caller is expected to wait besides, for its request and for the result."""
        self.progress = Progress()
        self.listener: Callable[[Progress], None] | None = None

    def report(self, progress: Progress) -> None:
        self.progress = progress
        if self.listener:
            self.listener(progress)

    def limit_to(self, time_limit_s: float | None) -> None:
        """The time counts from when the monitor was made."""
        self._limit_s = math.inf if time_limit_s is None else time_limit_s

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def is_limited(self) -> bool:
        return self._limit_s < math.inf

    @property
    def seconds_left(self) -> float:
        return self._limit_s - self.seconds

    @property
    def search_s_left(self) -> float:
        return self._search_ends_s() - self.seconds

    @property
    def is_cancelled(self) -> bool:
        return self.cancelled.is_set()

    def stop_reason(self) -> StopReason | None:
        """Why the search should stop now, if it should."""
        if self.cancelled.is_set():
            return StopReason.CANCELLED
        return StopReason.TIME_LIMIT if self.seconds >= self._search_ends_s() else None

    def plan_is_late(self) -> bool:
        """The last part of its time is for ramping whatever moves are left."""
        end_s = min(self._limit_s, self._checks_end_s()) - self._kept_for_plan_s() / 3
        return self.seconds >= min(end_s, self._cancel_s())

    def search_is_late(self) -> bool:
        return self.seconds >= self._search_ends_s() + _CALLS_END_WITHIN_S

    def checks_are_late(self) -> bool:
        return self.seconds >= self._checks_end_s()

    def cancel_is_late(self) -> bool:
        return self.seconds >= self._cancel_s() + 3 * _CHECKS_END_WITHIN_S

    def _cancel_s(self) -> float:
        if self.cancelled.is_set():
            self._cancelled_s = min(self._cancelled_s, self.seconds)
        return self._cancelled_s

    def _checks_end_s(self) -> float:
        end_s = min(self._limit_s - self.sending_s, self._cancel_s())
        return end_s + _CHECKS_END_WITHIN_S - self.result_s

    def _search_ends_s(self) -> float:
        end_s = min(self._limit_s, self._checks_end_s() - self.check_s) - self._kept_for_plan_s()
        return min(end_s, self._cancel_s())

    def _kept_for_plan_s(self) -> float:
        return min(self.plan_s, _MOST_FOR_PLAN * self._limit_s)
