"""From a continuous optimum to real positions: rounding, local search, and branch and bound."""

import dataclasses
import heapq
import math
from itertools import count

import numpy as np

from optimizer_service.auto.nlp_step import NlpStep
from optimizer_service.nlp.nlp import NlpSolution
from varflow_model.arrays import Bools, Floats
from varflow_model.moves import reactive_power_of_a_step

_ON_STEP = 1e-4
"""In steps."""
_GAIN = 1e-6
"""The least share of the merit for which a branch is followed."""
FEW_SOLVES = 30
_SMALL_MOVE_ROUNDS = 8
_EXACT_PU, _SLIGHT_PU = 1e-9, 1e-4


class Rounding:
    """Rounds the stepped controls that `root` leaves free. `best` is the best so far."""

    def __init__(self, step: NlpStep, root: NlpSolution, budget: int) -> None:
        """`budget` is the solves that each way of improving may spend."""
        self._step, self._root, self._budget, self._moves = step, root, budget, step.problem.moves
        resolved = step.problem.resolved
        self._positions = resolved.positions
        free = (root.lower < root.upper) & (self._moves.size > 0)
        self._stepped = resolved.controls.stepped & free
        self._coarseness = reactive_power_of_a_step(resolved)
        self.best = root

    def round(self) -> NlpSolution:
        """Fix the coarsest devices first, so that finer ones and the voltages make up for them."""
        point, left = self._root, self._stepped.copy()
        share = 1 / 3 if self._budget > FEW_SOLVES else 1 / 2
        least = 1 + int(left.sum()) // (8 * max(FEW_SOLVES // 4, self._budget))
        while left.any():
            off = self._off_step(point)
            undecided = np.flatnonzero(left & (off > _ON_STEP))
            order = np.argsort(-self._coarseness[undecided], stable=True)
            now = left.copy()
            if len(undecided):
                now[:] = False
                now[undecided[order[: max(least, math.ceil(share * len(order)))]]] = True
            point = self._fix(point, now, self._moves.nearest(point.vector))
            left &= ~now
        self.best = self._without_small_moves(point)
        return self.best

    def improve(self) -> NlpSolution:
        if self._stepped.any():
            self._try_neighbours()
            if self._budget > 2 * self._stepped.sum():
                self._branch_and_bound()
                self._try_neighbours()
        return self.best

    def _try_neighbours(self) -> None:
        """Move one device a step the way that its multiplier points, with the voltages free."""
        tried = ~self._stepped
        for _ in range(self._budget // 2):
            point = self.best
            target = self._shifted(point.vector, -np.sign(point.slope))
            gain = np.where(tried, 0.0, point.slope * (point.vector - target))
            if gain.max() <= 0:
                break
            chosen = np.arange(len(gain)) == gain.argmax()
            moved = self._accept(self._fix(point, chosen, target))
            tried = chosen | (~self._stepped if moved else tried)

    def _branch_and_bound(self) -> None:
        """Dive from the most promising open node, until none is left or the solves are spent."""
        nlp, serial = self._step.nlp, count()
        end = nlp.work + self._budget
        nodes = [(self._root.merit, next(serial), self._root)]
        # Pseudocosts: what rounding each device has cost so far, for each squared step.
        cost, seen = self._coarseness * 1e6, np.zeros(len(self._stepped))
        while nodes and nlp.work < end:
            point = heapq.heappop(nodes)[2]
            while self._promising(point) and nlp.work < end:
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
        moves = self._moves
        for left in reversed(range(_SMALL_MOVE_ROUNDS)):
            target = np.where(point.lower < point.upper, moves.nearest(point.vector), point.vector)
            gap = abs(target - point.vector) / self._step.problem.resolved.control_base
            near = dataclasses.replace(point, vector=target)
            if not left or gap.max() < _EXACT_PU:
                break
            if gap.max() < _SLIGHT_PU and self._step.keeps_base_case(target):
                break
            # The clearest cases first, unless the rounds are running out.
            small = gap >= _EXACT_PU
            share = abs(target - point.vector) / np.maximum(moves.min_change, _EXACT_PU)
            if left > 3 and gap.max() >= _SLIGHT_PU:
                small &= share <= np.median(share[small])
            lower = np.where(small & (target >= moves.present), target, point.lower)
            upper = np.where(small & (target <= moves.present), target, point.upper)
            point = self._step.solve(lower, upper, point)
        return near

    def _split(self, point: NlpSolution, i: int) -> list[NlpSolution]:
        group, nearest = self._moves.master == i, self._moves.nearest(point.vector)
        other = self._shifted(nearest, np.sign(point.vector - nearest))
        # A step can lie a rounding error outside the bounds, which Ipopt would refuse.
        below, above = np.sort([nearest, other], axis=0).clip(point.lower, point.upper)
        return [
            self._step.solve(point.lower, np.where(group, below, point.upper), point),
            self._step.solve(np.where(group, above, point.lower), point.upper, point),
        ]

    def _fix(self, point: NlpSolution, masters: Bools, values: Floats) -> NlpSolution:
        chosen = masters[self._moves.master]
        lower, upper = (np.where(chosen, values, side) for side in (point.lower, point.upper))
        return self._step.solve(lower, upper, point)

    def _off_step(self, point: NlpSolution) -> Floats:
        """How far each control is from a setting that it can take, in steps."""
        gap = abs(point.vector - self._moves.nearest(point.vector))
        return np.asarray(gap / np.where(self._positions.stepped, self._positions.mean_step(), 1.0))

    def _shifted(self, vector: Floats, steps: Floats) -> Floats:
        return self._moves.nearest(self._positions.shifted(vector, steps))

    def _promising(self, point: NlpSolution) -> bool:
        return point.merit + _GAIN * abs(point.merit) < self.best.merit

    def _accept(self, point: NlpSolution) -> bool:
        if self._promising(point) and self._promising(point := self._without_small_moves(point)):
            self.best = point
        return self.best is point
