"""The jobs of one optimizer: queueing, running, cancelling and finding them."""

import dataclasses
import logging
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from optimizer_service.monitor import Monitor
from optimizer_service.tasks import Task
from varflow_api.dispatch import DispatchResult
from varflow_api.errors import ServiceError, VarflowError
from varflow_api.job import Job, JobState
from varflow_api.search import Progress, StopReason
from varflow_api.status import JOB_NOT_FOUND

_log = logging.getLogger(__name__)
_RUNNING_AT_ONCE = 4


@dataclass
class _Entry:
    job: Job
    monitor: Monitor | None = None
    cancelled: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)

    def now(self) -> Job:
        job, monitor = self.job, self.monitor
        return dataclasses.replace(job, progress=monitor.progress) if monitor else job


class Jobs:
    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._lock = threading.Lock()
        self._pool = ThreadPoolExecutor(_RUNNING_AT_ONCE, "job")

    def submit(self, task: Task) -> Job:
        job = Job(uuid.uuid4().hex, JobState.QUEUED, task.options, Progress(), datetime.now(UTC))
        entry = self._entries[job.job_id] = _Entry(job)
        self._pool.submit(self._run, entry, task)
        return job

    def get(self, job_id: str, wait_s: float = 0.0) -> Job:
        """A job once it has ended, or as it is after `wait_s`."""
        entry = self._find(job_id)
        entry.ended.wait(wait_s)
        return entry.now()

    def cancel(self, job_id: str) -> Job:
        entry = self._find(job_id)
        with self._lock:
            entry.cancelled.set()
            if entry.job.state is JobState.QUEUED:
                _end(entry, JobState.CANCELLED)
        return entry.now()

    def newest_first(self) -> list[Job]:
        return [entry.now() for entry in reversed(list(self._entries.values()))]

    def close(self) -> None:
        for job_id in list(self._entries):
            self.cancel(job_id)
        self._pool.shutdown()

    def _find(self, job_id: str) -> _Entry:
        if job_id not in self._entries:
            raise ServiceError(f"there is no job {job_id!r}", "NOT_FOUND", JOB_NOT_FOUND)
        return self._entries[job_id]

    def _run(self, entry: _Entry, task: Task) -> None:
        with self._lock:
            if entry.job.ended:
                return
            entry.monitor = Monitor(entry.cancelled, task.options.time_limit_s)
            entry.job = dataclasses.replace(entry.job, state=JobState.RUNNING)
        try:
            result = task.run(entry.monitor)
        except VarflowError as error:
            _end(entry, JobState.FAILED, error=str(error))
        except Exception:
            _log.exception("job %s failed", entry.job.job_id)
            _end(entry, JobState.FAILED, error="an internal error: see the optimizer's log")
        else:
            cancelled = result.search.stop_reason is StopReason.CANCELLED
            kind = "dispatch_result" if isinstance(result, DispatchResult) else "result"
            _end(entry, JobState.CANCELLED if cancelled else JobState.SUCCEEDED, **{kind: result})


def _end(entry: _Entry, state: JobState, **outcome: Any) -> None:
    entry.job = dataclasses.replace(entry.job, state=state, end_time=datetime.now(UTC), **outcome)
    entry.ended.set()
