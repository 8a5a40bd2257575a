"""The limit table, and the lexicographic score that it gives to points.

The score is the rule that an answer is never worse than now. Every method, the final check and
schedules rank points by it.
"""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from optimizer_service.problem.evaluations import outage_rows
from optimizer_service.problem.points import Point
from optimizer_service.problem.quantities import Quantities, Sides
from optimizer_service.ranking import Scores
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU, ExistingViolations
from varflow_model.resolved import ResolvedStudy

SATISFIED_PU = LIMIT_TOLERANCE_PU / 2
"""A search runs to the very edge of what it may, and another solver could then find the answer
just outside. So a point may use only this much of the tolerance."""
_RESERVE_STEP_PU, _RESERVE_STEPS = 0.01, 1_000
"""A reserve that is given up counts in steps, so that no trifle of it outranks the losses."""


class ScoreLevel(IntEnum):
    """The levels of the score, from the first. The objective comes after them all."""

    BASE_CASE_HARM = 0
    """A base-case limit is newly violated, or violated by more."""
    OUTAGE_NEWLY_INSECURE = 1
    BASE_CASE_VIOLATION = 2
    """The number of existing base-case violations that remain."""
    OUTAGE_WORSE = 3
    """An outage that is insecure now is worse, by more than the study's tolerance."""
    OUTAGE_INSECURE = 4
    """The number of outages that remain insecure."""
    RESERVE_GIVEN_UP = 5
    """By how much reserves are newly short, or short by more."""
    RESERVE_SHORT = 6
    """The number of reserves that are short now, and remain so."""


