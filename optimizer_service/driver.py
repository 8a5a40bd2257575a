"""Runs a method's trials in lock step, with one batch for all of them in each generation."""

import dataclasses
import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from optimizer_service.methods import METHODS
from optimizer_service.methods.base import Method
from optimizer_service.monitor import Monitor
from optimizer_service.problems.base import Problem
from optimizer_service.ranking import Scores
from varflow_api.arrays import Floats, Ints
from varflow_api.search import Progress, SearchOptions, SearchRecord, Statistics, StopReason, Trial

_HISTORY_COLUMNS = 250


@dataclass(frozen=True, eq=False)
class Found:
    point: Floats
    evaluations: int
    record: SearchRecord


class _Bests:
    """The best point of each trial so far."""

    def __init__(self, problem: Problem, trials: int) -> None:
        self.points = np.full((trials, problem.dimension), 0.5)
        self.scores = Scores.worst(trials)
        self._problem = problem
        self._leader = Progress()

    def update(self, points: Floats, scores: Scores, sizes: Ints) -> None:
        """Take a batch in which trial t has the next `sizes[t]` rows."""
        trial = np.repeat(np.arange(len(sizes)), sizes)
        rows = np.flatnonzero(scores.beats(self.scores[trial]))
        if not len(rows):
            return
        # Of several rows written to one place the last stays, so go from worst to best.
        rows = rows[scores[rows].order()[::-1]]
        self.points[trial[rows]] = points[rows]
        self.scores[trial[rows]] = scores[rows]
        if (best := self.scores.best()) in trial[rows]:
            self._leader = Progress(
                objective=float(self.scores.objective[best]),
                feasible=bool(self.scores.feasible[best]),
                best_vector=self._problem.settings(self.points[best]),
            )

    def progress(self, fraction: float, evaluations: int) -> Progress:
        return dataclasses.replace(self._leader, fraction=fraction, evaluations=evaluations)


def search(problem: Problem, options: SearchOptions, monitor: Monitor) -> Found:
    """Search with completed `options`. However soon it must stop, one generation is scored."""
    assert options.population is not None
    assert options.iterations is not None
    size = problem.dimension, options.population, options.iterations
    budget = options.population * options.iterations
    # A trial's stream depends on the seed and its number, not on how many trials there are.
    streams = np.random.default_rng(options.seed).spawn(options.trials)
    methods = [METHODS[options.method](options.parameters).start(*size, rng) for rng in streams]
    try:
        return _run(
            problem, methods, min(budget, options.max_evaluations or budget), options, monitor
        )
    finally:
        for method in methods:
            method.close()


def _run(
    problem: Problem, methods: list[Method], budget: int, options: SearchOptions, monitor: Monitor
) -> Found:
    bests, spent = _Bests(problem, len(methods)), np.zeros(len(methods), np.int64)
    history: list[Floats] = []
    marks: list[int] = []
    nothing, stop_reason = np.empty((0, problem.dimension)), None

    while stop_reason is None:
        room = (budget - spent).tolist()
        asked = [m.ask()[:left] if left else nothing for m, left in zip(methods, room, strict=True)]
        points, sizes = np.concatenate(asked), [len(part) for part in asked]
        scores = problem.score(points)
        bests.update(points, scores, np.array(sizes))
        spent += sizes
        spans = pairwise(accumulate(sizes, initial=0))
        for method, left, (begin, end) in zip(methods, room, spans, strict=True):
            if end - begin < left:
                method.tell(scores[begin:end])

        least = int(spent.min())
        stop_reason = StopReason.COMPLETED if least == budget else monitor.stop_reason()
        monitor.progress = bests.progress(least / budget, int(spent.sum()))
        if stop_reason or least * _HISTORY_COLUMNS >= budget * len(marks):
            history.append(np.where(bests.scores.feasible, bests.scores.objective, np.nan))
            marks.append(least)

    record = make_record(options, stop_reason, bests.scores, np.array(history).T, marks)
    return Found(bests.points[bests.scores.best()], int(spent.sum()), record)


def make_record(
    options: SearchOptions,
    stop_reason: StopReason,
    bests: Scores,
    history: Floats,
    marks: list[int],
) -> SearchRecord:
    """The record of a search whose trials ended at `bests`."""
    objective = np.where(np.isfinite(bests.objective), bests.objective, np.nan)
    held = objective[bests.feasible]
    if len(held):
        deviation = held.std(ddof=1) if len(held) > 1 else 0.0
        figures = map(float, (held.min(), held.mean(), held.max(), deviation))
        statistics = Statistics(len(held), *figures)
    else:
        statistics = Statistics(0, math.nan, math.nan, math.nan, math.nan)
    trials = tuple(map(Trial, objective.tolist(), bests.feasible.tolist()))
    return SearchRecord(options, stop_reason, trials, statistics, history, np.array(marks, float))
