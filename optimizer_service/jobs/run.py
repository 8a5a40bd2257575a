"""One job, from its submission until its outcome is stored."""

import logging
import threading
from collections.abc import Callable

from optimizer_service.jobs.tasks import Task
from optimizer_service.monitor import Monitor
from varflow_api.bound import Bound
from varflow_api.codec import encode
from varflow_api.job import OUTCOME_FIELDS, Outcome
from varflow_api.search import Result, StopReason
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_model.errors import VarflowError

_log = logging.getLogger(__name__)


class JobRun:
    def __init__(self, job: pb.Job) -> None:
        self.job_id = job.job_id
        self.job = job
        """Replaced, never changed, so that any thread may read it."""
        self.cancelled = threading.Event()
        self.interrupted = False
        """Stopped by a shutdown, to be run again after it."""
        self.over = threading.Event()
        """It has ended, or been interrupted."""
        self._monitor: Monitor | None = None

    def now(self) -> pb.Job:
        job, monitor = self.job, self._monitor
        if monitor is None or has_ended(job):
            return job
        job = _copy(job)
        encode(monitor.progress, job.progress)
        return job

    def start(self) -> None:
        self.job = _copy(self.job, state=pb.JOB_STATE_RUNNING)

    def ended_as(self, state: pb.JobState.ValueType, error: str = "") -> pb.Job:
        job = _copy(self.now(), state=state, error=error)
        job.end_time.GetCurrentTime()
        return job

    def execute(self, make_task: Callable[[], Task]) -> pb.Job:
        """Run the search, and give the job as it ended, whatever went wrong."""
        try:
            task = make_task()
            self._monitor = Monitor(self.cancelled, task.options.time_limit_s)
            result = task.run(self._monitor)
            cancelled = self.cancelled.is_set() and _was_cut_short(result)
            job = self.ended_as(pb.JOB_STATE_CANCELLED if cancelled else pb.JOB_STATE_SUCCEEDED)
            encode(result, getattr(job, OUTCOME_FIELDS[type(result)]))
            return job
        except VarflowError as error:
            if self.cancelled.is_set():  # While it waited for an evaluator.
                return self.ended_as(pb.JOB_STATE_CANCELLED)
            return self.ended_as(pb.JOB_STATE_FAILED, str(error))
        except MemoryError:
            return self.ended_as(pb.JOB_STATE_FAILED, "the optimizer has too little memory for it")
        except Exception:
            _log.exception("job met an internal error", extra={"job_id": self.job_id})
            return self.ended_as(pb.JOB_STATE_FAILED, "an internal error: see the optimizer's log")


def _was_cut_short(result: Outcome) -> bool:
    if isinstance(result, Bound):
        return result.cut_short
    bound = result.bound if isinstance(result, Result) else None
    return result.search.stop_reason is StopReason.CANCELLED or bool(bound and bound.cut_short)


def has_ended(job: pb.Job) -> bool:
    return job.state not in (pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING)


def state_name(state: pb.JobState.ValueType) -> str:
    return pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()


def _copy(job: pb.Job, **changes: object) -> pb.Job:
    copy = pb.Job()
    copy.CopyFrom(job)
    for name, value in changes.items():
        setattr(copy, name, value)
    return copy
