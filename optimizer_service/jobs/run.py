"""One run of a job on a worker, as the optimizer follows it."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from optimizer_service.jobs.demand import SHORT_S, Demand, Priority
from optimizer_service.jobs.pool import WorkerProcess
from optimizer_service.jobs.states import copied, ended_as, has_ended
from optimizer_service.jobs.worker import CANCEL, Order, Report
from varflow_api.v1 import optimizer_pb2 as pb

_POLL_S = 0.05
_TIME_TO_CANCEL_S = 5.0
_MOST_SILENCE_S, _MOST_OVERRUN_S = 10.0, 120.0
"""Past a time limit. A worker that still reports gets longer: a grid's first solve is never cut."""


class JobRun:
    def __init__(self, job: pb.Job, demand: Demand, starts: int, worker: WorkerProcess) -> None:
        self.job = job
        """Replaced, never changed, so that any thread may read it."""
        self.demand, self.starts, self.worker = demand, starts, worker
        self.ending: pb.Job | None = None
        """The job as it ended. A run that is over without one was halted, or lost its worker."""
        self.over = self.halted = False
        self.calls_waiting = 0
        self._started = self._heard = time.monotonic()
        self._cancelled = math.inf

    @property
    def is_long(self) -> bool:
        """It was expected to be, or has turned out so. An urgent job never counts as long."""
        late = time.monotonic() > self._started + 2 * SHORT_S
        return self.demand.priority < (Priority.URGENT if late else Priority.SHORT)

    def start(
        self, order: Order, heard: Callable[[Report], None], wake: Callable[[], None]
    ) -> None:
        def follow() -> None:
            with suppress(EOFError, OSError):
                self._follow(order, heard)
            self.worker.reusable &= self.ending is not None and not self.halted
            self.over = True
            wake()

        threading.Thread(target=follow, name="job", daemon=True).start()

    def cancel(self) -> None:
        """A worker that does not stop in time is killed, and the job keeps only its best point."""
        self._cancelled = min(self._cancelled, time.monotonic())

    def halt(self, ending: pb.Job | None = None) -> None:
        """Kill the worker. Without an `ending`, the job is left to run again."""
        self.ending, self.halted = self.ending or ending, True
        self.worker.kill()  # It may have frozen in the middle of a message that is being read.

    def enforce_deadlines(self) -> None:
        if self.over or self.ending:
            return
        now, limit_s = time.monotonic(), self.job.options.time_limit_s or math.inf
        overrun_s = now - self._started - limit_s
        if now > self._cancelled + _TIME_TO_CANCEL_S:
            self.halt(ended_as(self.job, pb.JOB_STATE_CANCELLED))
        elif min(overrun_s, now - self._heard) > _MOST_SILENCE_S or overrun_s > _MOST_OVERRUN_S:
            error = f"its worker had not ended {overrun_s:.0f} s after the time limit"
            self.halt(ended_as(self.job, pb.JOB_STATE_FAILED, error))

    def _follow(self, order: Order, heard: Callable[[Report], None]) -> None:
        self.worker.start()
        pipe, told = self.worker.pipe, False
        # Sending blocks if the worker has frozen, which must not keep it from being killed.
        sender = threading.Thread(target=self._send, args=(order,), daemon=True)
        sender.start()
        while not self.halted:
            if self._cancelled < math.inf and not told and not sender.is_alive():
                self._send(CANCEL)
                told = True
            if pipe.poll(_POLL_S):
                if isinstance(message := pipe.recv(), logging.LogRecord):
                    logging.getLogger(message.name).handle(message)
                    continue
                self._heard = time.monotonic()
                heard(message)
                self.calls_waiting, job = message.calls_waiting, copied(self.job)
                job.ClearField("progress")
                job.MergeFromString(message.job)
                if has_ended(job):
                    job.end_time.GetCurrentTime()
                    self.ending = job
                    return
                self.job = job

    def _send(self, message: Order | str) -> None:
        with suppress(OSError, TypeError):  # It has died, or been killed in the middle.
            self.worker.pipe.send(message)
