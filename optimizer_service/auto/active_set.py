"""The active set: the outages that a search watches, and linear rows for their limits.

This is contingency filtering. Each emergency limit has a back-off, which is how far its worst
outage was last seen to move it from the base case. A limit that comes near its aim has its outage
watched, and gets a cut. Every sweep brings both up to date.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from optimizer_service.auto.candidates import leading
from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.evaluations import Swept
from optimizer_service.problem.points import UNSOLVED_OUTAGE_PU, Point
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.problem.targets import Targets
from varflow_model.arrays import Floats, Ints

_NEAR_PU = 4e-3
"""About the most by which a back-off goes wrong between two sweeps of every outage."""
_DRIFT = 0.25
"""And it can grow by about this share of itself."""
_FELT_PU = 2e-4
"""An outage that moves a quantity by less is, for that limit, the base case."""
_CUT_FROM_PU = 1e-3
"""The slopes after an outage that moves a voltage by less are about those of the base case."""
_OUTAGES_CUT, _CUTS_PER_OUTAGE = 40, 6
"""At one point. Slopes cost about as much as twenty power flows."""
_WRONG_PU = 2e-5
"""A cut that misses an exact value by more is made again."""
_FAR_PU = 0.05
"""A cut this far inside its aim is dropped."""
_WAY_BACK = np.array([0.95, 0.85, 0.7, 0.5, 0.3, 0.15, 0.05, 0.0])[:, None]
"""Shares of a step, at which an outage that it leaves with no solution is solved again."""
_CLEARANCE_PU = 3e-3
"""How far a cut keeps from voltage collapse."""


class ActiveSet:
    """`watched` and `binding` are by outage. A binding outage has reached its aim.

    The outages that the last whole sweep found insecure are solved beside the watched ones.
    """

    def __init__(self, problem: ReactiveProblem) -> None:
        self._problem, self._sides = problem, problem.quantities.emergency_sides
        self._outages, size = problem.table.outages, len(self._sides.bound)
        self.watched = np.zeros(len(problem.resolved.outages), np.bool_)
        self._insecure = self.watched.copy()
        self.binding = np.zeros(len(self.watched), np.bool_)
        self._owner, self._back_off = np.zeros(size, np.int64), np.full(size, -np.inf)
        self._cuts, self._anchor = Cuts.none(problem.dimension), problem.present
        self._aim: Floats | None = None
        self._linearised: set[bytes] = set()
        self.renews_cuts = True
        self.priced_keys = np.empty(0, np.int64)
        """The rows that stood in the way of the last step. Their slopes are kept fresh."""

    def check(self, point: Point, targets: Targets, every_outage: bool = False) -> Point:
        """Solve a point under the watched outages, or under all, and learn from that."""
        evaluations, aim = self._problem.evaluations, targets.aim[self._outages]
        if not point.is_solved:
            return point
        self._watch_near(point, aim)
        chosen = np.flatnonzero(self.watched | self._insecure | targets.pending[self._outages])
        if every_outage or 2 * len(chosen) > len(aim) or evaluations.has_swept(point.vector):
            point = point.with_sweep(evaluations.sweep(point.vector, aim))
        elif not point.swept or not np.isin(chosen, point.swept.sweep.outages).all():
            chosen = chosen if len(chosen) else np.zeros(1, np.int64)
            point = point.with_sweep(evaluations.sweep_some(point.vector, chosen, aim))
        if point.swept is not self._anchor.swept or targets.aim is not self._aim:
            self._aim = targets.aim
            self._learn(point, targets)
        return point

    def rows(self, targets: Targets, reach_pu: float) -> Cuts:
        """Those within `reach_pu` of their aim, anchored at the point last checked."""
        aim, cuts = targets.aim[self._outages], self._cuts
        value = self._sides.excess(self._anchor.values) + self._back_off
        sides = np.flatnonzero(value > aim[self._owner] - reach_pu)
        sides = sides[~np.isin(self._key(self._owner[sides], sides), cuts.key)]
        owners, own = self._owner[sides], self._sides.take(sides)
        slopes = np.broadcast_to(0.0, (len(sides), self._problem.dimension))
        back_offs = Cuts(
            self._outages.start + owners, self._key(owners, sides), *own[:2], value[sides], slopes
        )
        return cuts.joined(back_offs)

    def predicted(self, points: Point, targets: Targets) -> Point:
        """A batch near the point last checked, with what the rows predict for its outages."""
        rows, known = self.rows(targets, _NEAR_PU), self._anchor.outages_pu
        if known is None:
            return points
        worst = np.tile(known, (len(points.vector), 1))
        values = np.nan_to_num(rows.value + rows.change(self._problem, self._anchor, points))
        np.maximum.at(worst.T, rows.row - self._outages.start, values.T)
        return replace(points, outages_pu=worst)

    def exact(self, vectors: Floats, keys: Ints) -> Floats:
        """The excess of each key at each vector. NaN where its outage does not solve."""
        outages, sides = np.divmod(keys, len(self._owner) + 1)
        excess, real = np.full((len(vectors), len(keys)), np.nan), sides < len(self._owner)
        if real.any():
            own = self._sides.take(sides[real])
            values = self._problem.after_outages(vectors, outages[real], own.quantity)
            excess[:, real] = own.sign * (values - own.bound)
        return excess

    def _key(self, outages: Ints, sides: Ints) -> Ints:
        """One more side than there are stands for voltage collapse."""
        return outages * (len(self._owner) + 1) + sides

    def _watch_near(self, point: Point, aim: Floats) -> None:
        value = self._sides.excess(point.values) + self._back_off
        near = (value + _DRIFT * self._back_off.clip(min=0) > aim[self._owner] - _NEAR_PU) & (
            self._back_off > _FELT_PU
        )
        self.watched[self._owner[near]] = True

    def _learn(self, point: Point, targets: Targets) -> None:
        assert point.swept
        assert point.outages_pu is not None
        aim, unmet = targets.aim[self._outages], targets.unmet(point)[self._outages] > 0
        self.watched[leading(targets.unmet(point)[self._outages], _OUTAGES_CUT)] = True
        if len(point.swept.sweep.outages) == len(aim):
            self._insecure = (point.outages_pu > 0) & (point.outages_pu < UNSOLVED_OUTAGE_PU)
        self._update_back_offs(point, point.swept, aim)
        is_new = point.vector.tobytes() not in self._linearised
        self._move_cuts(point, aim)

        outages, sides, excess = self._exact_rows(point, point.swept)
        keys, gap = self._key(outages, sides), excess - aim[outages]
        effect = abs(excess - self._sides.take(sides).excess(point.values))
        self.binding[outages[(gap > -_FELT_PU) & (effect > _FELT_PU)]] = True
        error = self._cuts.errors(keys, excess)
        is_flow = sides >= 2 * len(self._problem.resolved.grid.buses)
        matters = unmet[outages] & (gap > 0) | np.isin(keys, self.priced_keys) & is_new
        missing = np.isnan(error) & (matters | is_flow | (effect > _CUT_FROM_PU))
        wrong = matters & (abs(error) > np.maximum(_WRONG_PU, gap / 4)) & self.renews_cuts
        wanted = np.flatnonzero((gap > -_NEAR_PU) & (missing | wrong) & (is_new | matters))
        wanted = wanted[np.lexsort((-gap[wanted], ~matters[wanted]))]
        new = self._linearise(point, outages[wanted], sides[wanted], excess[wanted])
        renewed = np.isin(keys, new.key)
        cuts = self._cuts.below(keys[renewed], excess[renewed])
        self._cuts = cuts.added(new).fitted(keys, excess)
        if len(collapsed := np.flatnonzero(unmet & (point.outages_pu >= UNSOLVED_OUTAGE_PU))):
            self._cut_off_collapse(point, collapsed[:_OUTAGES_CUT], aim)

    def _move_cuts(self, point: Point, aim: Floats) -> None:
        """Anchor them at a point, at which an outage that solves is not beyond collapse."""
        cuts, earlier, self._anchor = self._cuts, self._anchor, point
        assert point.outages_pu is not None
        if len(cuts.key):
            owners, sides = np.divmod(cuts.key, len(self._owner) + 1)
            value = cuts.value + cuts.change(self._problem, earlier, point)
            solves = (sides == len(self._owner)) & (point.outages_pu[owners] < UNSOLVED_OUTAGE_PU)
            value[solves] = np.minimum(value, aim[owners])[solves]
            self._cuts = cuts._replace(value=value).take(value > aim[owners] - _FAR_PU)

    def _update_back_offs(self, point: Point, swept: Swept, aim: Floats) -> None:
        sweep, base = swept.sweep, self._sides.excess(point.values)
        seen = np.flatnonzero(np.isfinite(sweep.envelope_pu))
        owner = sweep.envelope_outage[seen].astype(np.int64)
        back_off = sweep.envelope_pu[seen] + swept.allowance_pu[owner] - base[seen]
        replaced = np.isin(self._owner[seen], sweep.outages)
        replaced |= back_off - aim[owner] > (self._back_off - aim[self._owner])[seen]
        self._owner[seen[replaced]], self._back_off[seen[replaced]] = (
            owner[replaced],
            back_off[replaced],
        )

    def _exact_rows(self, point: Point, swept: Swept) -> tuple[Ints, Ints, Floats]:
        """Outage, side and excess of each side's worst, each outage's worst, and the cuts."""
        sweep, buses = swept.sweep, len(self._problem.resolved.grid.buses)
        seen = np.flatnonzero(np.isfinite(sweep.envelope_pu))
        owners = sweep.envelope_outage[seen]
        parts: list[tuple[Any, Any, Floats]] = [
            (owners, seen, sweep.envelope_pu[seen] + swept.allowance_pu[owners])
        ]
        for first, element, size in (
            (0, sweep.low_bus, sweep.low_pu),
            (buses, sweep.high_bus, sweep.high_pu),
            (2 * buses, sweep.overload_branch, sweep.overload_pu),
        ):
            violated = (size > 0) & np.isfinite(sweep.worst_pu)
            parts.append((sweep.outages[violated], first + element[violated], size[violated]))
        known = np.concatenate([self._key(o.astype(np.int64), s) for o, s, _ in parts])
        keys = np.setdiff1d(self._cuts.key, known)
        values = self.exact(point.vector[None], keys)[0]
        solved = np.isfinite(values)
        parts.append((*np.divmod(keys[solved], len(self._owner) + 1), values[solved]))
        outages, sides, excess = map(np.concatenate, zip(*parts, strict=True))
        outages, sides = outages.astype(np.int64), sides.astype(np.int64)
        firsts = np.unique(self._key(outages, sides), return_index=True)[1]
        return outages[firsts], sides[firsts], excess[firsts]

    def _linearise(self, point: Point, outages: Ints, sides: Ints, excess: Floats) -> Cuts:
        """Make cuts for the first of these."""
        problem, quantities = self._problem, self._problem.quantities
        self._linearised.add(point.vector.tobytes())
        chosen = list(dict.fromkeys(outages.tolist()))[:_OUTAGES_CUT]
        if not chosen:
            return Cuts.none(problem.dimension)
        groups = [np.flatnonzero(outages == outage)[:_CUTS_PER_OUTAGE] for outage in chosen]
        kept = np.concatenate(groups)
        quantity, sign, _ = self._sides.take(sides[kept])
        is_voltage = quantity < len(problem.resolved.grid.buses)
        states = [
            (problem.derivatives(point.vector, outage), self._sides.quantity[sides[group]])
            for outage, group in zip(chosen, groups, strict=True)
        ]
        states.append((problem.derivatives(point.vector), quantity[is_voltage]))
        *after, before = problem.evaluations.evaluators.together(
            [partial(quantities.slopes, *state) for state in states]
        )
        slopes = np.vstack(after)
        slopes[is_voltage] -= before
        return Cuts(
            self._outages.start + outages[kept],
            self._key(outages[kept], sides[kept]),
            quantity,
            sign * is_voltage,
            excess[kept],
            sign[:, None] * slopes,
        )

    def _cut_off_collapse(self, point: Point, outages: Ints, aim: Floats) -> None:
        """Veinott's supporting hyperplane, where each outage last solves on the way to `point`.

        Towards the nose, the slope of the losses turns into the normal of that boundary.
        """
        problem, evaluations = self._problem, self._problem.evaluations
        vectors = problem.present.vector + _WAY_BACK * (point.vector - problem.present.vector)
        details = evaluations.batch(vectors, ["outage_violation_pu"], outages=outages).details
        assert details is not None
        assert details.outage_violation_pu is not None
        solves = np.isfinite(details.outage_violation_pu)
        for outage, column in zip(outages.tolist(), solves.T, strict=True):
            if not column.any():
                continue
            edge, ids = problem.point(vectors[column.argmax()]), np.array([outage])
            after, before = (
                evaluations.sensitivities(edge.vector, outage=o) for o in (outage, None)
            )
            slopes = (after.loss_mw - before.loss_mw)[None] / problem.resolved.grid.base_mva
            key, value = self._key(ids, np.array([len(self._owner)])), aim[ids] + _CLEARANCE_PU
            cut = Cuts(self._outages.start + ids, key, 0 * ids, np.zeros(1), value, slopes)
            cut = cut._replace(value=value + cut.change(problem, edge, point).clip(min=0))
            self._cuts = self._cuts.added(cut)
