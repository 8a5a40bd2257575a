"""The trials of one search: their budgets, their best points, progress and the final record.

Every method reports here, whether its trials run in lock step or one after another.
"""

import copy
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from optimizer_service.monitor import Monitor
from optimizer_service.ranking import Scores
from varflow_api.search import (
    Progress,
    SearchOptions,
    SearchRecord,
    SearchStep,
    Statistics,
    StopReason,
    TrialResult,
)
from varflow_model.arrays import Floats, Ints

_log = logging.getLogger(__name__)
T = TypeVar("T")
_POLL_S = 0.05
HISTORY_COLUMNS = 250
_STOPPED_BY = {
    StopReason.TIME_LIMIT: "it reached its time limit",
    StopReason.CANCELLED: "it was cancelled",
}


class Stop(Exception):
    """The trial must end with what it has."""


class Trials:
    """Arrays have an entry for each trial."""

    def __init__(self, options: SearchOptions, monitor: Monitor) -> None:
        self.options, self._monitor, count = options, monitor, options.trials
        # A trial's stream depends on the seed and its number, not on how many trials there are.
        self.streams = np.random.default_rng(options.seed).spawn(count)
        self.evaluations = np.zeros(count, np.int64)
        self.scores = Scores.worst(count)
        self.stop_reason: StopReason | None = None
        """Why the search was cut short, if it was."""
        self.out_of_evaluations = False
        """A trial was stopped by its budget before its method had finished."""
        self.stop_detail = "it used its evaluations"
        """Why the method ended, if it was not cut short."""
        self.repaired = False
        self.steps: list[SearchStep] = []
        self.phase = ""
        self.insecure_outages: int | None = None
        self._vectors: dict[int, Floats] = {}
        self._history: list[dict[int, float]] = [{} for _ in range(count)]
        self._checkpoints: set[int] = set()
        self._leader, self._leading_score = Progress(), Scores.worst(1)

    @property
    def best(self) -> int:
        """The number of the best trial."""
        return self.scores.best()

    def leaders(self, count: int) -> Floats:
        """The best settings of up to `count` trials, best first."""
        begun = [n for n in self.scores.order().tolist() if self.evaluations[n]]
        return np.array([self._vectors[n] for n in begun[:count]])

    def in_turn(self) -> Iterator["Trial"]:
        """Each trial that there is time for, and always the first."""
        for number in range(self.options.trials):
            if number and self.should_stop():
                return
            yield (trial := Trial(self, number))
            if not self.stop_reason:
                trial.advance(1.0)

    def should_stop(self) -> bool:
        """Whether the job has been cancelled, or has run out of time."""
        self.stop_reason = self.stop_reason or self._monitor.stop_reason()
        return self.stop_reason is not None

    def in_a_hurry(self) -> bool:
        """Whether, once the search is over, the result must be made at once."""
        return self._monitor.plan_is_late()

    def enter(self, phase: str) -> None:
        self.phase = phase
        self.report(self._monitor.progress.fraction)

    def set_best(self, numbers: Ints, vectors: Floats, scores: Scores) -> None:
        self.scores[numbers] = scores
        self._vectors |= zip(numbers.tolist(), vectors, strict=True)
        self.lead(self._vectors[self.best], self.scores[[self.best]])

    def lead(self, vector: Floats, score: Scores) -> None:
        """Make a point the best of the progress, unless that would go backwards."""
        if np.isfinite(score.objective[0]) and not self._leading_score.beats(score)[0]:
            self._leading_score = score
            self._leader = Progress(
                0.0, 0, float(score.objective[0]), bool(score.feasible[0]), vector
            )

    def aside(self, shares_budget: bool = False) -> "Trial":
        """A trial for a further search, which stops in time but leaves no trace in the record.

        If it shares the budget, its evaluations count as those of the first trial.
        """
        monitor = copy.copy(self._monitor)
        monitor.listener = None
        options = dataclasses.replace(self.options, trials=1, start=None, verbose=False)
        trials = Trials(options, monitor)
        if shares_budget:
            trials.evaluations = self.evaluations[:1]
        return Trial(trials, 0)

    def restate(self, final: Callable[[Floats], tuple[Floats, Scores]]) -> None:
        """Replace each trial's best with the form in which it is reported."""
        for number in np.flatnonzero(self.evaluations)[:, None]:
            vector, score = final(self._vectors[number[0]])
            self.set_best(number, vector[None], score)
            self.checkpoint(number, max(self._history[number[0]]))
        self.report(self._monitor.progress.fraction)

    def checkpoint(self, numbers: Ints, evaluations: int) -> None:
        """Add these trials' best objectives to the convergence history."""
        scores = self.scores[numbers]
        objectives = np.where(scores.feasible, scores.objective, np.nan).tolist()
        for number, objective in zip(numbers.tolist(), objectives, strict=True):
            self._history[number][evaluations] = objective
        self._checkpoints.add(evaluations)

    def report(self, fraction: float) -> None:
        leader, spent = self._leader, int(self.evaluations.sum())
        best = leader.objective, leader.feasible, leader.best_vector
        self._monitor.report(Progress(fraction, spent, *best, self.phase, self.insecure_outages))

    def record(self) -> SearchRecord:
        """It leaves out the trials that a stop left unstarted."""
        scores = self.scores[: np.count_nonzero(self.evaluations)]
        objective = np.where(np.isfinite(scores.objective), scores.objective, np.nan)
        columns = sorted(self._checkpoints)
        columns = columns[:: -math.ceil(len(columns) / (HISTORY_COLUMNS + 1))][::-1]
        history = np.full((len(scores), len(columns)), np.nan)
        for row, known in zip(history, self._history, strict=False):
            latest = np.searchsorted(list(known), columns, side="right")
            row[:] = np.array([np.nan, *known.values()])[latest]
        return SearchRecord(
            options=dataclasses.replace(self.options, start=None),
            stop_reason=self.stop_reason or StopReason.COMPLETED,
            trials=tuple(map(TrialResult, objective.tolist(), scores.feasible.tolist())),
            statistics=_statistics(objective[scores.feasible]),
            history=history,
            history_evaluations=np.array(columns, np.float64),
            cut_short=self.stop_reason is not None or self.out_of_evaluations,
            stop_detail=self._why_it_stopped(),
            repaired=self.repaired,
            steps=tuple(self.steps),
        )

    def _why_it_stopped(self) -> str:
        if self.stop_reason:
            return _STOPPED_BY[self.stop_reason]
        return "it reached its cap on evaluations" if self.out_of_evaluations else self.stop_detail


