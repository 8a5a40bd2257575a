"""One period of a schedule, as a snapshot whose devices are told where to be.

Settings are by matched control, with NaN for each control that is left free.
"""

import copy
import dataclasses
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from optimizer_service.auto.search import Search
from optimizer_service.monitor import Monitor
from optimizer_service.nlp.nlp import NlpSolution
from optimizer_service.problem.choice import Answer, best_of
from optimizer_service.problem.points import Point
from optimizer_service.schedule.problem import ScheduleProblem
from optimizer_service.trials import Stop, Trial
from varflow_api.search import WarmStart
from varflow_api.solution import Solution
from varflow_model.arrays import Floats
from varflow_model.positions import SAME_SETTING

_UNSOLVED = 1e9
_LIMITS_FIRST = 1e3
"""In p.u. of the objective, for each unit by which a period's score of violations changes."""
_HARM_PER_PU = 100.0
"""Among settings that all do harm, this leads to those that do less."""
_VARIABLES_KEPT = 1_500
_MOST_NODES = 12


class Checked(NamedTuple):
    """A period solved in every state. The vector is by the period's own controls."""

    vector: Floats
    cost: float
    no_worse: bool
    solution: Solution


class Estimate(NamedTuple):
    """The NLP's solution for given settings of the devices."""

    merit: float
    slope: Floats
    settings: Floats


class PeriodSearch:
    """`optimum` has the period's best settings if the other periods did not matter."""

    def __init__(
        self, schedule: ScheduleProblem, number: int, trial: Trial, monitor: Monitor
    ) -> None:
        self.problem = problem = schedule.period(number)
        self._trial, self._columns = trial, schedule.matched.columns[number]
        self._dimension = schedule.dimension
        problem.begin(copy.copy(monitor))  # Its times are not the whole job's.
        if problem.outages_unchecked:
            raise Stop
        violation = problem.table.score(problem.present).violation
        self._violation_now = np.nan_to_num(violation, posinf=0.0)
        self.optimum = self.matched(problem.moves.present)

    def matched(self, vector: Floats, absent: float = np.nan) -> Floats:
        settings = np.full(self._dimension, absent)
        settings[self._columns] = vector
        return settings

    def own(self, settings: Floats) -> Floats:
        """By the period's own controls, with each that is left free at its present setting."""
        vector = settings[..., self._columns]
        return np.where(np.isnan(vector), self.problem.moves.present, vector)

    def cost(self, points: Point) -> Floats:
        """The score as one number, so that the periods can be added up. Moves are not priced."""
        table = self.problem.table
        score, harm = table.score(points), np.atleast_2d(table.harm(points)).sum(axis=1)
        change = np.nan_to_num(score.violation - self._violation_now)
        limits = np.sign(change) * np.log1p(abs(change)) + _HARM_PER_PU * harm
        objective = score.objective - self.problem.moves.price(points.vector)
        cost = objective + _LIMITS_FIRST * self.problem.scale * limits
        return np.where(np.isfinite(score.violation), cost, _UNSOLVED)

    def check(self, settings: Floats, previous: Floats, thorough: bool = True) -> Checked:
        """`previous` has the settings of the period before."""
        return self._as_checked(self.problem.checked(self.own(settings)))

    def _as_checked(self, point: Point | None) -> Checked:
        if point is None:
            raise Stop
        problem, table = self.problem, self.problem.table
        no_worse = not problem.moves.count(point.vector) or (
            table.applies and point.is_solved and not table.harm(point).any()
        )
        return Checked(point.vector, self.cost(point)[0], no_worse, problem.solution(point))


class ExactPeriod(PeriodSearch):
    """Every control that can move is a device's, so a power flow gives the cost of any settings."""

    def __init__(
        self, schedule: ScheduleProblem, number: int, trial: Trial, monitor: Monitor
    ) -> None:
        super().__init__(schedule, number, trial, monitor)
        self._known: dict[bytes, float] = {}

    def search(self, earlier: "ExactPeriod") -> None:
        """By the MILP step, from another period's moves, which also keeps the moves alike."""
        moved = earlier.optimum != earlier.matched(earlier.problem.moves.present)
        start = self.own(np.where(moved, earlier.optimum, np.nan)).tolist()
        problem, trial = self.problem, self._trial
        settings = dict(zip(problem.controls.names, start, strict=True))
        trial.options = dataclasses.replace(trial.options, start=WarmStart(settings, ()))
        search = Search(problem, trial, Answer(problem), problem.has_outages)
        if (origin := search.origin()).is_solved:
            search.few_moves(origin, problem.moves.cap)
        self.optimum = self.matched(search.answer.best.vector)

    def costs(self, settings: Floats, like: Floats) -> Floats:
        """Of rows of settings, if each outage were as it is at the settings `like`."""
        self._trial.spend(len(settings))
        points = self.problem.points(self.own(settings))
        if self.problem.has_outages and (outages_pu := self._checked(like).outages_pu) is not None:
            points = dataclasses.replace(points, outages_pu=np.tile(outages_pu, (len(settings), 1)))
        return self.cost(points)

    def exact_cost(self, settings: Floats) -> float:
        if (key := self.own(settings).tobytes()) not in self._known:
            self._known[key] = self.cost(self._checked(settings))[0]
        return self._known[key]

    def _checked(self, settings: Floats) -> Point:
        self._trial.spend(0)
        if (point := self.problem.checked(self.own(settings))) is None:
            raise Stop
        return point


