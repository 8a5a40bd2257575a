"""The thread that takes jobs from the queue, runs them on workers, and stores how they end."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from weakref import WeakValueDictionary

from optimizer_service.jobs.admission import Admission
from optimizer_service.jobs.demand import Demand, Priority
from optimizer_service.jobs.metrics import JobMetrics, seconds_taken
from optimizer_service.jobs.pool import WorkerPool
from optimizer_service.jobs.run import JobRun
from optimizer_service.jobs.settings import JobSettings
from optimizer_service.jobs.states import ended_as, state_name
from optimizer_service.jobs.store import JobStore
from optimizer_service.jobs.worker import Order
from varflow_api.errors import ServiceError
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_runtime.evaluators import Evaluators

_log = logging.getLogger(__name__)
# A job that takes its process down with it must not do so for ever.
_MOST_STARTS = 5
_TICK_S, _HEARTBEAT_S = 0.2, 1.0
_TIME_TO_COLLECT_S = 10.0


class Scheduler:
    """Any step may fail with the database. Each heartbeat then squares `runs` with the queue."""

    def __init__(
        self, settings: JobSettings, store: JobStore, evaluators: Evaluators, metrics: JobMetrics
    ) -> None:
        self._settings, self._store, self._metrics = settings, store, metrics
        self._evaluators, self._pool = evaluators, WorkerPool(settings.embedded)
        self._admission = Admission(settings.max_running, settings.memory_bytes)
        self.changed = threading.Condition()
        """Held while a job moves from the queue to `runs`, and notified after each round."""
        self.runs: dict[str, JobRun] = {}
        self.unstored: dict[str, pb.Job] = {}
        """Ended jobs that the database has refused so far."""
        self.takes_jobs = True
        self._ends = WeakValueDictionary[str, threading.Event]()
        self._woken, self._closed = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="scheduler", daemon=True)
        self.wake, self.start = self._woken.set, self._thread.start

    @property
    def running(self) -> list[JobRun]:
        return list(self.runs.values())

    def free_places(self, priority: Priority) -> int:
        return self._admission.free_places(priority, self.running)

    def end_of(self, job_id: str) -> threading.Event:
        """It is set if this optimizer ends the job."""
        return self._ends.setdefault(job_id, threading.Event())

    def apply_cancels(self) -> None:
        with self.changed:
            for job in self._store.cancelled():
                if run := self.runs.get(job.job_id):
                    run.cancel()
                elif job.state == pb.JOB_STATE_QUEUED:
                    self._store_end(ended_as(job, pb.JOB_STATE_CANCELLED))

    def close(self) -> None:
        self._closed = True
        self.wake()
        if self._thread.is_alive():
            self._thread.join(_HEARTBEAT_S)
        self._pool.close()

    def _run(self) -> None:
        due = {self._beat: -math.inf, self._oversee: -math.inf}
        while not self._closed:
            self._attempt(self._collect)
            for step, period_s in (self._beat, _HEARTBEAT_S), (self._oversee, _TICK_S):
                if time.monotonic() >= due[step]:
                    self._attempt(step)
                    due[step] = time.monotonic() + period_s
            self._attempt(self._start_jobs)
            self._attempt(self._share_cores)
            self._attempt(self._pool.tend)
            with self.changed:
                self.changed.notify_all()
            self._woken.wait(_TICK_S)
            self._woken.clear()

    def _attempt(self, step: Callable[[], object]) -> None:
        try:
            with suppress(ServiceError), self._metrics.storing():
                step()
        except Exception:  # Such as running out of files. Other jobs must go on.
            _log.exception("the scheduler met an internal error")

    def _start_jobs(self) -> None:
        while self.takes_jobs and (allowed := list(filter(self.free_places, Priority))):
            with self.changed:
                taken = self._store.queue.take(allowed, partial(self._admission.fits, self.running))
                if taken is None:
                    return
                if taken[0] not in self.runs.keys() | self.unstored.keys():
                    self._start(*taken)

    def _start(self, job_id: str, demand: Demand) -> None:
        if (found := self._store.get_open(job_id)) is None:
            return self._store.queue.finish(job_id)
        job = found.job
        if found.cancelled:
            return self._end(ended_as(job, pb.JOB_STATE_CANCELLED))
        if found.starts >= _MOST_STARTS:
            error = f"the optimizer died {found.starts} times while running it"
            return self._end(ended_as(job, pb.JOB_STATE_FAILED, error))
        # A full disk need not keep the only optimizer from its jobs.
        with nullcontext() if self._store.shared else suppress(ServiceError):
            if not self._store.begin(job_id):
                return None
        hurried = demand.priority is not Priority.LONG
        job.state = pb.JOB_STATE_RUNNING
        job.progress.Clear()
        run = JobRun(job, demand, found.starts + 1, self._pool.acquire())
        _log.info("job started", extra={"job_id": job_id})
        order = Order(job_id, found.request, self._evaluators.access, hurried)
        run.start(order, self._metrics.note_report, self.wake)
        self.runs[job_id] = run
        return None

    def _share_cores(self) -> None:
        """Long jobs keep off one core for each other job, for as long as that runs."""
        cores, hurried = self._pool.cores, sum(not run.is_long for run in self.running)
        for run in self.running:
            run.worker.confine(cores[: max(1, len(cores) - hurried)] if run.is_long else cores)

    def _collect(self) -> None:
        for run in [run for run in self.running if run.over]:
            self._pool.release(run.worker)
            job_id, ending = run.job.job_id, run.ending
            if not (ending or run.halted):
                self._metrics.workers_lost.inc()
                cause = run.worker.start_error
                _log.warning("worker died", extra={"job_id": job_id, "error": cause})
                if run.starts >= _MOST_STARTS:
                    error = f"its worker process died {run.starts} times while running it"
                    error = f"no worker process could be started: {cause}" if cause else error
                    ending = ended_as(run.job, pb.JOB_STATE_FAILED, error)
            try:
                if ending:
                    self._end(ending)
                else:
                    self._store.release(job_id, orderly=run.halted)
            finally:
                del self.runs[job_id]
                if ending:
                    self._ends.pop(job_id, threading.Event()).set()

    def _end(self, job: pb.Job) -> None:
        self.unstored[job.job_id] = job
        self._store_end(job)
        self.unstored.pop(job.job_id, None)
        self._store.queue.finish(job.job_id)

    def _store_end(self, job: pb.Job) -> None:
        if self._store.end(job):
            self._metrics.note_end(job)
            about = {"job_id": job.job_id, "state": state_name(job.state), "error": job.error}
            level = logging.WARNING if job.error else logging.INFO
            _log.log(level, "job ended", extra=about | {"seconds": seconds_taken(job)})

    def _oversee(self) -> None:
        for each in self.running:
            each.enforce_deadlines()
        if run := self._admission.culprit(self.running):
            most = self._admission.memory_bytes >> 20
            error = f"it took the optimizer's jobs beyond their {most:,} MB of memory (--memory-mb)"
            run.halt(ended_as(run.job, pb.JOB_STATE_FAILED, error))
        self.apply_cancels()

    def _beat(self) -> None:
        store, held = self._store, self._store.queue.heartbeat()
        for job_id in held - self.runs.keys() - self.unstored.keys():
            store.release(job_id)
        for job_id, run in list(self.runs.items()):
            if job_id not in held:
                _log.warning("job taken by another optimizer", extra={"job_id": job_id})
                run.halt()
            elif store.shared:
                store.note_progress(run.job)
        for job_id in store.reclaim():
            _log.info("job recovered", extra={"job_id": job_id})
        now, keep = time.time(), self._settings
        store.expire(now - keep.keep_s, keep.keep_bytes, now - _TIME_TO_COLLECT_S)
        for job in list(self.unstored.values()):
            self._end(job)
