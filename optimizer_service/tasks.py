"""From a submitted request to work that a job can run."""

from collections.abc import Callable
from dataclasses import dataclass

from optimizer_service.auto.method import AUTO
from optimizer_service.driver import search
from optimizer_service.monitor import Monitor
from optimizer_service.options import complete
from optimizer_service.problems.dispatch import DispatchProblem
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.codec import decode
from varflow_api.dispatch import Dispatch, DispatchResult
from varflow_api.errors import InputError, within
from varflow_api.search import Result, SearchOptions
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_runtime.evaluators import Evaluators

Outcome = Result | DispatchResult


@dataclass(frozen=True)
class Task:
    options: SearchOptions
    """With defaults filled in."""
    run: Callable[[Monitor], Outcome]


def make_task(request: SubmitJobRequest, evaluators: Evaluators) -> Task:
    """Check a request, without calling the evaluators."""
    problem = _problem(request, evaluators)
    with within("options"):
        options = complete(decode(request.options, SearchOptions), problem.dimension)

    def run(monitor: Monitor) -> Outcome:
        if options.method == AUTO:
            return _run_auto(problem, options, monitor)
        found = search(problem, options, monitor)
        vector = problem.settings(found.point)
        if isinstance(problem, ReactiveProblem):
            vector = problem.best_of(vector)
        return problem.result(vector, found.record, found.evaluations, monitor.seconds)

    return Task(options, run)


def _run_auto(
    problem: ReactiveProblem | DispatchProblem, options: SearchOptions, monitor: Monitor
) -> Outcome:
    from optimizer_service.auto import dispatch, reactive  # Only now: CasADi is slow to load.

    if isinstance(problem, DispatchProblem):
        return dispatch.dispatch(problem, options, monitor)
    return reactive.optimize(problem, options, monitor)


def _problem(
    request: SubmitJobRequest, evaluators: Evaluators
) -> ReactiveProblem | DispatchProblem:
    if request.HasField("dispatch"):
        with within("dispatch"):
            return DispatchProblem(decode(request.dispatch, Dispatch))
    if not request.HasField("study"):
        raise InputError("study", "is required, unless there is a dispatch")
    with within("study"):
        return ReactiveProblem(request.study, evaluators)