class Trial:
    """One of the trials, for a method that runs them one after another."""

    def __init__(self, trials: Trials, number: int) -> None:
        self._trials, self.number = trials, number
        self.options, self.rng = trials.options, trials.streams[number]
        self._fraction = 0.0

    @property
    def evaluations(self) -> int:
        return int(self._trials.evaluations[self.number])

    @property
    def room(self) -> float:
        """The evaluations that it may still make."""
        return (self.options.max_evaluations or math.inf) - self.evaluations

    def should_stop(self) -> bool:
        return self._trials.should_stop() or self.room <= 0

    def spend(self, evaluations: int) -> None:
        """Count evaluations about to be made, or raise `Stop`. The first is always allowed."""
        if self.evaluations and (self.should_stop() or evaluations > self.room):
            self._trials.out_of_evaluations |= self._trials.stop_reason is None
            raise Stop
        self._trials.evaluations[self.number] += evaluations
        self.advance(0.0)

    def set_best(self, vector: Floats, score: Scores) -> None:
        numbers = np.array([self.number])
        self._trials.set_best(numbers, vector[None], score)
        self._trials.checkpoint(numbers, self.evaluations)
        self.advance(0.0)

    def has_time_for_at_most(self, sweeps: float) -> bool:
        monitor = self._trials._monitor
        return monitor.search_s_left < sweeps * monitor.check_s

    def unless_stopped(self, work: Callable[[], T]) -> T:
        """The result of work that cannot be interrupted. A stop leaves it to end by itself."""
        pool = ThreadPoolExecutor(1, "solver")
        future = pool.submit(work)
        pool.shutdown(wait=False)
        while not wait([future], _POLL_S).done:
            self.spend(0)
        return future.result()

    def checks_are_late(self) -> bool:
        return self._trials._monitor.checks_are_late()

    def log(self, step: SearchStep) -> None:
        _log.info("search step", extra=vars(step))
        self._trials.steps.append(step)

    def enter(self, phase: str) -> None:
        self._trials.enter(phase)

    def advance(self, fraction: float) -> None:
        self._fraction = max(self._fraction, fraction)
        self._trials.report((self.number + self._fraction) / self.options.trials)


def _statistics(objectives: Floats) -> Statistics:
    if not len(objectives):
        return Statistics(0, math.nan, math.nan, math.nan, math.nan)
    deviation = objectives.std(ddof=1) if len(objectives) > 1 else 0.0
    figures = map(float, (objectives.min(), objectives.mean(), objectives.max(), deviation))
    return Statistics(len(objectives), *figures)
