"""The driver: it runs any method's trials on any problem, and makes the result."""

import dataclasses
from copy import deepcopy
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from optimizer_service.advice.result import advise
from optimizer_service.methods.base import Method
from optimizer_service.methods.parameters import Tunable
from optimizer_service.monitor import Monitor
from optimizer_service.problems.base import Problem
from optimizer_service.problems.dispatch import DispatchProblem
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.problems.start import is_unchanged
from optimizer_service.ranking import Scores
from optimizer_service.targets import Targets
from optimizer_service.trials import HISTORY_COLUMNS, Trial, Trials
from varflow_api.dispatch import DispatchResult
from varflow_api.search import Result, SearchOptions
from varflow_model.arrays import Floats, Ints
from varflow_model.errors import InputError
from varflow_runtime.interruption import Interrupted


def check_fit(problem: Problem, options: SearchOptions) -> None:
    for name in ("start", "bound") if isinstance(problem, DispatchProblem) else ():
        if getattr(options, name):
            raise InputError(name, "is only for a study")


def search(
    problem: Problem, method: Tunable, options: SearchOptions, monitor: Monitor
) -> Result | DispatchResult:
    """Search with completed `options`. However soon it must stop, one point is evaluated."""
    trials = Trials(options, monitor)
    run = partial(_run_in_lock_step, method) if isinstance(method, Method) else _run_in_turn
    result: Result | DispatchResult
    if isinstance(problem, ReactiveProblem):
        trials.enter("solving the grid as it is")
        problem.begin(monitor)
        trials.insecure_outages = problem.baseline.insecure_outages
        trials.enter("")
        if not is_unchanged(problem, options.start):
            try:
                with problem.interruptible(monitor.search_is_late):
                    run(problem, trials)
            except Interrupted:
                trials.should_stop()
        result = advise(problem, trials)
    else:
        assert isinstance(problem, DispatchProblem)
        run(problem, trials)
        result = problem.result(
            trials.leaders(1)[0], trials.record(), int(trials.evaluations.sum())
        )
    if findings := trials.findings.get(trials.best):
        result = findings(result)
    if options.bound and isinstance(problem, ReactiveProblem) and isinstance(result, Result):
        from optimizer_service.bound.report import prove  # Clarabel loads only if it is needed.

        result = dataclasses.replace(result, bound=prove(problem, monitor, result.vector))
    return dataclasses.replace(result, seconds=monitor.seconds)


def _run_in_turn(problem: Problem, trials: Trials) -> None:
    from optimizer_service.auto.run import run_trial  # Only now, since CasADi is slow to load.

    for number in range(trials.options.trials):
        if number and trials.should_stop():
            return
        trial = Trial(trials, number)
        if findings := run_trial(problem, trial):
            trials.findings[number] = findings
        if not trials.stop_reason:
            trial.advance(1.0)


def _run_in_lock_step(prototype: Method, problem: Problem, trials: Trials) -> None:
    """Population methods share one batch for all their trials in each generation."""
    options = trials.options
    assert options.population is not None
    assert options.iterations is not None
    size = problem.dimension, options.population, options.iterations
    budget = options.population * options.iterations
    methods = [deepcopy(prototype).start(*size, rng) for rng in trials.streams]
    try:
        _run_generations(problem, trials, methods, min(budget, options.max_evaluations or budget))
    finally:
        for method in methods:
            method.close()


def _run_generations(problem: Problem, trials: Trials, methods: list[Method], budget: int) -> None:
    everyone, nothing = np.arange(len(methods)), np.empty((0, problem.dimension))
    centres = problem.settings(np.full((len(methods), problem.dimension), 0.5))
    trials.set_best(everyone, centres, Scores.worst(len(methods)))
    targets, checkpoints, least, ended = Targets(problem, trials), 0, 0, False
    room = np.full(len(methods), budget)
    while not ended:
        problem = targets.at(least / budget)
        asked = [m.ask()[:left] if left else nothing for m, left in zip(methods, room, strict=True)]
        points, sizes = np.concatenate(asked), [len(part) for part in asked]
        scores = problem.score(points)
        _keep_improvements(problem, trials, points, scores, np.repeat(everyone, sizes))
        trials.evaluations += sizes
        room -= sizes
        for number, (begin, end) in enumerate(pairwise(accumulate(sizes, initial=0))):
            if room[number]:
                methods[number].tell(scores[begin:end])
                room[number] *= len(methods[number].ask()) > 0

        least = budget - int(room.max())
        ended = least == budget or trials.should_stop()
        trials.report(least / budget)
        if ended or least * HISTORY_COLUMNS >= budget * checkpoints:
            trials.checkpoint(everyone, least)
            checkpoints += 1


def _keep_improvements(
    problem: Problem, trials: Trials, points: Floats, scores: Scores, owners: Ints
) -> None:
    better = np.flatnonzero(scores.beats(trials.scores[owners]))
    if len(better):
        better = better[scores[better].order()]
        numbers, firsts = np.unique(owners[better], return_index=True)
        trials.set_best(numbers, problem.settings(points[better[firsts]]), scores[better[firsts]])
