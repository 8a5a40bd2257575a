"""From a submitted request to work that a job can run."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from optimizer_service.auto.method import AUTO
from optimizer_service.dispatch.problem import DispatchProblem
from optimizer_service.driver import check_fit, search
from optimizer_service.monitor import Monitor
from optimizer_service.options import choose, complete
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.schedule.problem import ScheduleProblem
from varflow_api.codec import decode, decode_at
from varflow_api.job import Outcome
from varflow_api.search import Restraint, SearchOptions
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_model.dispatch import Dispatch
from varflow_model.errors import InputError, within
from varflow_runtime.evaluators import Evaluators


@dataclass(frozen=True)
class Task:
    options: SearchOptions
    """With defaults filled in, and without the start, which is as large as a result."""
    run: Callable[[Monitor], Outcome]


def make_task(request: SubmitJobRequest, evaluators: Evaluators) -> Task:
    """Check a request, without calling the evaluators."""
    if request.HasField("schedule"):
        return _schedule_task(request, evaluators)
    if request.HasField("bound"):
        return _bound_task(request, evaluators)
    options = _options(request)
    problem = _problem(request, evaluators, options.restraint)
    with within("options"):
        _check_restraint(options.restraint)
        method = choose(options)
        options = complete(options, problem.dimension, method)
        check_fit(problem, options)
    return Task(dataclasses.replace(options, start=None), partial(search, problem, method, options))


def _check_restraint(restraint: Restraint | None) -> None:
    for name in ("lowest", "highest", "tolerances_pu") if restraint else ():
        if any(map(math.isnan, getattr(restraint, name).values())):
            raise InputError(f"restraint.{name}", "must hold numbers, not NaN")


def _schedule_task(request: SubmitJobRequest, evaluators: Evaluators) -> Task:
    with within("schedule"):
        problem = ScheduleProblem(request.schedule, evaluators)
    options = _plain_options(request, problem.dimension, "a schedule")

    def run(monitor: Monitor) -> Outcome:
        from optimizer_service.schedule.search import ScheduleSearch  # CasADi is slow to load.

        return ScheduleSearch(problem, options, monitor).run()

    return Task(options, run)


def _bound_task(request: SubmitJobRequest, evaluators: Evaluators) -> Task:
    with within("bound"):
        problem = ReactiveProblem(request.bound, evaluators)
    options = _plain_options(request, problem.dimension, "a bound")

    def run(monitor: Monitor) -> Outcome:
        from optimizer_service.bound.report import prove  # Clarabel loads only if it is needed.

        return prove(problem, monitor, None, options.max_evaluations or math.inf)

    return Task(options, run)


def _options(request: SubmitJobRequest) -> SearchOptions:
    return decode_at("options", request.options, SearchOptions)


def _plain_options(request: SubmitJobRequest, dimension: int, kind: str) -> SearchOptions:
    options = _options(request)
    with within("options"):
        options = complete(options, dimension, choose(options))
        plain = {"method": AUTO, "trials": 1, "start": None, "bound": False, "restraint": None}
        for name, usual in plain.items():
            if getattr(options, name) != usual:
                raise InputError(name, f"cannot be chosen for {kind}")
    return options


def _problem(
    request: SubmitJobRequest, evaluators: Evaluators, restraint: Restraint | None
) -> ReactiveProblem | DispatchProblem:
    if request.HasField("dispatch"):
        with within("dispatch"):
            return DispatchProblem(decode(request.dispatch, Dispatch))
    if not request.HasField("study"):
        raise InputError("study", "is required, unless there is another problem")
    with within("study"):
        return ReactiveProblem(request.study, evaluators, restraint)
