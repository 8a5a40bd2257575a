"""What a search aims at, and the exact penalty function that steers it there.

The score counts violations, so it cannot show a search the way. A search therefore aims at no
excess for each existing violation, and relaxes those that it finds it cannot correct.

Reserves give way while any other violation is pending. After that each is a limit like the others,
unless a correction has used it: a small weight then restores as much of it as can be spared.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from optimizer_service.problem.points import Point
from optimizer_service.problem.table import LimitTable, ScoreLevel
from varflow_model.arrays import Bools, Floats, Ints

# The weights follow the priorities. They are for 1 p.u., against an objective in per unit.
_WEIGHTS = np.zeros(len(ScoreLevel))
_WEIGHTS[ScoreLevel.BASE_CASE_HARM] = 1e5
_WEIGHTS[ScoreLevel.OUTAGE_NEWLY_INSECURE] = 5e4
_WEIGHTS[ScoreLevel.BASE_CASE_VIOLATION] = 1e4
_WEIGHTS[ScoreLevel.OUTAGE_WORSE] = 2e3
_WEIGHTS[ScoreLevel.OUTAGE_INSECURE] = 20.0
_WEIGHTS[ScoreLevel.RESERVE_SHORT] = 1.0
_GIVING_WAY = 0.05
"""While a reserve gives way, it weighs about as much as a MVAr ever saves in losses."""
_SURPLUS_WEIGHT = 1e3
"""For each move beyond the cap, at first: as much as a large violation."""
_PENALTY_GROWTH = 10.0
REDISPATCH_WEIGHT = 1.0
"""An overload that real power alone causes is worth at most 1 MW of losses for each MVA."""
_LARGEST_OUTAGE_PU = 0.3
"""An outage counts for no more than this, so that one with no solution does not hide the rest."""
_TYPICAL_OUTAGE_PU, _OUTAGE_FACTORS = 0.01, (0.3, 10.0)
"""An outage weighs in inverse proportion to its violation, since the score counts each as one."""
_SMALL_VIOLATION_PU, _BASE_CASE_FACTORS = 1e-3, (0.02, 1.0)
"""So does a base-case violation, where moves are scarce."""
_NEARLY_SECURE_PU = 3e-4
"""What the corrections after a relaxed step can still remove."""
_LONG_STEP_WEIGHT = 10.0
"""For 1 p.u., as a multiple of the objective: about the largest multiplier that an outage has."""
_RELAXATIONS = 3
"""After this many, every violation that is still there is relaxed."""


class Hinges(NamedTuple):
    """Penalties on some excesses: none up to the aim, one weight to the ceiling, another beyond."""

    aim: Floats
    ceiling: Floats
    aim_weight: Floats
    harm_weight: Floats


class Targets:
    """Arrays are by row of the table.

    Attributes:
        aim: The excess that the search aims to keep within: 0, or the ceiling if it is relaxed.
        ceiling: The table's, or its `furthest` for a reserve that gives way.
        pending: An existing violation that the search has yet to correct or to relax, or a reserve
            that gives way.
        harm_weight: The penalty on each p.u. beyond the ceiling, in the objective's unit.
        aim_weight: The same on each p.u. between the aim and the ceiling.
    """

    def __init__(self, table: LimitTable, scale: float, moves_are_scarce: bool = False) -> None:
        """`scale` is what 1 p.u. is in the objective's unit."""
        self._moves_are_scarce = moves_are_scarce
        self.table, self._scale, self._relaxations = table, scale, 0
        gives_way = (table.to_correct & ~table.is_reserve).any()
        self.ceiling = table.furthest if gives_way else table.ceiling
        self.aim: Floats = np.where(table.to_correct, 0.0, table.ceiling)
        self.pending: Bools = self.aim < self.ceiling
        self.harm_weight: Floats = scale * _WEIGHTS[table.harm_priority]
        self.surplus_weight = scale * _SURPLUS_WEIGHT
        self.aim_weight = self._first_weight = self._correction_weights(table.present)

    @property
    def giving_way(self) -> Bools:
        """The reserves that may be passed."""
        return self.table.is_reserve & (self.ceiling > self.table.ceiling)

    @property
    def _others_are_pending(self) -> bool:
        return bool((self.pending & ~self.table.is_reserve).any())

    def hinges(self, rows: Ints) -> Hinges:
        return Hinges(
            self.aim[rows], self.ceiling[rows], self.aim_weight[rows], self.harm_weight[rows]
        )

    def missed(self, points: Point) -> Floats:
        """How far each row is beyond its aim."""
        missed = self.table.beyond(self.table.excess(points), self.aim)
        missed[..., self.table.outages] = missed[..., self.table.outages].clip(
            0, _LARGEST_OUTAGE_PU
        )
        return missed

    def harm(self, point: Point) -> Floats:
        return self.table.beyond(self.table.excess(point), self.ceiling)

    def unmet(self, point: Point) -> Floats:
        """The same, but for a pending violation only how far it is beyond its ceiling."""
        allowed = np.where(self.pending, self.ceiling, self.aim)
        return self.table.beyond(self.table.excess(point), allowed)

    def penalty(self, excess: Floats) -> Floats:
        rows = np.flatnonzero((np.atleast_2d(excess) > self.aim).any(axis=0))  # Few do.
        excess, table = excess[..., rows], self.table
        aim, ceiling, aim_weight, harm_weight = self.hinges(rows)
        most = np.where(table.is_outage[rows], _LARGEST_OUTAGE_PU, np.inf)
        harm = np.minimum(table.beyond(excess, ceiling, rows), most)
        missed = np.minimum(table.beyond(np.minimum(excess, ceiling), aim, rows), most)
        return np.asarray(harm @ harm_weight + missed @ aim_weight)

    def merit(self, points: Point) -> Floats:
        """The objective plus the L1 penalty on every excess beyond its aim."""
        return points.objective + self.penalty(self.table.excess(points))

    def relaxing(self, rows: Bools, point: Point | None = None) -> Self:
        """With these limits, in every state, only kept from growing.

        A reserve that gives way is kept at what `point` leaves of it.
        """
        other, table = copy.copy(self), self.table
        rows = np.isin(table.limit, table.limit[rows])
        left = np.fmax(table.excess(point), table.ceiling) if point else table.ceiling
        relaxed = np.where(self.giving_way, np.minimum(left, self.ceiling), self.ceiling)
        other.aim = np.where(rows, relaxed, self.aim)
        other.pending = self.pending & (~rows | self.giving_way)
        return other

    def after_stall(self, point: Point, at_once: bool, exact: bool = True) -> Self | None:
        """The next targets for a search that gets no further than `point`, or None if it is done.

        An L1 penalty leaves few violations, but trying for a hopeless one can keep others from
        being corrected. So those that have eased least are relaxed first, unless `at_once`.
        If the point need not be `exact`, an outage that is nearly secure, or has been, is kept.
        """
        table = self.table
        nearly = np.where(table.is_outage & (not exact), _NEARLY_SECURE_PU, 0.0)
        nearly[(nearly > 0) & ~self.pending] = np.inf
        left = (self.missed(point) > nearly) & (self.aim < self.ceiling)
        if self._others_are_pending:
            left &= ~self.giving_way
        if not left.any():
            return None
        share = np.divide(table.excess(point), self.ceiling, np.zeros(len(table)), where=left)
        if not at_once and self._relaxations + 1 < _RELAXATIONS:
            for group in table.is_outage, ~table.is_outage:
                left &= ~group | ~self.pending | (share > share.max(where=group, initial=0) / 2)
        other = self.relaxing(left, point)
        other._relaxations += 1
        return other.securing(point)

    def securing(self, point: Point) -> Self:
        """With the violations that `point` corrects no longer pending: they must stay corrected."""
        other = self._with_corrections(point)
        if other._others_are_pending or not other.giving_way.any():
            return other
        return other._with_reserves(point)._with_corrections(point)

    def _with_reserves(self, point: Point) -> Self:
        """With only the reserves that `point` uses for a correction still giving way."""
        other, table, excess = copy.copy(self), self.table, self.table.excess(point)
        is_used = table.beyond(excess, table.ceiling) > 0
        is_used &= table.corrects_other_than_reserves(excess)
        is_used = np.isin(table.limit, table.limit[is_used])
        other.ceiling = np.where(self.giving_way & ~is_used, table.ceiling, self.ceiling)
        other.aim = np.minimum(self.aim, other.ceiling)
        other.pending = self.pending & (other.aim < other.ceiling)
        weights = self._correction_weights(excess)
        other.aim_weight = np.where(self.giving_way, weights, self.aim_weight)
        return other

    def _with_corrections(self, point: Point) -> Self:
        other, table = copy.copy(self), self.table
        remaining = table.beyond(table.excess(point), np.zeros(len(table))) > 0
        if point.swept:  # An outage that it was not solved under is not known to be secure.
            unsolved = np.ones(point.swept.allowance_pu.shape, np.bool_)
            unsolved[:, point.swept.sweep.outages] = False
            remaining[table.outages] |= unsolved.ravel()
        corrected = table.to_correct & ~table.needs_redispatch & ~self.giving_way
        corrected &= ~np.isin(table.limit, table.limit[remaining])
        if not (corrected & (self.pending | (self.aim > 0))).any():
            return self
        other.pending, other.aim = self.pending & ~corrected, np.where(corrected, 0.0, self.aim)
        firm = np.maximum(self.aim_weight, self._scale * _WEIGHTS[ScoreLevel.OUTAGE_WORSE])
        other.aim_weight = np.where(corrected, firm, self.aim_weight)
        return other

    def reweighted(self, point: Point) -> Self:
        """With the pending outages weighed by their size at `point`: reweighted L1, for a count."""
        other, weights = copy.copy(self), self._correction_weights(self.table.excess(point))
        other.aim_weight = np.where(self.pending, weights, self.aim_weight)
        return other

    def with_corrections_pending(self) -> Self | None:
        """With what was corrected pending again, so that it cannot stand against removing harm."""
        if not (corrected := (self.aim < self.ceiling) & ~self.pending).any():
            return None
        other = copy.copy(self)
        other.pending = self.pending | corrected
        other.aim_weight = np.where(corrected, self._first_weight, self.aim_weight)
        return other

    def with_dearer_surplus(self) -> Self | None:
        """With more weight on each move beyond the cap, or None if that outweighs every limit.

        A penalty is exact only once its weight exceeds what the constraint costs.
        """
        if self.surplus_weight >= self._scale * _WEIGHTS.max():
            return None
        other = copy.copy(self)
        other.surplus_weight = _PENALTY_GROWTH * self.surplus_weight
        return other

    def at_answer(self, answer: Point) -> Self:
        """Those that an answer meets: what it corrects stays corrected, and the rest is relaxed."""
        first = type(self)(self.table, self._scale, self._moves_are_scarce)
        return first.relaxing(first.missed(answer) > 0, answer).securing(answer)

    def for_long_steps(self, objective: float) -> Self:
        """With weights that let a long step miss an outage's aim by a little, to be corrected."""
        other, table = copy.copy(self), self.table
        most = np.where(table.is_outage, _LONG_STEP_WEIGHT * abs(objective), np.inf)
        other.harm_weight = np.minimum(self.harm_weight, most)
        other.aim_weight = np.minimum(self.aim_weight, most)
        return other

    def pooled(self, rows: Ints) -> Self:
        """With the first of these outages weighing as much as all, but still less than harm."""
        other, pending = copy.copy(self), rows[self.pending[rows]]
        if len(pending) and pending[0] == rows[0]:
            other.aim_weight = self.aim_weight.copy()
            most = self.harm_weight[rows[0]] / 2
            other.aim_weight[rows[0]] = min(self.aim_weight[pending].sum(), most)
        return other

    def with_ceiling(self, ceiling: Floats) -> Self:
        """With other ceilings, to find out what some of them cost."""
        other = copy.copy(self)
        other.ceiling, other.aim = ceiling, np.where(self.aim < self.ceiling, self.aim, ceiling)
        return other

    def _correction_weights(self, excess: Floats) -> Floats:
        table, rows = self.table, self.table.base_case
        factor = (_TYPICAL_OUTAGE_PU / excess.clip(min=1e-9)).clip(*_OUTAGE_FACTORS)
        factor[rows] = 1.0
        if self._moves_are_scarce:
            sizes = table.ceiling[rows].clip(min=1e-9)
            factor[rows] = (_SMALL_VIOLATION_PU / sizes).clip(*_BASE_CASE_FACTORS)
        factor[table.is_reserve] = _GIVING_WAY if self._others_are_pending else 1.0
        weight = _WEIGHTS[table.correction_priority] * factor
        return self._scale * np.where(table.needs_redispatch, REDISPATCH_WEIGHT, weight)
