"""The active set: the outages that a search watches, and linear rows for their limits.

This is contingency filtering. Each emergency limit has a back-off, which is how far its worst
outage was last seen to move it from the base case. A limit that comes near its aim has its outage
watched, and gets a cut. Every sweep brings both up to date.
"""

from dataclasses import replace

import numpy as np

from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.evaluations import Swept
from optimizer_service.problem.outage_rows import MOST_OUTAGES_CUT, OutageRows
from optimizer_service.problem.points import UNSOLVED_OUTAGE_PU, Point
from optimizer_service.problem.quantities import largest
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
_WRONG_PU = 2e-5
"""A cut that misses an exact value by more is made again."""
_FAR_PU = 0.05
"""A cut this far inside its aim is dropped."""


class ActiveSet:
    """`watched` and `binding` are by outage. A binding outage has reached its aim.

    The outages that the last whole sweep found insecure are solved beside the watched ones.
    """

    def __init__(self, problem: ReactiveProblem) -> None:
        self._problem, self._sides = problem, problem.quantities.emergency_sides
        self._outages, size = problem.table.outages, len(self._sides.bound)
        self.limits, self._by_outage = OutageRows(problem), problem.table.by_outage
        self.watched = np.zeros(len(problem.resolved.outages), np.bool_)
        self._insecure = self.watched.copy()
        self.binding = np.zeros(len(self.watched), np.bool_)
        self._owner, self._back_off = np.zeros(size, np.int64), np.full(size, -np.inf)
        self._cuts, self._anchor = Cuts.none(problem.dimension), problem.present
        self._aim: Floats | None = None
        self._linearised: set[bytes] = set()
        self._missed_keys = np.empty(0, np.int64)
        """A step has passed these rows, so their cuts are kept however far they are."""
        self.for_nlp = True
        """The NLP needs true slopes in the cuts that bind. The MILP moves few controls, but far."""
        self.priced_keys = np.empty(0, np.int64)
        """The rows that stood in the way of the last step. Their slopes are kept fresh."""

    def check(self, point: Point, targets: Targets, every_outage: bool = False) -> Point:
        """Solve a point under the watched outages, or under all, and learn from that."""
        evaluations, aim = self._problem.evaluations, targets.aim[self._outages]
        if not point.is_solved:
            return point
        self._watch_near(point, aim)
        solved = self.watched | self._insecure | self._by_outage(targets.pending[self._outages])
        if not (self.for_nlp or point.swept):  # Beside a control, an outage alters its effect.
            solved |= self.limits.beside(point.vector != self._anchor.vector)
        chosen = np.flatnonzero(solved)
        if every_outage or 2 * len(chosen) > len(solved) or evaluations.has_swept(point.vector):
            point = point.with_sweep(evaluations.sweep(point.vector, aim))
        elif not point.swept or not np.isin(chosen, point.swept.sweep.outages).all():
            chosen = chosen if len(chosen) else np.zeros(1, np.int64)
            point = point.with_sweep(evaluations.sweep_some(point.vector, chosen, aim))
        if point.swept is not self._anchor.swept or targets.aim is not self._aim:
            self._aim = targets.aim
            self._learn(point, targets)
        return point

    def rows(self, targets: Targets, reach_pu: float, *extremes: Floats) -> Cuts:
        """Anchored at the point last checked, and within `reach_pu` of their aim there.

        Also those that would pass their aim if the base case had the values of any of `extremes`.
        """
        aim, base = targets.aim[self._outages], self._sides.excess(self._anchor.values)
        furthest = np.max([np.full(len(base), -np.inf), *map(self._sides.excess, extremes)], axis=0)
        near = np.fmax(furthest, base + reach_pu) + self._back_off > self._owners(aim)
        keys = self.limits.key(self._owner[near], np.flatnonzero(near))
        rows = self.limits.following(keys, base[near] + self._back_off[near])
        # A limit's worst outage may be allowed more than the rest, which are like the base case.
        if len(passed := np.flatnonzero(furthest > 0)) and len(unfelt := self.unfelt(targets)):
            keys = self.limits.key(unfelt[:1] - self._outages.start, passed)
            rows = rows.joined(self.limits.following(keys, base[passed]))
        return self._cuts.joined(rows.take(~np.isin(rows.key, self._cuts.key)))

    def unfelt(self, targets: Targets) -> Ints:
        """The rows of the outages that are like the base case. The first stands for them all."""
        rows = self._outages.start + np.setdiff1d(np.flatnonzero(~self.watched), self._owner)
        return rows[np.argsort(targets.aim[rows], stable=True)]

    def predicted(self, points: Point, targets: Targets) -> Point:
        """A batch near the point last checked, with what the rows predict for its outages."""
        rows, known = self.rows(targets, _NEAR_PU), self._anchor.outages_pu
        if known is None:
            return points
        worst = np.tile(known, (len(points.vector), 1))
        values = np.nan_to_num(rows.value + rows.change(self._problem, self._anchor, points))
        np.maximum.at(worst.T, rows.row - self._outages.start, values.T)
        return replace(points, outages_pu=worst)

    def _watch_near(self, point: Point, aim: Floats) -> None:
        value = self._sides.excess(point.values) + self._back_off
        near = value + _DRIFT * self._back_off.clip(min=0) > self._owners(aim) - _NEAR_PU
        self.watched[self._owner[near & (self._back_off > _FELT_PU)]] = True

    def _owners(self, aim: Floats) -> Floats:
        """By side: the aim after its worst outage."""
        return aim[self.limits.place(self._owner)]

    def _learn(self, point: Point, targets: Targets) -> None:
        assert point.swept
        assert point.outages_pu is not None
        aim, unmet_pu = targets.aim[self._outages], targets.unmet(point)[self._outages]
        unmet, solves = unmet_pu > 0, point.outages_pu < UNSOLVED_OUTAGE_PU
        self.watched[largest(unmet_pu, MOST_OUTAGES_CUT) % len(self.watched)] = True
        if len(point.swept.sweep.outages) == len(self.watched):
            self._insecure = self._by_outage((point.outages_pu > 0) & solves)
        if self._sides.excess(point.values).max() <= 0:  # Otherwise every outage is insecure.
            self.watched |= self._insecure
        self._update_back_offs(point, point.swept, aim)
        is_new = point.vector.tobytes() not in self._linearised
        self._linearised.add(point.vector.tobytes())
        self._move_cuts(point, aim)

        keys, excess = self.limits.known_at(point, self._cuts.key)
        outages, sides = self.limits.split(keys)
        places = self.limits.place(outages, sides)
        gap, is_flow = excess - aim[places], ~self.limits.is_voltage(sides)
        effect = abs(excess - self._sides.take(sides).excess(point.values))
        self.binding[outages[(gap > -_FELT_PU) & (effect > _FELT_PU)]] = True
        error = self._cuts.errors(keys, excess)
        matters = unmet[places] & (gap > 0) | np.isin(keys, self.priced_keys) & is_new
        missing = np.isnan(error) & (matters | is_flow | (effect > _CUT_FROM_PU))
        wrong = matters & (abs(error) > np.maximum(_WRONG_PU, gap / 4)) & self.for_nlp
        wanted = np.flatnonzero((gap > -_NEAR_PU) & (missing | wrong) & (is_new | matters))
        wanted = wanted[np.lexsort((-gap[wanted], ~matters[wanted]))]
        new = self.limits.cuts(point, keys[wanted], excess[wanted])
        renewed = np.isin(keys, new.key)
        if not self.for_nlp:
            missed = keys[renewed & unmet[places] & (gap > 0)]
            self._missed_keys = np.union1d(self._missed_keys, missed)
        cuts = self._cuts.below(keys[renewed], excess[renewed])
        self._cuts = cuts.added(new).fitted(keys, excess)
        if len(collapsed := np.flatnonzero(self._by_outage(unmet & ~solves))):
            new = self.limits.collapse_cuts(point, collapsed[:MOST_OUTAGES_CUT], aim)
            self._cuts = self._cuts.added(new)

    def _move_cuts(self, point: Point, aim: Floats) -> None:
        """Anchor them at a point, at which an outage that solves is not beyond collapse."""
        cuts, earlier, self._anchor = self._cuts, self._anchor, point
        assert point.outages_pu is not None
        if len(cuts.key):
            owners, sides = cuts.row - self._outages.start, self.limits.split(cuts.key)[1]
            value = cuts.value + cuts.change(self._problem, earlier, point)
            solves = point.outages_pu[owners] < UNSOLVED_OUTAGE_PU
            solves &= sides == self.limits.collapse
            value[solves] = np.minimum(value, aim[owners])[solves]
            kept = (value > aim[owners] - _FAR_PU) | np.isin(cuts.key, self._missed_keys)
            self._cuts = cuts._replace(value=value).take(kept)

    def _update_back_offs(self, point: Point, swept: Swept, aim: Floats) -> None:
        sweep, base = swept.sweep, self._sides.excess(point.values)
        seen = np.flatnonzero(np.isfinite(sweep.envelope_pu))
        owner = sweep.envelope_outage[seen].astype(np.int64)
        places = self.limits.place(owner, seen)
        back_off = sweep.envelope_pu[seen] + swept.allowance_pu.flat[places] - base[seen]
        replaced = np.isin(self._owner[seen], sweep.outages)
        replaced |= back_off - aim[places] > (self._back_off - self._owners(aim))[seen]
        self._owner[seen[replaced]] = owner[replaced]
        self._back_off[seen[replaced]] = back_off[replaced]