class NlpPeriod(PeriodSearch):
    """For any settings of the devices, an NLP finds those of the free controls."""

    def __init__(
        self, schedule: ScheduleProblem, number: int, trial: Trial, monitor: Monitor
    ) -> None:
        super().__init__(schedule, number, trial, monitor)
        problem = self.problem
        self._search = search = Search(problem, self._trial, Answer(problem), problem.has_outages)
        self._continuous = search.continuous_optimum(search.loop.check(problem.present))
        assert search.step
        self._step, self._targets = search.step, search.loop.targets
        self._bounds = self._step.lower, self._step.upper
        self._last: NlpSolution | None = search.root
        self.optimum = self.matched(self._continuous.vector)
        self._known: dict[bytes, Estimate] = {}
        self._rest()

    def estimate(self, settings: Floats) -> Estimate:
        return self._estimate(self._holding(settings))

    def check(self, settings: Floats, previous: Floats, thorough: bool = True) -> Checked:
        """The better of the optimum of the free controls, and of leaving those as they are."""
        vectors, held = [self.own(settings)], self._holding(settings)
        optimum = self._optimum_within(held, thorough)
        nodes = self._dive(held, optimum, previous[self._columns], thorough)
        for vector in islice(nodes, _MOST_NODES):
            vectors.append(vector)
            if self._keeps_limits(vector, optimum):
                break
        return self._as_checked(best_of(self.problem, np.array(vectors)))

    def _holding(self, settings: Floats) -> Floats:
        """A row of lower and a row of upper bounds, which are NaN where the control's own apply."""
        return np.tile(settings[self._columns], (2, 1))

    def _estimate(self, held: Floats) -> Estimate:
        if (key := held.tobytes()) not in self._known:
            lower, upper = np.where(np.isnan(held), self._bounds, held)
            near = self._last or self._search.root or self._continuous.vector
            found = self._step.solve(lower, upper, near)
            solved = found.merit < np.inf
            self._last = found if solved else None
            merit, slope = (found.merit, found.slope) if solved else (_UNSOLVED, 0 * lower)
            self._known[key] = Estimate(merit, self.matched(slope, 0.0), self.matched(found.vector))
            self._rest()
        return self._known[key]

    def _dive(
        self, held: Floats, found: Floats, before: Floats, thorough: bool
    ) -> Iterator[Floats]:
        """Vectors near `found` that keep `min_change`, by depth-first branch and bound.

        The free controls whose change from `before` is too small all stay there, all fall by at
        least `min_change`, or all rise by it. They go one way because the differences between
        neighbours' set-points decide their reactive outputs, which are often at a limit.
        """
        moves, change = self.problem.moves, found - before
        is_free = np.isnan(held).all(axis=0)
        too_small = is_free & (change != 0) & (abs(change) < moves.min_change - SAME_SETTING)
        too_small = is_free & moves.in_group(too_small) & np.isfinite(before)
        yield np.where(too_small, before, found)
        if not too_small.any():
            return
        (lower, upper), stay = self._bounds, np.array([before, before])
        fall = np.array([lower, before - moves.min_change])
        rise = np.array([before + moves.min_change, upper])
        branches = [
            np.where(too_small, np.where(bounds[0] <= bounds[1], bounds, stay), held)
            for bounds in (stay, fall, rise)
        ]
        for branch in sorted(branches, key=lambda each: self._estimate(each).merit):
            if self._keeps_limits(again := self._optimum_within(branch, thorough), found):
                yield from self._dive(branch, again, before, thorough)

    def _keeps_limits(self, vector: Floats, like: Floats) -> bool:
        one, other = self.problem.checked(vector), self.problem.checked(like)
        score = self.problem.table.score
        return bool(one and other and score(one).violation[0] <= score(other).violation[0])

    def _optimum_within(self, held: Floats, thorough: bool) -> Floats:
        def within(vector: Floats) -> Floats:
            return np.asarray(np.fmin(np.fmax(vector, held[0]), held[1]))

        search, step = self._search, self._step
        found = within(self.problem.moves.nearest(self.own(self._estimate(held).settings)))
        if thorough:
            step.confine(np.where(np.isnan(held), self._bounds, held))
            step.solution = self._last
            found = within(search.with_positions(search.relaxed(self.problem.point(found))).vector)
            search.loop.targets = self._targets
            step.confine(self._bounds)
            step.linearise(search.loop.check(self._continuous), self._targets)
            self._rest()
        return found

    def _rest(self) -> None:
        """A large grid's solvers take too much memory to keep one for each period."""
        if len(self._step.nlp.program.start) > _VARIABLES_KEPT:
            self._step.nlp.release()
