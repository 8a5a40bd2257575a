"""One period of a schedule, as a snapshot whose stepped devices are told where to be."""

import copy
from typing import NamedTuple

import numpy as np

from optimizer_service.auto.search import Search
from optimizer_service.monitor import Monitor
from optimizer_service.nlp.nlp import NlpSolution
from optimizer_service.problem.choice import Answer, best_of
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.trials import Trial, Trials
from varflow_api.search import SearchOptions
from varflow_api.solution import Violation
from varflow_model.arrays import Floats

_UNSOLVED = 1e9
_LISTED_VIOLATIONS = 3
_VARIABLES_KEPT = 1_500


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
        self._search = search = Search(problem, self.trial, Answer(problem), problem.has_outages)
        self._optimum = search.continuous_optimum(search.loop.check(problem.present))
        assert search.step
        self._step, self._targets = search.step, search.loop.targets
        self._bounds = self._step.lower, self._step.upper
        self._last: NlpSolution | None = search.root
        self.free = self._optimum.vector
        self._known: dict[bytes, PeriodSolution] = {}
        self._rest()

    def estimate(self, settings: Floats) -> PeriodSolution:
        if (key := settings.tobytes()) not in self._known:
            lower, upper = np.where(np.isnan(settings), self._bounds, settings)
            point = self._step.solve(lower, upper, self._last or self._search.root or self.free)
            solved = point.merit < np.inf
            self._last = point if solved else None
            self._known[key] = PeriodSolution(
                point.merit if solved else _UNSOLVED, point.slope * solved, point.vector
            )
            self._rest()
        return self._known[key]

    def check(self, settings: Floats, thorough: bool) -> Checked:
        """The better of the optimum of the other controls, and of leaving those as they are."""
        problem, moves = self._problem, self._problem.moves
        found = moves.nearest(self.estimate(settings).vector)
        if thorough:
            found = self._optimum_at(settings, np.where(np.isnan(settings), found, settings))
        vectors = np.where(np.isnan(settings), [moves.present, found], settings)
        if (point := best_of(problem, vectors)) is None:
            return Checked(vectors[0], np.inf, np.inf, not moves.count(vectors[0]))
        score, table = problem.table.score(point), problem.table
        harmless = not table.applies or (point.is_solved and not table.harm(point).any())
        return Checked(point.vector, score.violation[0], score.objective[0], harmless)

    def violations(self, vector: Floats) -> tuple[Violation, ...]:
        return self._problem.solution(self._problem.point(vector)).violations[:_LISTED_VIOLATIONS]

    def _optimum_at(self, settings: Floats, start: Floats) -> Floats:
        search, step = self._search, self._step
        step.confine(np.where(np.isnan(settings), self._bounds, settings))
        step.solution = self._last
        point = search.with_positions(search.relaxed(self._problem.point(start)))
        search.loop.targets = self._targets
        step.confine(self._bounds)
        step.linearise(search.loop.check(self._optimum), self._targets)
        self._rest()
        return point.vector

    def _rest(self) -> None:
        """A large grid's solvers take too much memory to keep one for each period."""
        if len(self._step.nlp.program.start) > _VARIABLES_KEPT:
            self._step.nlp.release()
