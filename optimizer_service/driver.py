"""The driver: it runs any method's trials on any problem, and makes the result."""

import dataclasses
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from optimizer_service.dispatch.problem import DispatchProblem
from optimizer_service.explain.result import advise
from optimizer_service.lock_step import DispatchCube, StudyCube, run_in_lock_step
from optimizer_service.monitor import Monitor
from optimizer_service.population.base import Method
from optimizer_service.population.parameters import Tunable
from optimizer_service.problem.choice import Answer, backtracked, best_of, in_few_digits, staying
from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.problem.start import is_unchanged, start_vector
from optimizer_service.ranking import Scores
from optimizer_service.trials import Stop, Trial, Trials
from varflow_api.dispatch import DispatchResult
from varflow_api.search import Result, SearchOptions, WarmStart
from varflow_model.arrays import Floats
from varflow_model.errors import InputError
from varflow_model.limits import LIMIT_TOLERANCE_PU
from varflow_runtime.interruption import Interrupted

if TYPE_CHECKING:  # CasADi and Clarabel are slow to load, so their users are imported when needed.
    from optimizer_service.auto.search import Search

Problem = ReactiveProblem | DispatchProblem
_LEADING_TRIALS = 4
_MARGIN_ROUNDS = 2
"""The second finds the margins at an optimum that keeps those of the first."""
_CARD_ROUNDS, _NOTABLE_GAIN = 8, 1e-4
"""Cards are widened again while the search after them gains this share of the objective."""


def check_fit(problem: Problem, options: SearchOptions) -> None:
    for name in ("start", "bound", "restraint") if isinstance(problem, DispatchProblem) else ():
        if getattr(options, name):
            raise InputError(name, "is only for a study")


def search(
    problem: Problem, method: Tunable, options: SearchOptions, monitor: Monitor
) -> Result | DispatchResult:
    """Search with completed `options`. However soon it must stop, one point is evaluated."""
    trials = Trials(options, monitor)
    result: Result | DispatchResult
    if isinstance(problem, DispatchProblem):
        result = _dispatch(problem, method, trials)
    else:
        result = _reactive(problem, method, trials, monitor)
    return dataclasses.replace(result, seconds=monitor.seconds)


def _dispatch(problem: DispatchProblem, method: Tunable, trials: Trials) -> DispatchResult:
    if isinstance(method, Method):
        run_in_lock_step(method, DispatchCube(problem), trials)
    else:
        from optimizer_service.dispatch.search import DispatchSearch

        for trial in trials.in_turn():
            DispatchSearch(problem, trial).run()
        trials.stop_detail = "no other choice of valve points was found to cost less"
    return problem.result(trials.leaders(1)[0], trials.record(), int(trials.evaluations.sum()))


def _reactive(
    problem: ReactiveProblem, method: Tunable, trials: Trials, monitor: Monitor
) -> Result:
    """The answer and its plan come first. Explanations and a bound get the time that is left."""
    trials.enter("solving the grid as it is")
    problem.begin(monitor)
    # A few moves end near the present settings, where `begin` has found the margins.
    if problem.resolved.study.uncertainty and problem.table.applies and not problem.moves.limited:
        _fit_load_margins(problem, trials, monitor)
    answer, best_search = staying(problem), None
    trials.lead(answer.vector, problem.table.score(answer))
    trials.insecure_outages = _insecure_outages(problem, answer)
    trials.enter("")
    if problem.outages_unchecked:
        trials.should_stop()
    elif is_unchanged(problem, trials.options):
        trials.stop_detail = "the grid has the settings of the start, which answered this study"
    elif isinstance(method, Method):
        answer = _run_population(problem, method, trials, monitor)
    else:
        with problem.interruptible(monitor.search_is_late):
            best_search = _run_auto(problem, trials)
        answer = best_search.answer.best
    if not trials.evaluations.any():  # Solving the grid as it is was the only evaluation.
        Trial(trials, 0).spend(1)
        Trial(trials, 0).set_best(answer.vector, problem.table.score(answer))
    trials.lead(answer.vector, problem.table.score(answer))
    result = advise(problem, answer, trials)
    if best_search:
        from optimizer_service.explain.prices import explain

        with problem.interruptible(monitor.search_is_late):
            result = explain(best_search, result, trials)
    if trials.options.bound:
        from optimizer_service.bound.report import prove

        result = dataclasses.replace(result, bound=prove(problem, monitor, result.vector))
    return result


