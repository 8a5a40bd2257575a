"""Choosing the corrective moves for one outage: greedy coordinate descent, on exact power flows.

Slopes only say which few controls to try. The penalty is the sum of the violations that the outage
causes, plus the squares of how far its limits are from a clearance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU
from varflow_model.moves import Moves

_CLEARANCE_PU, _WIDEST_CLEARANCE_PU = 0.005, 0.05
"""A card aims this far inside each limit, or to undo the outage's effect on it if that is less."""
_FELT_PU = 1e-4
"""An outage that adds less to a violation of the base case is not its cause."""
_LIMITS_WITH_SLOPES, _CONTROLS_TRIED = 8, 8
_FIRST_SHARE = 1.5
"""Of the step that the slopes ask for. Generators that saturate make a move do less."""
_SHARES = np.array([0.15, 0.3, 0.45, 0.6, 0.8, 1.3, 2.0, 4.0])
"""Of that first try. They fill the kernel's lanes once."""
_RESIZING_ROUNDS = 3
_LEAST_GAIN = 0.01
"""The share of the penalty that a round must remove."""
_SATISFIED_PU = LIMIT_TOLERANCE_PU / 2


class OutageResponse(NamedTuple):
    """The grid after one outage, as a function of the settings. Limits are as in an envelope."""

    vector: Floats
    """The settings before the outage."""
    base_excess: Floats
    """Of each emergency limit, before the outage."""
    is_own: Bools
    """By limit: it is within the scope."""
    excess: Callable[[Floats], Floats]
    """A row for each vector. It is infinite if the vector does not solve."""
    slopes: Callable[[Floats, Ints], Floats]
    """At one vector: a row by control for each of some limits."""


