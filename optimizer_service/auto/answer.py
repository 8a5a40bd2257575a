"""The best settings so far that have been checked in full, which a trial can give at any time."""

from collections.abc import Sequence

import numpy as np

from optimizer_service.advice.choice import Ranking, best_harmless
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.ranking import Scores
from optimizer_service.trials import Trial
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_WORTHWHILE = 2e-5
"""Moves that mend nothing must gain this share of the objective."""


class Answer:
    def __init__(self, problem: ReactiveProblem, trial: Trial) -> None:
        self._problem, self._trial, moves = problem, trial, problem.moves
        self._stay = moves.present if problem.baseline.applies else moves.idle
        trial.spend(0 if trial.evaluations else 1)
        with problem.interruptible(lambda: False):
            self._staying = Ranking(problem, self._stay[None]).checked(0)
        self._keep(self._stay, self._staying)

    def offer(self, vectors: Sequence[Floats]) -> None:
        """Each is swept only if it could be the best."""
        ranking = Ranking(self._problem, np.array([self.best, *vectors]))
        if row := ranking.best():
            self._keep(ranking.vectors[row], ranking.checked(row))

    def mends_more(self, vector: Floats) -> bool:
        """Whether it beats the best in the base case's limits, and so whatever its outages do."""
        violation = Ranking(self._problem, vector[None]).scores.violation[0]
        return bool(violation < np.floor(self._score.violation[0]))

    def finish(self, unchecked: Sequence[Floats]) -> None:
        """Take in what a stop left unchecked, as far as time allows."""
        with self._problem.interruptible(lambda: False):
            best, score = best_harmless(self._problem, np.array([*unchecked, self.best]))
        staying, same_limits = self._staying, score.violation == self._staying.violation
        slight = staying.objective - score.objective < _WORTHWHILE * abs(staying.objective)
        self._keep(*((self._stay, staying) if same_limits and slight else (best, score)))

    def _keep(self, vector: Floats, score: Scores) -> None:
        self.best, self._score, problem = vector, score, self._problem
        if problem.resolved.outages and (sweep := problem.sweeps.kept(vector)):
            self._trial.note_insecure(int(np.count_nonzero(sweep.worst_pu > LIMIT_TOLERANCE_PU)))
        self._trial.set_best(vector, score)
