"""The client's calls that start a search."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypedDict, Unpack, cast

from varflow._client.jobs import JobCalls
from varflow._files.problems import Problem, ProblemSource, load_problem
from varflow._files.profiles import ProfileSource, load_profile
from varflow._files.studies import load_study
from varflow._files.studies.load import Source
from varflow._files.studies.study import Study
from varflow._files.units import Units, UnitsSource, load_units
from varflow._results.comparison import Comparison, Front, ranked
from varflow_api.bound import Bound
from varflow_api.codec import encode
from varflow_api.dispatch import DispatchResult
from varflow_api.job import Job
from varflow_api.method import MethodInfo
from varflow_api.schedule import Profile, ScheduleResult
from varflow_api.search import Progress, Result, SearchOptions, WarmStart
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_model.errors import InputError
from varflow_model.fleet import Fleet

OnProgress = Callable[[Progress], None] | None
Parameters = Mapping[str, float | str]

_MOST_FRONT_POINTS = 1_001


class Options(TypedDict, total=False):
    """How to search. See `SearchOptions` in the contract for the defaults."""

    method: str | None
    seed: int | None
    trials: int | None
    population: int | None
    iterations: int | None
    max_evaluations: int | None
    time_limit_s: float | None
    parameters: Parameters | None
    request_id: str | None
    start: Result | None
    bound: bool | None
    label: str | None
    urgent: bool | None


class SearchCalls(JobCalls):
    def methods(self) -> tuple[MethodInfo, ...]:
        """The optimizer's search methods, with their parameters and defaults."""
        return self._services.optimizer().methods()

    def optimize(
        self, study: Source, *, progress: OnProgress = None, **options: Unpack[Options]
    ) -> Result:
        """Find the best settings, and wait for them. An interrupt cancels the job.

        No limit ends newly or further violated. Check `feasible`: present violations that could
        not be mended remain, as `inherited`. `progress` is called about ten times a second.
        `start` is an earlier result, such as the last snapshot's, to begin from. `bound` adds a
        proof of how much more could be saved at most.
        """
        job = self._finish(self._submit(_request(load_study(study), options)), progress)
        assert job.result is not None
        return job.result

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
        request = _request(study, Options(time_limit_s=time_limit_s, max_evaluations=most))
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

        `profile` is a CSV file, or its columns in a dict. No period ends with a limit worse than at
        the present settings, and no device passes its `max_operations`.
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
        if profile is not None:
            loaded = load_study(cast(Source, study))
            periods, doubts = load_profile(loaded, profile)
            for doubt in doubts:
                warnings.warn(doubt, stacklevel=2)
            return self._submit_schedule(loaded, periods, options)
        return self._submit(_request(load_problem(study), options))

    def _submit_schedule(self, study: Study, profile: Profile, options: Options) -> Job:
        request = _request(study, options)
        encode(profile, request.schedule).study.CopyFrom(study._message)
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
        job = self._finish(self._submit(_request(units, options)), progress)
        assert job.dispatch_result is not None
        return job.dispatch_result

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
        for i in range(count := int(points)):
            options["request_id"] = request_id and f"{request_id}/{i}"
            part = part_of(progress, i, count)
            results.append(self.dispatch(units, weight=i / (count - 1), progress=part, **options))
        return Front(tuple(results))

    def compare(
        self,
        problem: ProblemSource,
        methods: Sequence[str] | None = None,
        *,
        seed: int = 0,
        trials: int = 10,
        max_evaluations: int = 12_500,
        population: int | None = None,
        parameters: Mapping[str, Parameters] | None = None,
        bound: bool = False,
        progress: OnProgress = None,
    ) -> Comparison:
        """Run methods, by default all, on a study or units with one seed and one budget a trial.

        `parameters` holds a dict for each method that is not to use its defaults. `bound` adds
        a proven bound on a study's losses, and with it each method's gap.
        """
        loaded, offered = load_problem(problem), [method.name for method in self.methods()]
        names = [methods] if isinstance(methods, str) else list(dict.fromkeys(methods or offered))
        for name in names:
            if name not in offered:
                choices = ", ".join(offered)
                raise InputError("methods", f"there is no method {name!r}; choose from {choices}")
        if bound and isinstance(loaded, Units):
            raise InputError("bound", "is only for a study")
        for name in parameters or ():
            if name not in names:
                raise InputError("parameters", f"{name!r} is not among the methods compared")

        def run(name: str, size: Options, told: OnProgress = None) -> Result | DispatchResult:
            own = (parameters or {}).get(name)
            options = Options(method=name, seed=seed, population=population, parameters=own)
            try:
                job = self._submit(_request(loaded, options | size))
            except InputError as error:
                raise error.renamed(partial("{}: {}".format, name)) from None
            outcome = self._finish(job, told).outcome
            assert isinstance(outcome, Result | DispatchResult)
            return outcome

        # One point each: a bad option shows before the long runs, and no time includes warming up.
        for name in names:
            run(name, Options(max_evaluations=1))
        size = Options(trials=trials, max_evaluations=max_evaluations)
        results = [
            run(name, size, part_of(progress, i, len(names))) for i, name in enumerate(names)
        ]
        proof = self.bound(loaded) if bound and isinstance(loaded, Study) else None
        return Comparison(loaded.name, seed, trials, max_evaluations, ranked(results), proof)


def part_of(progress: OnProgress, index: int, count: int) -> OnProgress:
    """Report one of several jobs' progress as a fraction of them all."""
    if progress is None:
        return None
    return lambda now: progress(dataclasses.replace(now, fraction=(index + now.fraction) / count))


def _request(problem: Problem, options: Options) -> SubmitJobRequest:
    if unknown := options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise InputError(min(unknown), f"is not an option; the options are {known}")
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    request = SubmitJobRequest(
        request_id=_text(given.pop("request_id", "")),
        label=_text(given.pop("label", "")),
        urgent=bool(given.pop("urgent", False)),
    )
    if isinstance(problem, Units):
        Fleet(problem._definition).checked_demand_mw()
        encode(problem._definition, request.dispatch)
    else:
        request.study.CopyFrom(problem._message)
    if not isinstance(parameters := given.get("parameters", {}), Mapping):
        raise InputError("parameters", f"must be a dict of names and values, not {parameters!r}")
    given["parameters"] = {_text(name): _text(value) for name, value in parameters.items()}
    if "start" in given:
        if not isinstance(given["start"], Result):
            raise InputError("start", "must be a result of optimize")
        given["start"] = WarmStart.of(given["start"])
    encode(SearchOptions(**given), request.options)
    return request


def _text(value: object) -> str:
    """A command line can hold bytes that are not UTF-8, which a message cannot."""
    return str(value).encode(errors="replace").decode()
