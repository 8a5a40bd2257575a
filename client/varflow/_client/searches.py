"""The client's calls that start a search."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack, cast

from varflow._client.jobs import JobCalls
from varflow._client.progress import OnProgress, part_of, showing
from varflow._client.requests import Options, make_request
from varflow._files.problems import Problem, ProblemSource, load_problem
from varflow._files.profiles import ProfileSource, load_profile
from varflow._files.snapshots import is_folder, load_snapshots
from varflow._files.studies import load_study
from varflow._files.studies.load import Source
from varflow._files.studies.study import Study
from varflow._files.units import UnitsSource, load_units
from varflow._results.comparison import Front
from varflow_api.bound import Bound
from varflow_api.codec import encode
from varflow_api.dispatch import DispatchResult
from varflow_api.job import Job
from varflow_api.method import MethodInfo
from varflow_api.schedule import Profile, ScheduleResult
from varflow_api.search import Result
from varflow_model.errors import InputError
from varflow_model.fleet import Fleet

_MOST_FRONT_POINTS = 1_001


class SearchCalls(JobCalls):
    def methods(self) -> tuple[MethodInfo, ...]:
        """The optimizer's search methods, with their parameters and defaults."""
        return self._services.optimizer().methods()

    def optimize(
        self, study: Source, *, progress: OnProgress = None, **options: Unpack[Options]
    ) -> Result:
        """Find the best settings, and wait for them. An interrupt cancels the job.

        No limit ends newly or further violated, except as `largest_growth` reports. Check
        `feasible`: existing violations that could not be corrected remain, as `inherited`.
        `progress` is called about ten times a second, or is True for a bar. `start` is an earlier
        result, such as the last snapshot's, to begin from. `bound` adds a proof of how much more
        could be saved at most. A `method` of your own, a subclass of `Method` or an instance of
        one, runs in this process.

        `explain=False` leaves out prices and other explanations. `repair=False` has a population
        method's points solved as they are. `verbose=True` records `auto`'s steps in `search.steps`.
        """
        return cast(Result, self._search(load_study(study), options, progress))

    def bound(
        self,
        study: Source,
        *,
        time_limit_s: float | None = None,
        max_relaxations: int | None = None,
        progress: OnProgress = None,
    ) -> Bound:
        """Prove that no settings within the limits lose less than some MW, or that there are none.

        It tightens the bound while that pays, for 60 s at most unless it is given another limit.
        """
        job = self._submit_bound(load_study(study), time_limit_s, max_relaxations)
        found = self._finish(job, progress).bound_result
        assert found is not None
        return found

    def _submit_bound(
        self, study: Study, time_limit_s: float | None, most: int | None = None
    ) -> Job:
        request = make_request(study, Options(time_limit_s=time_limit_s, max_evaluations=most))
        request.bound.CopyFrom(study._message)
        try:
            return self._submit(request)
        except InputError as error:
            raise error.renamed(lambda field: field.replace("evaluations", "relaxations")) from None

    def schedule(
        self,
        study: Source,
        profile: ProfileSource,
        *,
        progress: OnProgress = None,
        **options: Unpack[Options],
    ) -> ScheduleResult:
        """Find settings for every period of a profile, with the least energy lost.

        `profile` is a CSV file, a workbook, a `ProfileFile`, columns in a dict, or a folder with a
        grid file for each period. No period ends with a limit worse than at its present settings,
        beyond the study's `security.tolerance`, and no device passes its `max_operations`.
        """
        job = self._finish(self.submit(study, profile=profile, **options), progress)
        assert job.schedule_result is not None
        return job.schedule_result

    def submit(
        self,
        study: ProblemSource,
        *,
        profile: ProfileSource | None = None,
        **options: Unpack[Options],
    ) -> Job:
        """Start `optimize` as a job, and return at once.

        Given units, it starts `dispatch`, and given a profile, `schedule`.
        """
        if profile is None:
            return self._submit(make_request(load_problem(study), options))
        studies: Sequence[Study]
        if is_folder(profile):
            _, studies, periods, doubts = load_snapshots(cast(Source, study), Path(str(profile)))
        else:
            studies = [load_study(cast(Source, study))]
            periods, doubts = load_profile(studies[0], profile)
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        return self._submit_schedule(studies, periods, options)

    def _submit_schedule(self, studies: Sequence[Study], profile: Profile, options: Options) -> Job:
        """With one study for a profile of loads, or else one for each period."""
        first, *later = (study._for_schedule() for study in studies)
        schedule = encode(profile, (request := make_request(first, options)).schedule)
        if profile.injections.given:
            schedule.study.CopyFrom(first._message)
        else:
            schedule.snapshots.extend(study._message for study in (first, *later))
        try:
            return self._submit(request)
        except InputError as error:
            raise error.renamed(lambda field: field.removeprefix("schedule.")) from None

    def dispatch(
        self,
        units: UnitsSource,
        *,
        demand_mw: float | None = None,
        weight: float | None = None,
        emission_price: float | None = None,
        progress: OnProgress = None,
        **options: Unpack[Options],
    ) -> DispatchResult:
        """Share a demand so that weight * cost + (1 - weight) * price * emission is least.

        Unless `load_units` was given others, the weight is 1 and the price is 1000 $/t.
        """
        units = load_units(units, demand_mw=demand_mw, weight=weight, emission_price=emission_price)
        return cast(DispatchResult, self._search(units, options, progress))

    def dispatch_front(
        self,
        units: UnitsSource,
        points: int = 11,
        *,
        demand_mw: float | None = None,
        emission_price: float | None = None,
        progress: OnProgress = None,
        **options: Unpack[Options],
    ) -> Front:
        """The trade-off between cost and emission: `dispatch` at evenly spaced weights."""
        if points not in range(2, _MOST_FRONT_POINTS + 1):
            raise InputError("points", f"must be from 2 to {_MOST_FRONT_POINTS:,}, not {points!r}")
        units = load_units(units, demand_mw=demand_mw, emission_price=emission_price)
        if not Fleet(units._definition).emits:
            raise InputError(units.name, "has no emission coefficients, so there is no front")
        results, request_id = [], options.get("request_id")
        with showing(progress) as told:
            for i in range(count := int(points)):
                options["request_id"] = request_id and f"{request_id}/{i}"
                weight, part = i / (count - 1), part_of(told, i, count)
                results.append(self.dispatch(units, weight=weight, progress=part, **options))
        return Front(tuple(results))

    def _search(
        self, problem: Problem, options: Options, progress: OnProgress
    ) -> Result | DispatchResult:
        if (method := options.get("method")) is None or isinstance(method, str):
            outcome = self._finish(self._submit(make_request(problem, options)), progress).outcome
            assert isinstance(outcome, Result | DispatchResult)
            return outcome
        from optimizer_service.in_process import search_in_process  # Slow to load, and rarely used.

        request = make_request(problem, options | {"method": None})
        with showing(progress) as told:
            return search_in_process(request, method, self._services.evaluators, told)
