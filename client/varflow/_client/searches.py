"""The client's calls that start a search."""

from collections.abc import Callable
from typing import Any, TypedDict, Unpack

from varflow._client.jobs import JobCalls
from varflow._study_files import load_study
from varflow._study_files.load import Source
from varflow_api.codec import encode
from varflow_api.errors import InputError
from varflow_api.job import Job
from varflow_api.search import Progress, Result, SearchOptions
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest


class Options(TypedDict, total=False):
    """How to search. See `SearchOptions` in the contract for the defaults."""

    method: str | None
    seed: int | None
    trials: int | None
    population: int | None
    iterations: int | None
    max_evaluations: int | None
    time_limit_s: float | None
    request_id: str | None


class SearchCalls(JobCalls):
    def optimize(
        self,
        study: Source,
        *,
        progress: Callable[[Progress], None] | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Find the best settings, and wait for them. An interrupt cancels the job.

        Check `feasible`: if no point within the limits was found, the result is the one that
        breaks them least. `progress` is called about ten times a second.
        """
        job = self._finish(self.submit(study, **options), progress)
        assert job.result is not None
        return job.result

    def submit(self, study: Source, **options: Unpack[Options]) -> Job:
        """Start `optimize` as a job, and return at once."""
        return self._submit(_request(options, study=load_study(study)._message))


def _request(options: Options, **problem: Any) -> SubmitJobRequest:
    if unknown := options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise InputError(min(unknown), f"is not an option; the options are {known}")
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    request = SubmitJobRequest(request_id=given.pop("request_id", ""), **problem)
    encode(SearchOptions(**given), request.options)
    return request
