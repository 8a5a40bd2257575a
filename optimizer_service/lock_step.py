"""Running a population method: all its trials share one batch in each generation.

A method sees only points of the unit cube and their scores. A cube says what those stand for.
"""

import dataclasses
from copy import deepcopy
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from optimizer_service.dispatch.problem import DispatchProblem
from optimizer_service.population.base import Method
from optimizer_service.problem.choice import Answer
from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.problem.targets import Targets
from optimizer_service.ranking import Scores
from optimizer_service.trials import HISTORY_COLUMNS, Stop, Trials
from varflow_model.arrays import Floats, Ints

# Shares of the budget. Most searches are within all limits well before the first.
_ASK_THE_NLP_AT, _RELAX_THE_REST_AT = 0.1, 0.5
_RESERVE_WEIGHT = 1e-3
"""For a reserve that gives way. Even in a stiff grid, 1 p.u. of Q moves a voltage by more."""


class Generation(NamedTuple):
    vectors: Floats
    scores: Scores
    """By which the best is kept."""
    guidance: Scores
    """What the method is told."""


class DispatchCube:
    def __init__(self, problem: DispatchProblem) -> None:
        self._problem, self.dimension, self.settings = problem, problem.dimension, problem.settings

    def evaluate(self, points: Floats, spent: float) -> Generation:
        scores = self._problem.score(points)
        return Generation(self.settings(points), scores, scores)


class StudyCube:
    """A method is guided by the summed excess beyond its targets, which are relaxed twice.

    First the NLP says which violations no settings can correct. It knows nothing of a cap on moves
    or of outages, so with those, whatever the best trial still violates is later relaxed too.
    """

    def __init__(self, problem: ReactiveProblem, trials: Trials) -> None:
        self._problem, self._trials, self.dimension = problem, trials, problem.dimension
        self._targets = Targets(problem.table, problem.scale)
        beyond_the_nlp = problem.moves.limited or problem.has_outages
        self._stages = [_ASK_THE_NLP_AT, _RELAX_THE_REST_AT][: 1 + beyond_the_nlp]
        self._has_met_targets = not self._targets.pending.any()
        trials.repaired = trials.options.repair and bool(
            len(problem.saturable) and problem.moves.movable[problem.setpoints].any()
        )

    def settings(self, points: Floats) -> Floats:
        """On their steps, and within the limits on moves."""
        moves = self._problem.moves
        return moves.allowed(moves.lower + points * (moves.upper - moves.lower))

    def evaluate(self, points: Floats, spent: float) -> Generation:
        """`spent` is the share of the budget that has gone."""
        problem, vectors = self._problem, self.settings(points)
        if self._stages and spent >= self._stages[0] and not self._has_met_targets:
            self._relax(self._stages.pop(0))
        size = problem.rows_per_call
        parts = [self._evaluate(vectors[i : i + size]) for i in range(0, len(vectors), size)]
        whole = parts[0]
        for part in parts[1:]:
            vectors = np.vstack([whole.vectors, part.vectors])
            whole = Generation(
                vectors, whole.scores.joined(part.scores), whole.guidance.joined(part.guidance)
            )
        self._has_met_targets |= not whole.guidance.violation.all()
        return whole

    def _evaluate(self, vectors: Floats) -> Generation:
        problem = self._problem
        if self._trials.repaired:
            vectors = self._repaired(vectors)
        points = problem.points(vectors, every_outage=bool(problem.resolved.outages))
        scores = problem.table.score(points)
        weights = np.where(self._targets.giving_way, _RESERVE_WEIGHT, 1.0)
        missed = (self._targets.missed(points) * weights).sum(axis=1)
        missed = np.where(points.objective < np.inf, missed, np.inf)
        return Generation(vectors, scores, Scores(missed, points.objective, points.feasible.copy()))

    def _repaired(self, vectors: Floats) -> Floats:
        """Solve with Q limits on, and take the voltages reached as the set-points.

        Random set-points nearly always ask some generator for more than it has.
        """
        problem, moves = self._problem, self._problem.moves
        details = problem.evaluations.batch(vectors, ["vm_pu"], q_limits=True).details
        assert details is not None
        may_change = (vectors != moves.present) | (not moves.limited)
        return np.where(may_change, moves.nearest(problem.reached(vectors, details.vm_pu)), vectors)

    def _relax(self, stage: float) -> None:
        problem, targets = self._problem, self._targets
        if stage == _ASK_THE_NLP_AT:
            from optimizer_service.auto.search import Search  # It loads CasADi.

            trial = self._trials.aside()
            trial.options = dataclasses.replace(trial.options, parameters={}, max_evaluations=None)
            search = Search(problem, trial, Answer(problem), with_outages=False)
            try:
                optimum = search.continuous_optimum(problem.point(problem.moves.present))
            except Stop:
                return
            self._targets = targets.relaxing(search.loop.targets.aim > targets.aim, optimum)
        else:
            best: Point = problem.points(self._trials.leaders(1), every_outage=problem.has_outages)
            self._targets = targets.relaxing(targets.missed(best[0]) > 0, best[0])


def run_in_lock_step(prototype: Method, cube: DispatchCube | StudyCube, trials: Trials) -> None:
    options = trials.options
    assert options.population is not None
    assert options.iterations is not None
    size = cube.dimension, options.population, options.iterations
    budget = options.population * options.iterations
    methods = [deepcopy(prototype).start(*size, rng) for rng in trials.streams]
    try:
        _run_generations(cube, trials, methods, min(budget, options.max_evaluations or budget))
    finally:
        for method in methods:
            method.close()


def _run_generations(
    cube: DispatchCube | StudyCube, trials: Trials, methods: list[Method], budget: int
) -> None:
    everyone, nothing = np.arange(len(methods)), np.empty((0, cube.dimension))
    centres = cube.settings(np.full((len(methods), cube.dimension), 0.5))
    trials.set_best(everyone, centres, Scores.worst(len(methods)))
    checkpoints, least, ended = 0, 0, False
    room = np.full(len(methods), budget)
    while not ended:
        asked = [m.ask()[:left] if left else nothing for m, left in zip(methods, room, strict=True)]
        sizes = [len(part) for part in asked]
        generation = cube.evaluate(np.concatenate(asked), least / budget)
        _keep_improvements(trials, generation, np.repeat(everyone, sizes))
        trials.evaluations += sizes
        room -= sizes
        for number, (begin, end) in enumerate(pairwise(accumulate(sizes, initial=0))):
            if room[number]:
                methods[number].tell(generation.guidance[begin:end])
                room[number] *= len(methods[number].ask()) > 0

        least = budget - int(room.max())
        ended = least == budget or trials.should_stop()
        trials.report(least / budget)
        if ended or least * HISTORY_COLUMNS >= budget * checkpoints:
            trials.checkpoint(everyone, least)
            checkpoints += 1
    if trials.evaluations.max() < budget:
        trials.stop_detail = "the method ended before it had used its evaluations"


def _keep_improvements(trials: Trials, generation: Generation, owners: Ints) -> None:
    scores = generation.scores
    better = np.flatnonzero(scores.beats(trials.scores[owners]))
    if len(better):
        better = better[scores[better].order()]
        numbers, firsts = np.unique(owners[better], return_index=True)
        trials.set_best(numbers, generation.vectors[better[firsts]], scores[better[firsts]])
