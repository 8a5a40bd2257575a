"""The Prometheus metrics of jobs."""

from collections.abc import Callable
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from optimizer_service.jobs.run import has_ended, state_name
from varflow_api.v1 import optimizer_pb2 as pb

_BUCKETS_S = (0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600)


class JobMetrics:
    def __init__(
        self, registry: CollectorRegistry, count: Callable[[pb.JobState.ValueType], int]
    ) -> None:
        held = Gauge("varflow_jobs", "Jobs held, by state.", ["state"], registry=registry)
        self._ended = Counter("varflow_jobs_ended", "Jobs ended.", ["state"], registry=registry)
        for state in filter(None, pb.JobState.values()):
            held.labels(state_name(state)).set_function(partial(count, state))
            if has_ended(pb.Job(state=state)):
                self._ended.labels(state_name(state))
        self._duration = Histogram(
            "varflow_job_duration_seconds",
            "Time from a job's submission to its end.",
            buckets=_BUCKETS_S,
            registry=registry,
        )
        self.store_failures = Counter(
            "varflow_store_failures", "Writes that the job database refused.", registry=registry
        )

    def note_end(self, job: pb.Job) -> None:
        self._ended.labels(state_name(job.state)).inc()
        self._duration.observe(seconds_taken(job))


def seconds_taken(job: pb.Job) -> float:
    return max(0, job.end_time.ToMicroseconds() - job.create_time.ToMicroseconds()) / 1e6
