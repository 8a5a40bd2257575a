"""One period of a schedule, as a snapshot whose stepped devices are told where to be."""

import copy
from typing import NamedTuple

import numpy as np

from optimizer_service.advice.choice import Ranking
from optimizer_service.auto.answer import Answer
from optimizer_service.auto.findings import Findings
from optimizer_service.auto.nlp_search import NlpSearch
from optimizer_service.auto.security import SecureSearch
from optimizer_service.monitor import Monitor
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial, Trials
from varflow_api.search import SearchOptions
from varflow_api.solution import Violation
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_UNSOLVED = 1e9
_LISTED_VIOLATIONS = 3


class PeriodSolution(NamedTuple):
    """The NLP solution for given settings of the stepped devices."""

    merit: float
    slope: Floats
    vector: Floats


class Checked(NamedTuple):
    vector: Floats
    violation: float
    objective: float
    harmless: bool


class PeriodSearch:
    """Settings are control vectors, with NaN for each control that is left free."""

    def __init__(self, problem: ReactiveProblem, options: SearchOptions, monitor: Monitor) -> None:
        monitor = copy.copy(monitor)  # Its progress and its times are not the whole job's.
        problem.begin(monitor)
        self._problem, self.trial = problem, Trial(Trials(options, monitor), 0)
        answer = Answer(problem, self.trial)
        self._nlp = NlpSearch(problem, self.trial, Findings(problem))
        self._nlp.begin(None)
        self._secure = None
        if problem.resolved.outages and not problem.resolved.study.objective.penalty:
            self._secure = SecureSearch(problem, self.trial, answer, uses_nlp=True)
            self._secure.constrain(self._nlp)
        self.free = self._nlp.free.vector
        self._known: dict[bytes, PeriodSolution] = {}
        self._nlp.rest()

    def estimate(self, settings: Floats) -> PeriodSolution:
        if (key := settings.tobytes()) not in self._known:
            point = self._nlp.solve_at(settings)
            solved = point.merit < np.inf
            self._known[key] = PeriodSolution(
                point.merit if solved else _UNSOLVED, point.slope * solved, point.vector
            )
            self._nlp.rest()
        return self._known[key]

    def check(self, settings: Floats, thorough: bool) -> Checked:
        """The better of the optimum of the other controls, and of leaving those as they are."""
        problem, moves = self._problem, self._problem.moves
        if thorough:
            self._nlp.settle_at(settings)
            found = self._secure.confirm(self._nlp) if self._secure else self._nlp.best
            self._nlp.rest()
        else:
            found = moves.roundings(moves.nearest(self.estimate(settings).vector))[-1]
        ranking = Ranking(problem, np.where(np.isnan(settings), [moves.present, found], settings))
        score = ranking.checked(row := ranking.best())
        harmless = ranking.harm[row] <= LIMIT_TOLERANCE_PU and (
            score.violation[0] < np.inf or not problem.baseline.applies
        )
        return Checked(ranking.vectors[row], score.violation[0], score.objective[0], bool(harmless))

    def violations(self, vector: Floats) -> tuple[Violation, ...]:
        solution = self._problem.with_outages(self._problem.base_case.solve(vector), vector)
        return solution.violations[:_LISTED_VIOLATIONS]

    def close(self) -> None:
        self._nlp.close()
