"""A local search over moves that adds, resizes, undoes and exchanges them, through the evaluator.

Each round solves a few hundred single changes exactly, Q limits included. Adding up their effects
then shows which do well together, such as a new move beside the undoing of an old one, or beside
one that makes room for it. The evaluator decides among those combinations.
"""

import math
from collections.abc import Callable

import numpy as np

from optimizer_service.auto.combinations import combine
from optimizer_service.auto.merit import Measured, Merit
from optimizer_service.auto.proposals import Proposals
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial
from varflow_model.arrays import Floats

_CHANGES_A_ROUND, _LEAST_ROUND = 300, 0.2
"""A round that tries fewer changes counts as less, down to this share."""
_ROUNDS_TO_FILL = 10
"""Moves help one another, so the cap is filled over this many rounds."""
_FIRST_PRICE, _PRICE_RISE = 0.3, 4
_PATIENCE, _GAIN, _SLOW_MENDING = 2, 1e-4, 0.01
_SWING, _SWING_STRIDES, _SWINGS_IN_VAIN = 5, 3, 2


class Exchange:
    def __init__(
        self, problem: ReactiveProblem, trial: Trial, keep: Callable[[Floats], object]
    ) -> None:
        """`keep` is told each improvement."""
        self._moves, self._keep = problem.moves, keep
        self.merit = Merit(problem, trial)
        self._proposals = Proposals(problem, trial, self.merit)
        self.best = self._at = problem.moves.present
        self._stride = max(math.ceil(problem.moves.cap / _ROUNDS_TO_FILL), problem.moves.size.max())
        self._left = 0.0

    def run(self, start: Floats, rounds: int, only_repair: bool = False) -> Floats:
        """With `only_repair`, it ends once no term is violated.

        On the way it may pass a limit by a little, at a price that rises until it is back.
        """
        merit, moves, self.best, self._at = self.merit, self._moves, start, start
        here = at_best = merit.measure(start[None])
        stalled, swing, swings_in_vain = 0, list[int](), 0
        self._left, price = float(rounds), _FIRST_PRICE
        while here.objective[0] < np.inf and not (only_repair and here.excess.max(initial=0) <= 0):
            count, before = int(moves.count(self._at)), merit.of(here)[0]
            if self._left <= (0 if count <= moves.cap else -_SWING):
                break
            cap = min(max(moves.cap, count - self._stride), count + self._stride)
            strict = merit.mends or only_repair or not moves.counted or self._left <= _SWING
            weights = merit.weights.clip(max=np.inf if strict else price * merit.scale)
            here = self._round(here, swing.pop(0) if swing else cap, weights)
            settled = not swing and count <= moves.count(self._at) <= min(count, moves.cap)
            price = price * _PRICE_RISE if settled else _FIRST_PRICE

            now = merit.of(here)[0]
            if moves.count(self._at) <= moves.cap and (gain := merit.of(at_best)[0] - now) > 0:
                swings_in_vain *= gain < _GAIN * merit.scale
                self.best, at_best = self._at, here
                self._keep(self.best)
            slight = _GAIN * merit.scale + _SLOW_MENDING * (now - here.objective[0]) * merit.mends
            returning = (
                not strict and (here.excess > 0).any() and weights.max() < merit.weights.max()
            )
            busy = swing or count > moves.cap or returning or abs(before - now) > slight
            stalled = 0 if busy else stalled + 1
            if merit.mends and (stalled >= _PATIENCE or 2 * self._left <= rounds > _ROUNDS_TO_FILL):
                merit.hold_the_rest(here.excess[0])
                here, at_best = (merit.measure(each[None]) for each in (self._at, self.best))
                self._proposals.forget()
                stalled = 0
            elif stalled >= _PATIENCE:
                swing, swings_in_vain = self._swing(), swings_in_vain + 1
                if not swing or swings_in_vain > _SWINGS_IN_VAIN or self._left < 2 * _SWING:
                    break
        return self.best

    def _swing(self) -> list[int]:
        """Caps for the next rounds: strategic oscillation, to well beyond the real cap.

        Moves that each gain little alone can gain much together, as when they saturate the
        generators that would otherwise work against them.
        """
        cap, movable = self._moves.cap, int(self._moves.movable.sum())
        if self._moves.count(self._at) < cap:
            return []
        caps = {min(cap + _SWING_STRIDES * self._stride * n, movable) for n in range(1, _SWING + 1)}
        return sorted(caps - {cap})

    def _round(self, here: Measured, cap: int, weights: Floats) -> Measured:
        merit, moves, at = self.merit, self._moves, self._at
        changes = self._proposals.at(at, here, cap - int(moves.count(at)), weights)
        self._left -= np.clip(len(changes.leaders) / _CHANGES_A_ROUND, _LEAST_ROUND, 1.0)
        if not len(changes.leaders):
            return here
        alone = merit.measure(changes.vectors, near=at)
        self._proposals.remember(at, here, changes, alone)
        weights = np.append(weights, merit.surplus_move)
        if not len(vectors := combine(moves, at, here, changes, alone, cap, weights)):
            return here
        together = merit.measure(vectors)
        merits = np.append(merit.of(here, weights[:-1]), merit.of(together, weights[:-1]))
        merits += (moves.count(np.vstack([at, vectors])) - cap).clip(min=0) * weights[-1]
        if (row := int(merits.argmin()) - 1) < 0:
            return here
        self._at = vectors[row]
        return Measured(together.objective[[row]], together.excess[[row]])
