"""From a continuous optimum to real positions: rounding, local search, and branch and bound."""

import dataclasses
import heapq
import math
from itertools import count

import numpy as np

from optimizer_service.auto.relaxation import NlpSolution
from optimizer_service.auto.workspace import Workspace
from varflow_model.arrays import Bools, Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.resolved import ResolvedStudy

_ON_STEP = 1e-4
_GAIN = 1e-7
_FEW_SOLVES = 30
_SMALL_MOVE_ROUNDS = 8
_EXACT_PU, _SLIGHT_PU = 1e-9, 1e-4


class Rounding:
    """Rounds the stepped controls that `root` leaves free, and offers each answer."""

    def __init__(self, space: Workspace, root: NlpSolution) -> None:
        self._space, self._root, self._moves = space, root, space.moves
        resolved = space.incumbent.problem.resolved
        self._positions = resolved.positions
        free = (root.lower < root.upper) & (self._moves.size > 0)
        self._stepped = resolved.controls.stepped & free
        self._coarseness = reactive_power_of_a_step(resolved)
        self.best = root

    def round(self) -> NlpSolution:
        """Fix the coarsest devices first, so that finer ones and the voltages make up for them."""
        point, left = self._root, self._stepped.copy()
        share = 1 / 3 if self._space.solve_budget > _FEW_SOLVES else 1 / 2
        least = 1 + int(left.sum()) // (8 * max(_FEW_SOLVES // 4, self._space.solve_budget))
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
        self._offer(point := self._without_small_moves(point))
        return point

    def improve(self) -> NlpSolution:
        if self._stepped.any():
            self.try_neighbours(self._space.solve_budget // 2, self.best)
            if self._space.solve_budget > 2 * self._stepped.sum():
                self._branch_and_bound()
                self.try_neighbours(self._space.solve_budget // 2, self.best)
        return self.best

    def try_neighbours(self, solves: int, start: NlpSolution) -> NlpSolution:
        """Move one device a step the way that its multiplier points, with the voltages free."""
        tried, self.best = ~self._stepped, start
        for _ in range(solves):
            point = self.best
            target = self._shifted(point.vector, -np.sign(point.slope))
            gain = np.where(tried, 0.0, point.slope * (point.vector - target))
            if gain.max() <= 0:
                break
            chosen = np.arange(len(gain)) == gain.argmax()
            moved = self._accept(self._fix(point, chosen, target))
            tried = chosen | (~self._stepped if moved else tried)
        return self.best

    def _branch_and_bound(self) -> None:
        """Dive from the most promising open node, until none is left or the solves are spent."""
        space, serial = self._space, count()
        end = space.relaxation.solves + space.solve_budget
        nodes = [(self._root.merit, next(serial), self._root)]
        # Pseudocosts: what rounding each device has cost so far, for each squared step.
        cost, seen = self._coarseness * 1e6, np.zeros(len(self._stepped))
        while nodes and space.relaxation.solves < end:
            point = heapq.heappop(nodes)[2]
            while self._promising(point) and space.relaxation.solves < end:
                off = self._off_step(point) * self._stepped
                if off.max() <= _ON_STEP:
                    self._accept(self._fix(point, self._stepped, self._moves.nearest(point.vector)))
                    break
                i = int(np.argmax(np.where(off > _ON_STEP, cost * off**2, -np.inf)))
                near, far = sorted(self._split(point, i), key=lambda child: child.merit)
                if near.merit < np.inf:
                    seen[i] += 1
                    cost[i] += ((near.merit - point.merit) / off[i] ** 2 - cost[i]) / seen[i]
                heapq.heappush(nodes, (far.merit, next(serial), far))
                point = near

    def _without_small_moves(self, point: NlpSolution) -> NlpSolution:
        """Undo or enlarge each move below its least change, and let the others make up for it."""
        moves, space = self._moves, self._space
        for left in reversed(range(_SMALL_MOVE_ROUNDS)):
            target = np.where(point.lower < point.upper, moves.nearest(point.vector), point.vector)
            gap = abs(target - point.vector) / space.incumbent.problem.resolved.control_base
            near = dataclasses.replace(point, vector=target)
            if not left or gap.max() < _EXACT_PU:
                break
            if gap.max() < _SLIGHT_PU and not space.incumbent.rate(target[None]).violation[0]:
                break
            # The clearest cases first, unless the rounds are running out.
            small = gap >= _EXACT_PU
            share = abs(target - point.vector) / np.maximum(moves.min_change, _EXACT_PU)
            if left > 3 and gap.max() >= _SLIGHT_PU:
                small &= share <= np.median(share[small])
            lower = np.where(small & (target >= moves.present), target, point.lower)
            upper = np.where(small & (target <= moves.present), target, point.upper)
            point = space.refine(space.solve(lower, upper, point))
        return near

    def _split(self, point: NlpSolution, i: int) -> list[NlpSolution]:
        gang, nearest = self._moves.leader == i, self._moves.nearest(point.vector)
        other = self._shifted(nearest, np.sign(point.vector - nearest))
        # A step can lie a rounding error outside the bounds, which Ipopt would refuse.
        below, above = np.sort([nearest, other], axis=0).clip(point.lower, point.upper)
        return [
            self._space.solve(point.lower, np.where(gang, below, point.upper), point),
            self._space.solve(np.where(gang, above, point.lower), point.upper, point),
        ]

    def _fix(self, point: NlpSolution, leaders: Bools, values: Floats) -> NlpSolution:
        chosen = leaders[self._moves.leader]
        lower, upper = (np.where(chosen, values, side) for side in (point.lower, point.upper))
        return self._space.solve(lower, upper, point)

    def _off_step(self, point: NlpSolution) -> Floats:
        """How far each control is from a setting that it can take, in steps."""
        gap = abs(point.vector - self._moves.nearest(point.vector))
        return np.asarray(gap / np.where(self._positions.stepped, self._positions.mean_step(), 1.0))

    def _shifted(self, vector: Floats, steps: Floats) -> Floats:
        return self._moves.nearest(self._positions.shifted(vector, steps))

    def _promising(self, point: NlpSolution) -> bool:
        return point.merit + _GAIN * abs(point.merit) < self.best.merit

    def _accept(self, point: NlpSolution) -> bool:
        for finish in self._space.refine, self._without_small_moves:
            if not self._promising(point) or not self._promising(point := finish(point)):
                return False
        self._offer(point)
        return True

    def _offer(self, point: NlpSolution) -> None:
        self.best = point
        self._space.incumbent.offer(point.vector)


def reactive_power_of_a_step(resolved: ResolvedStudy) -> Floats:
    """Roughly, in per unit."""
    step = resolved.positions.mean_step() / resolved.control_base
    taps = resolved.controls.kind == ControlKind.TAP
    branches = resolved.grid.branches[resolved.controls.row[taps]]
    step[taps] /= np.hypot(branches["r_pu"], branches["x_pu"])
    return step
