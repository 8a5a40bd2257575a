"""From a continuous optimum to positions that taps and shunts really have."""

import heapq
import math
from itertools import count

import numpy as np

from optimizer_service.auto.relaxation import Point
from optimizer_service.auto.workspace import Workspace
from varflow_api.arrays import Bools, Floats
from varflow_api.controls import ControlKind

_ON_STEP = 1e-4
_GAIN = 1e-7
_FEW_SOLVES = 30


class Positions:
    """Rounds the stepped controls that `root` leaves free, and offers each answer."""

    def __init__(self, space: Workspace, root: Point) -> None:
        self._space, self._root, self._moves = space, root, space.moves
        resolved = space.judge.problem.resolved
        self._step = step = resolved.controls.step
        self._stepped = (step > 0) & (root.lower < root.upper) & (self._moves.size > 0)
        # The reactive power that one step shifts.
        self._coarseness = step / space.relaxation.model.unit
        taps = resolved.controls.kind == ControlKind.TAP
        branches = resolved.study.grid.branches[resolved.controls.row[taps]]
        self._coarseness[taps] /= np.hypot(branches["r_pu"], branches["x_pu"])
        self.best = root

    def round(self) -> Point:
        """Fix the coarsest devices first, so that finer ones and the voltages make up for them."""
        point, left = self._root, self._stepped.copy()
        share = 1 / 3 if self._space.allowance > _FEW_SOLVES else 1 / 2
        least = 1 + int(left.sum()) // (8 * max(_FEW_SOLVES // 4, self._space.allowance))
        while left.any():
            off = self._off_step(point)
            undecided = np.flatnonzero(left & (off > _ON_STEP))
            order = np.argsort(-self._coarseness[undecided], stable=True)
            now = left.copy()
            if len(undecided):
                now[:] = False
                now[undecided[order[: max(least, math.ceil(share * len(order)))]]] = True
            point = self._space.refine(self._fix(point, now, self._moves.nearest(point.vector)))
            left &= ~now
        self._offer(point)
        return point

    def improve(self) -> Point:
        if self._stepped.any():
            self._try_neighbours()
            if self._space.allowance > 2 * self._stepped.sum():
                self._branch_and_bound()
                self._try_neighbours()
        return self.best

    def _try_neighbours(self) -> None:
        """Move one device a step the way that its multiplier points, with the voltages free."""
        tried = ~self._stepped
        for _ in range(self._space.allowance // 2):
            point = self.best
            target = self._moves.nearest(point.vector - np.sign(point.slope) * self._step)
            gain = np.where(tried, 0.0, point.slope * (point.vector - target))
            if gain.max() <= 0:
                return
            chosen = np.arange(len(gain)) == gain.argmax()
            moved = self._accept(self._fix(point, chosen, target))
            tried = chosen | (~self._stepped if moved else tried)

    def _branch_and_bound(self) -> None:
        """Dive from the most promising open node, until none is left or the solves are spent."""
        space, serial = self._space, count()
        end = space.relaxation.solves + space.allowance
        nodes = [(self._root.merit, next(serial), self._root)]
        # What rounding each device has cost so far, for each squared step.
        cost, seen = self._coarseness * 1e6, np.zeros(len(self._step))
        while nodes and space.relaxation.solves < end:
            point = heapq.heappop(nodes)[2]
            while self._promising(point) and space.relaxation.solves < end:
                off = self._off_step(point) * self._stepped
                if off.max() <= _ON_STEP:
                    self._accept(self._fix(point, self._stepped, self._moves.nearest(point.vector)))
                    break
                i = int(np.argmax(np.where(off > _ON_STEP, cost * off**2, -1.0)))
                near, far = sorted(self._split(point, i), key=lambda child: child.merit)
                if near.merit < np.inf:
                    seen[i] += 1
                    cost[i] += ((near.merit - point.merit) / off[i] ** 2 - cost[i]) / seen[i]
                heapq.heappush(nodes, (far.merit, next(serial), far))
                point = near

    def _split(self, point: Point, i: int) -> list[Point]:
        gang, nearest = self._moves.leader == i, self._moves.nearest(point.vector)
        other = self._moves.nearest(nearest + np.sign(point.vector - nearest) * self._step)
        below, above = np.minimum(nearest, other), np.maximum(nearest, other)
        return [
            self._space.solve(point.lower, np.where(gang, below, point.upper), point),
            self._space.solve(np.where(gang, above, point.lower), point.upper, point),
        ]

    def _fix(self, point: Point, leaders: Bools, values: Floats) -> Point:
        chosen = leaders[self._moves.leader]
        lower, upper = (np.where(chosen, values, side) for side in (point.lower, point.upper))
        return self._space.solve(lower, upper, point)

    def _off_step(self, point: Point) -> Floats:
        gap = abs(point.vector - self._moves.nearest(point.vector))
        return np.asarray(gap / np.where(self._step > 0, self._step, 1.0))

    def _promising(self, point: Point) -> bool:
        return point.merit + _GAIN * abs(point.merit) < self.best.merit

    def _accept(self, point: Point) -> bool:
        if better := self._promising(point) and self._promising(point := self._space.refine(point)):
            self._offer(point)
        return better

    def _offer(self, point: Point) -> None:
        self.best = point
        self._space.judge.offer(point.vector)
