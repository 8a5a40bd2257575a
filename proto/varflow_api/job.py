"""A job, as `v1/optimizer.proto` defines it."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from varflow_api.bound import Bound
from varflow_api.dispatch import DispatchResult
from varflow_api.display import Displayed
from varflow_api.schedule import ScheduleResult
from varflow_api.search import Progress, Result, SearchOptions

Outcome = Result | DispatchResult | ScheduleResult | Bound
OUTCOME_FIELDS = {
    Result: "result",
    DispatchResult: "dispatch_result",
    ScheduleResult: "schedule_result",
    Bound: "bound_result",
}
"""The field of a job that holds each kind."""


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True, eq=False)
class Job(Displayed):
    """A search on the optimizer, as it stood at one moment."""

    job_id: str
    state: JobState
    options: SearchOptions
    progress: Progress
    create_time: datetime
    end_time: datetime | None = None
    error: str = ""
    result: Result | None = None
    dispatch_result: DispatchResult | None = None
    schedule_result: ScheduleResult | None = None
    bound_result: Bound | None = None
    label: str = ""

    @property
    def ended(self) -> bool:
        return self.state not in (JobState.QUEUED, JobState.RUNNING)

    @property
    def outcome(self) -> Outcome | None:
        """Whichever kind of result the job has."""
        return self.result or self.dispatch_result or self.schedule_result or self.bound_result
