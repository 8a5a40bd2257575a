"""What a running search shares with its job: the time limit, cancellation and progress."""

import threading
import time

from varflow_api.search import Progress, StopReason


class Monitor:
    def __init__(self, cancelled: threading.Event, time_limit_s: float | None = None) -> None:
        self._cancelled = cancelled
        self._time_limit_s = time_limit_s
        self._started = time.monotonic()
        self.progress = Progress()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def stop_reason(self) -> StopReason | None:
        """Why the search should stop now, if it should."""
        if self._cancelled.is_set():
            return StopReason.CANCELLED
        if self._time_limit_s is not None and self.seconds >= self._time_limit_s:
            return StopReason.TIME_LIMIT
        return None
