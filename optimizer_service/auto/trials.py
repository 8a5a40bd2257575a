"""One trial's account of its budget, and running several trials in turn."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from optimizer_service.auto.method import Auto
from optimizer_service.driver import make_record
from optimizer_service.monitor import Monitor
from optimizer_service.ranking import Scores
from varflow_api.arrays import Floats
from varflow_api.search import Progress, SearchOptions, SearchRecord, StopReason

T = TypeVar("T")

_HISTORY_COLUMNS = 250


class Stop(Exception):
    """The trial must end with what it has."""


class Trial:
    def __init__(
        self, number: int, options: SearchOptions, rng: np.random.Generator, monitor: Monitor
    ) -> None:
        self.number, self.options, self.rng = number, options, rng
        self.effort = Auto(options.parameters).effort
        self.evaluations = 0
        self.history: dict[int, float] = {}
        """The best feasible objective, by evaluations spent."""
        self._monitor, self._earlier = monitor, monitor.progress
        self._leader, self._fraction = monitor.progress, 0.0

    @property
    def room(self) -> float:
        return (self.options.max_evaluations or math.inf) - self.evaluations

    def should_stop(self) -> bool:
        return self.room <= 0 or self._monitor.stop_reason() is not None

    def spend(self, evaluations: int) -> None:
        """Count evaluations about to be made, or raise `Stop`. The first is always allowed."""
        if self.evaluations and (evaluations > self.room or self.should_stop()):
            raise Stop
        self.evaluations += evaluations
        self.advance(0.0)

    def found(self, vector: Floats, objective: float, feasible: bool) -> None:
        self.history[self.evaluations] = objective if feasible else math.nan
        earlier = self._earlier
        to_beat = math.inf if earlier.objective is None else earlier.objective
        if (not feasible, objective) < (not earlier.feasible, to_beat):
            self._leader = Progress(objective=objective, feasible=feasible, best_vector=vector)
            self.advance(0.0)

    def advance(self, fraction: float) -> None:
        self._fraction, leader = max(self._fraction, fraction), self._leader
        self._monitor.progress = Progress(
            (self.number + self._fraction) / self.options.trials,
            self._earlier.evaluations + self.evaluations,
            leader.objective,
            leader.feasible,
            leader.best_vector,
        )


@dataclass(frozen=True, eq=False)
class Ending(Generic[T]):
    """What a trial found."""

    vector: Floats
    score: Scores
    notes: T


def run_trials(
    search: Callable[[Trial], Ending[T]], options: SearchOptions, monitor: Monitor
) -> tuple[Ending[T], SearchRecord, int]:
    """The best ending, the record and the evaluations. A stop leaves later trials unrun."""
    trials: list[Trial] = []
    endings: list[Ending[T]] = []
    scores, stop_reason = Scores.worst(options.trials), None
    for number, rng in enumerate(np.random.default_rng(options.seed).spawn(options.trials)):
        trials.append(trial := Trial(number, options, rng, monitor))
        endings.append(ending := search(trial))
        scores[[number]] = score = ending.score
        trial.found(ending.vector, float(score.objective[0]), bool(score.feasible[0]))
        if stop_reason := monitor.stop_reason():
            break
        trial.advance(1.0)

    marks = sorted({spent for trial in trials for spent in trial.history})
    marks = marks[:: -math.ceil(len(marks) / _HISTORY_COLUMNS)][::-1]
    history = np.full((options.trials, len(marks)), np.nan)
    for trial in trials:
        latest = np.searchsorted(list(trial.history), marks, side="right")
        history[trial.number] = np.array([np.nan, *trial.history.values()])[latest]
    record = make_record(options, stop_reason or StopReason.COMPLETED, scores, history, marks)
    return endings[scores.best()], record, sum(trial.evaluations for trial in trials)