class CardFinder:
    """A card is the whole vector of settings after the outage."""

    def __init__(
        self, after: OutageResponse, moves: Moves, allowed: Bools, max_moves: int, widest: bool
    ) -> None:
        self._after, self._moves, self._max_moves, self._widest = after, moves, max_moves, widest
        self._allowed = moves.in_group(allowed) & moves.movable & (moves.size > 0)
        self.unaided = unaided = after.excess(after.vector[None])[0]
        limited = np.isfinite(unaided) & np.isfinite(after.base_excess)
        effect = np.subtract(unaided, after.base_excess, np.zeros(len(unaided)), where=limited)
        self._caused = after.is_own & (unaided > _SATISFIED_PU)
        self._caused &= (after.base_excess <= _SATISFIED_PU) | (effect > _FELT_PU)
        self._ceiling = np.fmax(unaided, 0.0)
        """No card may pass these, so none trades one violation for another."""
        self._aim = np.where(self._caused, np.fmax(after.base_excess, 0.0), self._ceiling)
        clearance = effect.clip(0, _WIDEST_CLEARANCE_PU if widest else _CLEARANCE_PU)
        self._clear = np.where(after.is_own & (self._aim == 0), -clearance, self._aim)

    def find(self, given: Floats | None) -> Floats:
        """The widest card, or else one with no spare move that removes all that the outage causes.

        It is `given`, or a part of that, unless another is better.
        """
        none = self._after.vector
        has_violation = ((self.unaided > _SATISFIED_PU) & self._after.is_own).any()
        if not self._caused.any() and (has_violation or not self._widest):
            return none
        if given is not None and not self._widest and not self._violation(self._solve(given)):
            return self._pruned(given)
        starts = [none] if given is None else [given, none]
        cards = np.array([self._descend(start) for start in starts])
        best = cards[self._penalty(self._after.excess(cards)).argmin()]
        if self._widest:
            return np.asarray(best)
        return none if self._violation(self._solve(best)) else self._pruned(best)

    def _descend(self, card: Floats) -> Floats:
        excess, useless = self._solve(card), np.zeros(len(card), np.bool_)
        if (penalty := float(self._penalty(excess))) == np.inf:
            return card
        for _ in range(self._max_moves + _RESIZING_ROUNDS):
            moved = self._moved(card)
            room = self._max_moves - self._moves.counts_as[moved].sum()
            may_add = self._widest or self._violation(excess) > 0
            eligible = (moved | (self._moves.counts_as <= room) & may_add) & ~useless
            masters, steps = self._promising(card, excess, eligible & self._allowed)
            if not len(masters):
                break
            tried, found = self._line_search(card, masters, _FIRST_SHARE * steps, penalty)
            if (least := float(self._penalty(found))) < (1 - _LEAST_GAIN) * penalty:
                useless = (tried != card) | useless & ~moved
                card, excess, penalty = tried, found, least
            else:
                useless[masters] = True
        return card

    def _promising(self, card: Floats, excess: Floats, eligible: Bools) -> tuple[Ints, Floats]:
        """The controls that would gain most alone, each with its Gauss-Newton step."""
        moves, missed = self._moves, excess - self._clear
        limits = np.flatnonzero(missed > _SATISFIED_PU)
        if not (len(limits) and eligible.any()):
            return limits[:0], missed[:0]
        order = np.lexsort((-missed[limits], ~(excess > self._aim)[limits]))
        missed = missed[limits := limits[order[:_LIMITS_WITH_SLOPES]]]
        slopes = np.nan_to_num(self._after.slopes(card, limits))
        slopes = np.array([np.bincount(moves.master, row, len(card)) for row in slopes])
        steps = -(missed @ slopes) / (slopes**2).sum(axis=0).clip(min=1e-30)
        steps = (card + steps).clip(moves.lower, moves.upper) - card
        gains = missed @ missed - ((missed[:, None] + slopes * steps).clip(min=0) ** 2).sum(axis=0)
        # Of controls that would each do, the one that needs the least of its range comes first.
        gains /= 1 + abs(steps) / (moves.upper - moves.lower).clip(min=1e-12)
        masters = np.flatnonzero(eligible & (gains > _LEAST_GAIN * missed @ missed))
        masters = masters[np.argsort(-gains[masters], stable=True)[:_CONTROLS_TRIED]]
        return masters, steps[masters]

    def _line_search(
        self, card: Floats, masters: Ints, steps: Floats, penalty: float
    ) -> tuple[Floats, Floats]:
        """Each control at its step, and then the best at other sizes. Returns card and excess."""
        first = np.array([self._moving(card, *each) for each in zip(masters, steps, strict=True)])
        excess = self._after.excess(first)
        # A step that goes too far may do well when it is shorter, so harm does not yet rule it out.
        best = int(self._penalty(excess, harm_rules_out=False).argmin())
        sized = np.array([self._moving(card, masters[best], s) for s in _SHARES * steps[best]])
        cards, excess = np.vstack([sized, first]), np.vstack([self._after.excess(sized), excess])
        penalties = self._penalty(excess)
        as_good = penalties <= penalties.min() + 1e-9 * penalty
        span = (self._moves.upper - self._moves.lower).clip(min=1e-12)
        size = (abs(cards - self._after.vector) / span).sum(axis=1)
        chosen = int(np.where(as_good, size, np.inf).argmin())
        return cards[chosen], excess[chosen]

    def _moving(self, card: Floats, master: int, step: float) -> Floats:
        """With one group moved by a step, or to its first position beyond that."""
        moves, wanted = self._moves, card.copy()
        wanted[master] += step
        onward = moves.positions.ceiling if step > 0 else moves.positions.floor
        wanted = onward(wanted.clip(moves.lower, moves.upper))
        return np.where(moves.master == master, moves.typed(wanted), card)

    def _pruned(self, card: Floats) -> Floats:
        """Without each move that the others can do without."""
        while len(masters := np.flatnonzero(self._moved(card))):
            fewer = np.where(self._moves.master == masters[:, None], self._after.vector, card)
            excess = self._after.excess(fewer)
            if self._violation(excess).all():
                break
            card = fewer[np.where(self._violation(excess), np.inf, self._penalty(excess)).argmin()]
        return card

    def _moved(self, card: Floats) -> Bools:
        """By master."""
        return self._moves.in_group(card != self._after.vector) & (self._moves.size > 0)

    def _solve(self, card: Floats) -> Floats:
        is_none = np.array_equal(card, self._after.vector)
        return np.asarray(self.unaided if is_none else self._after.excess(card[None])[0])

    def _violation(self, excess: Floats, harm_rules_out: bool = True) -> Floats:
        harms = (excess > self._ceiling + _SATISFIED_PU).any(axis=-1) & harm_rules_out
        beyond = (excess - self._aim - _SATISFIED_PU).clip(min=0)
        return np.asarray(np.where(harms, np.inf, beyond.sum(axis=-1)))

    def _penalty(self, excess: Floats, harm_rules_out: bool = True) -> Floats:
        missed = (excess - self._clear).clip(min=0)
        return np.asarray(self._violation(excess, harm_rules_out) + (missed**2).sum(axis=-1))
