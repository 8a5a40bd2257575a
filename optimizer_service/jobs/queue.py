"""The jobs of one optimizer: queueing, running, cancelling, finding and forgetting them."""

import hashlib
import logging
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from prometheus_client import CollectorRegistry

from optimizer_service.jobs.metrics import JobMetrics, seconds_taken
from optimizer_service.jobs.run import JobRun, has_ended, state_name
from optimizer_service.jobs.store import JobStore, summary
from optimizer_service.jobs.tasks import Task, make_task
from varflow_api import status
from varflow_api.codec import encode
from varflow_api.errors import ServiceError
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_model.errors import InputError
from varflow_runtime.evaluators import Evaluators

_log = logging.getLogger(__name__)
_LONGEST_REQUEST_ID = 128
# A job that takes the process down with it must not do so for ever.
_MOST_STARTS = 5
_TIDY_EVERY_S = 1.0
_TIME_TO_COLLECT_S = 10.0
_TIME_TO_STOP_S = 3.0


@dataclass(frozen=True)
class JobSettings:
    database: Path | None = None
    """None: in memory."""
    max_running: int = 16
    max_queued: int = 1000
    keep_s: float = 30 * 86400.0
    keep_bytes: int = 512 << 20


class Jobs:
    """The store has every job. Those that have not ended are also here, as a `JobRun`."""

    def __init__(
        self, settings: JobSettings, evaluators: Evaluators, registry: CollectorRegistry
    ) -> None:
        self._settings = settings
        self._evaluators = evaluators
        self.store = JobStore(settings.database)
        self._metrics = JobMetrics(registry, self._count)
        self._lock = threading.Condition()
        self._runs: dict[str, JobRun] = {}
        self._queue: deque[JobRun] = deque()
        self._running = 0
        self._draining = False
        self._closed = threading.Event()

    def start(self) -> None:
        """Take up the jobs that an earlier process left unfinished."""
        with self._lock:
            for job, starts, cancelled in self.store.unfinished():
                run = self._runs[job.job_id] = JobRun(job)
                if cancelled:
                    self._end(run, run.ended_as(pb.JOB_STATE_CANCELLED))
                elif starts >= _MOST_STARTS:
                    error = f"the optimizer died {starts} times while running it"
                    self._end(run, run.ended_as(pb.JOB_STATE_FAILED, error))
                else:
                    _log.info("job recovered", extra={"job_id": job.job_id})
                    self._queue.append(run)
            self._start_queued()
        threading.Thread(target=self._tidy, name="tidy", daemon=True).start()

    def submit(self, request: pb.SubmitJobRequest) -> pb.Job:
        if len(request.request_id) > _LONGEST_REQUEST_ID:
            raise InputError("request_id", f"is over {_LONGEST_REQUEST_ID} characters long")
        content = request.SerializeToString(deterministic=True)
        digest = hashlib.sha256(content).digest()
        if earlier := self._admit(request.request_id, digest):
            return earlier
        run = JobRun(pb.Job(job_id=uuid.uuid4().hex, state=pb.JOB_STATE_QUEUED))
        job, task = run.job, self._task(run, request)
        encode(task.options, job.options)
        job.progress.SetInParent()
        with self._lock:
            # Checking the request took time, in which a duplicate may have arrived.
            if earlier := self._admit(request.request_id, digest):
                return earlier
            job.create_time.GetCurrentTime()
            with self._writing(job.job_id):
                self.store.add(job, request.request_id, content, digest)
            _log.info("job queued", extra={"job_id": job.job_id, "method": job.options.method})
            self._runs[job.job_id] = run
            if self._running < self._settings.max_running:
                self._launch(run, task)
            else:  # Without its task, so that a long queue takes little memory.
                self._queue.append(run)
        return job

    def find(self, job_id: str) -> JobRun:
        if run := self._runs.get(job_id):
            return run
        if job := self.store.get(job_id):
            return JobRun(job)
        raise ServiceError(f"there is no job {job_id[:64]!r}", "NOT_FOUND", status.JOB_NOT_FOUND)

    def cancel(self, job_id: str) -> pb.Job:
        with self._lock:
            run = self.find(job_id)
            if run in self._queue:
                self._queue.remove(run)
                self._end(run, run.ended_as(pb.JOB_STATE_CANCELLED))
            elif not has_ended(run.job):
                with suppress(ServiceError), self._writing(job_id):
                    self.store.mark_cancelled(job_id)
                run.cancelled.set()
            return run.now()

    def delete(self, job_id: str) -> None:
        with self._lock:
            if not has_ended(self.find(job_id).job):
                problem = f"job {job_id} has not ended: cancel it first"
                raise ServiceError(problem, "FAILED_PRECONDITION", status.JOB_NOT_ENDED)
            with self._writing(job_id):
                self.store.delete(job_id)
            self._runs.pop(job_id, None)
        _log.info("job deleted", extra={"job_id": job_id})

    def page(self, at_most_number: int, size: int) -> list[tuple[int, pb.Job]]:
        """Numbers and summaries, newest first."""
        with self._lock:
            return [
                (number, summary(run.now()) if (run := self._runs.get(job.job_id)) else job)
                for number, job in self.store.page(at_most_number, size)
            ]

    def drain(self, seconds: float) -> None:
        """Take no more jobs, and wait for the rest. Those that outlast the wait are stopped."""
        with self._lock:
            self._draining = True
            self._lock.wait_for(lambda: not self._running, seconds)
            self._closed.set()
            for run in list(self._runs.values()):
                if self._settings.database is None:  # Let its watchers have the best so far.
                    self.cancel(run.job_id)
                elif not has_ended(run.job) and not run.cancelled.is_set():
                    self._interrupt(run)
            self._lock.wait_for(lambda: not self._running, _TIME_TO_STOP_S)

    def close(self) -> None:
        self._closed.set()
        self.store.close()

    def _admit(self, request_id: str, digest: bytes) -> pb.Job | None:
        """The job that this request made before. Otherwise there must be room for another."""
        with self._lock:
            if request_id and (made := self.store.made_by(request_id)):
                if made[1] != digest:
                    raise InputError("request_id", f"was used for another request, job {made[0]}")
                return self.find(made[0]).now()
            if self._draining:
                raise ServiceError("the optimizer is shutting down", reason=status.SHUTTING_DOWN)
            waiting = len(self._queue)
            if self._running >= self._settings.max_running and waiting >= self._settings.max_queued:
                problem = f"the optimizer's queue is full, with {waiting} waiting: try again later"
                raise ServiceError(problem, reason=status.QUEUE_FULL)
            return None

    def _task(self, run: JobRun, request: pb.SubmitJobRequest) -> Task:
        return make_task(request, self._evaluators.for_job(run.job_id, run.cancelled))

    def _start_queued(self) -> None:
        while self._queue and self._running < self._settings.max_running:
            if self._closed.is_set():
                return
            self._launch(self._queue.popleft(), None)

    def _launch(self, run: JobRun, task: Task | None) -> None:
        run.start()
        with suppress(ServiceError), self._writing(run.job_id):
            self.store.count_start(run.job_id)
        _log.info("job started", extra={"job_id": run.job_id})
        threading.Thread(target=self._work, args=(run, task), name="job", daemon=True).start()
        self._running += 1

    def _work(self, run: JobRun, task: Task | None) -> None:
        job = run.execute(lambda: task or self._task(run, self.store.request(run.job_id)))
        with self._lock:
            if not run.interrupted:
                self._end(run, job)
            self._running -= 1
            self._start_queued()
            self._lock.notify_all()

    def _end(self, run: JobRun, job: pb.Job) -> None:
        self._metrics.note_end(job)
        self._store_end(job, run)
        about = {"job_id": job.job_id, "state": state_name(job.state), "error": job.error}
        level = logging.WARNING if job.error else logging.INFO
        _log.log(level, "job ended", extra=about | {"seconds": seconds_taken(job)})
        run.over.set()

    def _store_end(self, job: pb.Job, run: JobRun) -> None:
        """If the store fails, the outcome stays in memory until `_tidy` gets it stored."""
        with suppress(ServiceError), self._writing(job.job_id):
            self.store.end(job)
            del self._runs[job.job_id]
        run.job = job

    def _interrupt(self, run: JobRun) -> None:
        if run.job.state == pb.JOB_STATE_RUNNING:
            with suppress(ServiceError), self._writing(run.job_id):
                self.store.count_start(run.job_id, -1)
        _log.info("job left for the next start", extra={"job_id": run.job_id})
        run.interrupted = True
        run.cancelled.set()
        run.over.set()

    def _tidy(self) -> None:
        while not self._closed.wait(_TIDY_EVERY_S):
            with self._lock:
                for run in [run for run in self._runs.values() if has_ended(run.job)]:
                    self._store_end(run.job, run)
            now, keep = time.time(), self._settings
            with suppress(ServiceError), self._writing(""):
                self.store.expire(now - keep.keep_s, keep.keep_bytes, now - _TIME_TO_COLLECT_S)

    @contextmanager
    def _writing(self, job_id: str) -> Iterator[None]:
        try:
            yield
        except ServiceError as error:
            self._metrics.store_failures.inc()
            _log.error("job not stored", extra={"job_id": job_id, "error": str(error)})
            raise

    def _count(self, state: pb.JobState.ValueType) -> int:
        if has_ended(pb.Job(state=state)):
            return self.store.count(state)
        return self._running if state == pb.JOB_STATE_RUNNING else len(self._queue)
