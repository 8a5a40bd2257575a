"""One trial of `auto`, for whichever kind of problem. Importing this loads CasADi."""

from collections.abc import Callable

from optimizer_service.auto.dispatch import DispatchSearch
from optimizer_service.auto.reactive import ReactiveSearch
from optimizer_service.problems.base import Problem
from optimizer_service.problems.dispatch import DispatchProblem
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial
from varflow_api.search import Result


def run_trial(problem: Problem, trial: Trial) -> Callable[[Result], Result] | None:
    """Returns what adds the trial's findings to a result, if it has any."""
    if isinstance(problem, DispatchProblem):
        DispatchSearch(problem, trial).run()
        return None
    assert isinstance(problem, ReactiveProblem)
    return ReactiveSearch(problem, trial).run().add_to
