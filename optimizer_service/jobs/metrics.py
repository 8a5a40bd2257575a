"""The Prometheus metrics of jobs."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from optimizer_service.jobs.run import JobRun
from optimizer_service.jobs.states import has_ended, state_name
from optimizer_service.jobs.store import JobStore
from optimizer_service.jobs.worker import Report
from varflow_api.errors import ServiceError
from varflow_api.v1 import optimizer_pb2 as pb

_log = logging.getLogger(__name__)
_BUCKETS_S = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600)
_OUTCOMES = "feasible", "infeasible", "unsolved", "bound"
_LOG_FAILURE_EVERY_S = 5.0


class JobMetrics:
    def __init__(
        self, registry: CollectorRegistry, store: JobStore, running: Callable[[], list[JobRun]]
    ) -> None:
        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"varflow_{name}", meaning, labels, registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"varflow_{name}", meaning, labels, registry=registry)

        held = gauge("jobs", "Jobs in the database, by state.", "state")
        self._ended = counter("jobs_ended", "Jobs ended.", "state")
        for state in filter(None, pb.JobState.values()):
            held.labels(state_name(state)).set_function(partial(_read, store.count, state))
            if has_ended(pb.Job(state=state)):
                self._ended.labels(state_name(state))
        self._outcomes = counter("job_outcomes", "Jobs succeeded.", "outcome", "cut_short")
        for outcome in _OUTCOMES:
            for cut_short in "false", "true":
                self._outcomes.labels(outcome, cut_short)
        self._duration = Histogram(
            "varflow_job_duration_seconds",
            "Time from a job's submission to its end.",
            buckets=_BUCKETS_S,
            registry=registry,
        )
        gauge("store_bytes", "Size of the jobs held.").set_function(
            partial(_read, store.used_bytes)
        )
        gauge("calls_waiting", "Calls that no evaluator takes.").set_function(
            lambda: sum(run.calls_waiting for run in running())
        )
        gauge("worker_memory_bytes", "Memory of the workers that have jobs.").set_function(
            lambda: sum(run.worker.memory_bytes for run in running())
        )
        self.evaluators = gauge("evaluators", "Evaluators that answered lately.")
        self.workers_lost = counter("workers_lost", "Workers that died while running a job.")
        self._cpu = counter("worker_cpu_seconds", "CPU time of the workers.")
        self._store_failures = counter("store_failures", "Calls that the job database refused.")
        self._failure_logged = -math.inf

    def note_report(self, report: Report) -> None:
        self.evaluators.set(report.evaluators)
        self._cpu.inc(report.cpu_s)

    def note_end(self, job: pb.Job) -> None:
        self._ended.labels(state_name(job.state)).inc()
        self._duration.observe(seconds_taken(job))
        if job.state == pb.JOB_STATE_SUCCEEDED:
            outcome, cut_short = _outcome(job)
            self._outcomes.labels(outcome, str(cut_short).lower()).inc()

    @contextmanager
    def storing(self) -> Iterator[None]:
        """Count and log a failure of the database in this block."""
        try:
            yield
        except ServiceError as error:
            self._store_failures.inc()
            if time.monotonic() > self._failure_logged + _LOG_FAILURE_EVERY_S:
                self._failure_logged = time.monotonic()
                _log.error("job not stored", extra={"error": str(error)})
            raise


def seconds_taken(job: pb.Job) -> float:
    return max(0, job.end_time.ToMicroseconds() - job.create_time.ToMicroseconds()) / 1e6


def _outcome(job: pb.Job) -> tuple[str, bool]:
    """One of `_OUTCOMES`, and whether the job was cut short."""
    if job.HasField("bound_result"):
        return "bound", job.bound_result.cut_short
    if job.HasField("dispatch_result"):
        return "feasible", job.dispatch_result.search.cut_short
    if job.HasField("result"):
        after, search = job.result.after, job.result.search
        solved, feasible = after.converged, after.feasible
    else:
        day, search = job.schedule_result, job.schedule_result.search
        solved, feasible = math.isfinite(day.loss_mwh), day.feasible
    return "feasible" if feasible else "infeasible" if solved else "unsolved", search.cut_short


def _read(figure: Callable[..., int], *arguments: object) -> float:
    """The other metrics must still be served while the database is away."""
    try:
        return figure(*arguments)
    except ServiceError:
        return math.nan