def _fit_load_margins(problem: ReactiveProblem, trials: Trials, monitor: Monitor) -> None:
    """Near an optimum more generators saturate, so load errors move the voltages further."""
    trials.enter("finding the margins for load errors")
    with suppress(Stop, Interrupted), problem.interruptible(monitor.search_is_late):
        for _ in range(_MARGIN_ROUNDS):
            problem.widen_load_margins(_optimum_without_outages(problem, trials).vector, monitor)


def _run_auto(problem: ReactiveProblem, trials: Trials) -> "Search":
    """Returns the best trial's search."""
    from optimizer_service.auto.search import Search

    for trial in trials.in_turn():

        def publish(point: Point, trial: Trial = trial) -> None:
            trial.set_best(point.vector, problem.table.score(point))
            if trials.best == trial.number:
                trials.insecure_outages = _insecure_outages(problem, point)

        trial.spend(1)
        search = Search(problem, trial, Answer(problem, publish), problem.has_outages)
        search.run()
        if problem.resolved.corrective and problem.has_outages:
            search = _with_wider_cards(search)
        if trials.best == trial.number:
            best, trials.stop_detail = search, search.stop_detail
    return best


def _with_wider_cards(search: "Search") -> "Search":
    """Block coordinate descent: better cards for the outages that bind, then better settings."""
    from optimizer_service.auto.search import Search

    problem, trial, answer = search.problem, search.trial, search.answer
    options = trial.options
    for _ in range(_CARD_ROUNDS):
        best, active = answer.best, search.loop.active
        if trial.should_stop() or not (active and best.is_solved):
            break
        trial.enter("choosing corrective moves")
        if not problem.evaluations.widen_cards(best.vector, np.flatnonzero(active.binding)):
            break
        settings = dict(zip(problem.controls.names, best.vector.tolist(), strict=True))
        watched = tuple(problem.resolved.outages[n].name for n in np.flatnonzero(active.watched))
        trial.options = dataclasses.replace(options, start=WarmStart(settings, watched))
        search = Search(problem, trial, answer, with_outages=True)
        search.run()
        gain = float(best.objective - answer.best.objective)
        if answer.best is best or 0 <= gain < _NOTABLE_GAIN * abs(best.objective):
            break
    trial.options = options
    return search


def _optimum_without_outages(problem: ReactiveProblem, trials: Trials) -> Point:
    from optimizer_service.auto.search import Search

    trial = trials.aside()
    trial.options = dataclasses.replace(trial.options, parameters={}, max_evaluations=None)
    search = Search(problem, trial, Answer(problem), with_outages=False)
    return search.continuous_optimum(problem.point(problem.moves.present))


def _run_population(
    problem: ReactiveProblem, method: Method, trials: Trials, monitor: Monitor
) -> Point:
    """The best of the trials, of the start and of staying put."""

    def rounded(vector: Floats) -> tuple[Floats, Scores]:
        if (point := problem.checked(vector)) is None:
            return vector, Scores.worst(1)
        point = in_few_digits(problem, point)
        return point.vector, problem.table.score(point)

    try:
        with problem.interruptible(monitor.search_is_late):
            if problem.resolved.corrective:  # A method's batches use only the cards found so far.
                with suppress(Stop):
                    problem.checked(_optimum_without_outages(problem, trials).vector)
            run_in_lock_step(method, StudyCube(problem, trials), trials)
    except Interrupted:
        trials.should_stop()
    trials.enter("checking the answer")
    trials.restate(rounded)
    candidates = list(trials.leaders(_LEADING_TRIALS))
    if (start := start_vector(problem, trials.options.start)) is not None:
        candidates.append(start)
    best = staying(problem)
    if candidates:
        best = best_of(problem, np.array([best.vector, *candidates])) or best
        best = backtracked(problem, candidates[0], best)
    is_rounded = any(np.array_equal(best.vector, each) for each in candidates)
    return best if is_rounded else in_few_digits(problem, best)


def _insecure_outages(problem: ReactiveProblem, point: Point) -> int | None:
    if point.outages_pu is None:
        return None
    own = point.outages_pu[: len(problem.resolved.outages)]
    return int(np.count_nonzero(own > LIMIT_TOLERANCE_PU))