class LimitTable:
    """A row for each bound in each state of the grid. Arrays are by row, in per unit.

    The states are the base case, the saturated base case and each outage, in that order. A study
    without Q limits lets a generator pass its range, but a real one saturates. If any does at the
    present settings, the saturated state has rows too. An outage has one row: its worst violation.
    With a scope it has a second, after all the first ones, for the neighbours' worst.

    Attributes:
        sides: The bounds of the base-case rows, on `Point.values`.
        limit: The row in the first state that has the same bound, so that it is counted once.
        present: The excess at the present settings.
        existing: The limit is violated now.
        ceiling: The largest excess that does no harm.
        is_reserve: The limit keeps reactive power in hand, and ranks below all the others.
        furthest: The same as the ceiling, unless a reserve may be given up as far as this.
        harm_priority: The level of the score at which passing `furthest` counts.
        decides_verdict: Otherwise the limit is only kept from getting worse.
        to_correct: An existing violation that goes before the objective, at `correction_priority`.
        needs_redispatch: Real power alone causes that violation.
        self_enforced: The power flow keeps within the bound, since generators saturate there.
        applies: The rule is in force. It is not if the grid does not solve as it is, or if the
            study's penalty ranks points by their objective alone.
    """

    def __init__(
        self,
        resolved: ResolvedStudy,
        quantities: Quantities,
        present: Point,
        now: Batch,
        tolerances_pu: Mapping[str, float],
    ) -> None:
        """`now` is the grid as it really is: the saturated state, if that has rows.

        `tolerances_pu` gives some outages less than the study's tolerance.
        """
        self._resolved, self.quantities, one = resolved, quantities, quantities.sides
        states, count = len(present.values) // len(quantities), len(one.bound)
        self.has_saturated_state = states > 1
        self.sides = Sides(
            np.concatenate([one.quantity + state * len(quantities) for state in range(states)]),
            np.tile(one.sign, states),
            np.tile(one.bound, states),
        )
        self.base_case = slice(0, states * count)
        self.stated, self.real = slice(0, count), slice((states - 1) * count, states * count)
        self.outages = slice(states * count, states * count + outage_rows(resolved))
        self.own_outages = slice(states * count, states * count + len(resolved.outages))
        self.limit = np.arange(self.outages.stop)
        self.limit[self.real] = self.limit[self.stated]
        self.is_outage: Bools = self.limit >= self.outages.start

        self.is_enforced = not resolved.study.objective.penalty
        self.applies = present.is_solved and self.is_enforced
        self.present = self.excess(present) if self.applies else np.zeros(len(self))
        self.ceiling = np.where(self.present > LIMIT_TOLERANCE_PU, self.present, 0.0)
        # Generators that stay saturated bring the saturated state's violations with them.
        self.ceiling[self.stated] = np.maximum(self.ceiling[self.stated], self.ceiling[self.real])
        self.decides_verdict: Bools = self.limit < self.own_outages.stop
        self.decides_verdict[self.base_case] = np.tile(quantities.decides_verdict, states)
        self._ask_the_kinds(now)
        self.harm_priority = np.select(
            [~self.is_outage, ~self.existing],
            [ScoreLevel.BASE_CASE_HARM, ScoreLevel.OUTAGE_NEWLY_INSECURE],
            ScoreLevel.OUTAGE_WORSE,
        )
        self.correction_priority = np.select(
            [self.is_outage, self.is_reserve],
            [ScoreLevel.OUTAGE_INSECURE, ScoreLevel.RESERVE_SHORT],
            ScoreLevel.BASE_CASE_VIOLATION,
        )
        if security := resolved.study.security:
            left = [tolerances_pu.get(each.name, np.inf) for each in resolved.outages]
            tolerance = np.resize(np.clip(left, 0, security.tolerance), outage_rows(resolved))
            self.ceiling[self.outages] += np.where(self.existing[self.outages], tolerance, 0.0)
            if security.existing_violations is ExistingViolations.TOLERATE:
                self.to_correct[self.outages] = False
        self.furthest: Floats = np.maximum(self.ceiling, self._reserve_pu)

    def __len__(self) -> int:
        return len(self.limit)

    def excess(self, points: Point) -> Floats:
        """Of each row. It is NaN in the base case of a point that does not solve."""
        excess = np.zeros((*points.values.shape[:-1], len(self)))
        excess[..., self.base_case] = self.sides.excess(points.values)
        if points.outages_pu is not None:
            excess[..., self.outages] = points.outages_pu
        return excess

    def beyond(self, excess: Floats, allowed: Floats, rows: Ints | slice = np.s_[:]) -> Floats:
        """How far each row passes what it is allowed. No row does at its present excess."""
        edge = allowed + SATISFIED_PU
        edge = np.where(self.existing[rows], edge, np.maximum(edge, self.present[rows]))
        return np.fmax(excess - edge, 0.0) if self.is_enforced else np.zeros_like(excess)

    def harm(self, points: Point) -> Floats:
        """Giving up a reserve does none at a point that corrects another violation."""
        excess = self.excess(points)
        may_give_up = self.corrects_other_than_reserves(excess)[..., None]
        return self.beyond(excess, np.where(may_give_up, self.furthest, self.ceiling))

    def corrects_other_than_reserves(self, excess: Floats) -> Bools:
        rows = np.flatnonzero(self.to_correct & ~self.is_reserve)
        violated = self._count_violated(np.atleast_2d(excess)[:, rows], rows)
        return (violated < len(np.unique(self.limit[rows]))).reshape(excess.shape[:-1])

    def score(self, points: Point) -> Scores:
        """`violation` holds the levels of `ScoreLevel` as the digits of one mixed-radix number.

        Its fraction grows with the harm, which ranks the points that all do some.
        """
        excess = np.atleast_2d(self.excess(points))
        harm, rank = self.beyond(excess, self.furthest), np.zeros(len(excess))
        for priority in ScoreLevel:
            rows = np.flatnonzero(self.to_correct & (self.correction_priority == priority))
            if priority is ScoreLevel.RESERVE_GIVEN_UP:
                rank = self._with_reserves_given_up(rank, excess)
            elif len(rows):
                rank = rank * (len(rows) + 1) + self._count_violated(excess[:, rows], rows)
            elif len(rows := np.flatnonzero(self.harm_priority == priority)):
                rank = rank * 2 + harm[:, rows].any(axis=1)
        total, objective = harm.sum(axis=1), np.array(points.objective, ndmin=1)
        violation = np.where(objective < np.inf, rank + total / (1 + total), np.inf)
        return Scores(violation, objective, np.array(points.feasible, ndmin=1))

    def _with_reserves_given_up(self, rank: Floats, excess: Floats) -> Floats:
        if not len(rows := np.flatnonzero(self.is_reserve)):
            return rank
        given_up = self.beyond(excess[:, rows], self.ceiling[rows], rows).sum(axis=1)
        steps = np.ceil(given_up / _RESERVE_STEP_PU).clip(max=_RESERVE_STEPS)
        return np.asarray(rank * (_RESERVE_STEPS + 1) + steps)

    def by_outage(self, marked: Bools) -> Bools:
        """Whether either row of each outage is marked, given a mark for each of `outages`."""
        count = len(self._resolved.outages)
        return marked[:count] | marked[len(marked) - count :]

    def outage(self, row: int) -> int:
        """The index, among the study's, of the outage that has this row."""
        return (row - self.outages.start) % len(self._resolved.outages)

    def name(self, row: int) -> str:
        if self.is_outage[row]:
            whose = "" if self.decides_verdict[row] else ", outside the scope"
            return f"outage {self._resolved.outages[self.outage(row)].name}{whose}"
        violation = self.quantities.violation(int(self.limit[row]), 1.0)
        state = "" if row == self.limit[row] else ", saturated"
        return f"{violation.kind.rules.label} {violation.element}".strip() + state

    def _count_violated(self, excess: Floats, rows: Ints) -> Ints:
        limits, places = np.unique(self.limit[rows], return_inverse=True)
        violated = np.zeros((len(excess), len(limits)), np.bool_)
        points, columns = np.nonzero(excess > SATISFIED_PU)
        violated[points, places[columns]] = True
        return np.asarray(violated.sum(axis=1))

    def _ask_the_kinds(self, now: Batch) -> None:
        one = self.quantities.sides
        worthwhile, redispatch, saturates = np.zeros((3, len(self)), np.bool_)
        reserve, tolerance = np.zeros((2, len(self)))
        for kind, rows, elements in self.quantities.by_kind(one.quantity):
            reserve[rows] = kind.reserve_pu(elements)
            tolerance[rows] = kind.tolerance_pu(elements, self.present[self.real][rows])
            worthwhile[rows] = kind.is_worth_correcting(one.sign[rows])
            redispatch[rows] = kind.needs_redispatch(now, elements)
            saturates[rows] = kind.saturates(elements)
        reserve, tolerance = reserve[self.limit], tolerance[self.limit]
        grown = np.where(tolerance > 0, self.present + tolerance, 0.0)
        self.ceiling = np.maximum(self.ceiling, grown)
        self.existing: Bools = self.ceiling > 0
        # A generator beyond its own Q limit violates more than its margin.
        is_within = self.ceiling[self.limit] <= reserve + LIMIT_TOLERANCE_PU
        self.is_reserve: Bools = (reserve > 0) & is_within & self.is_enforced
        self._reserve_pu = np.where(self.is_reserve, reserve, 0.0)
        worthwhile = (worthwhile[self.limit] | self.is_outage) & self.decides_verdict
        self.to_correct: Bools = self.existing & worthwhile
        self.needs_redispatch: Bools = self.existing & redispatch[self.limit]
        self.self_enforced = np.zeros(len(self), np.bool_)
        if self.has_saturated_state or self._resolved.study.q_limits:
            self.self_enforced[self.real] = saturates[self.stated]
