"""Where each control may go: its steps, the size of a move, its gang and the cap on moves."""

import numpy as np

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.control_kinds import Control, ControlKind
from varflow_model.limits import ViolationKind
from varflow_model.positions import SAME_SETTING
from varflow_model.resolved import ResolvedStudy

# A random search never lands exactly on a present setting, so this share of the way stands for it.
_STAY_WITHIN = 0.05
_FURTHER_DIGITS = np.arange(8)[:, None]
_NEARLY_ROUND = 0.01
"""In units of the last digit that is always shown."""


class Moves:
    """Each array has an entry for each control. Methods take a vector, or rows of them."""

    def __init__(self, resolved: ResolvedStudy, locked: Bools | None = None) -> None:
        """`locked` controls stay where they are, as do those that the study locks."""
        self.controls = controls = resolved.controls
        self.positions = resolved.positions
        stated, self.present = resolved.study.controls, controls.present
        self.cost = np.array([control.move_cost for control in stated])
        cap = resolved.study.limits.max_moves
        self.cap = len(controls) if cap is None else min(cap, len(controls))
        self.counted = cap is not None or bool(self.cost.any())

        firsts: dict[str | int, int] = {}
        leaders = [firsts.setdefault(control.gang or i, i) for i, control in enumerate(stated)]
        self.leader = np.array(leaders, np.int64)
        """The first control of its gang, which may be itself alone."""
        self.size = np.bincount(self.leader, minlength=len(controls))
        """The moves that a leader's gang makes. 0 for the others."""

        # A set-point keeps its bus's voltage margin.
        band, voltages = (
            resolved.bounds[ViolationKind.VOLTAGE],
            controls.kind == ControlKind.VOLTAGE,
        )
        self.range = np.array([controls.lower, controls.upper])
        self.range[:, voltages] = np.array(band)[:, controls.row[voltages]]
        self.outside: Bools = self.present != self.present.clip(*self.range)

        max_change = np.array([np.inf if c.max_change is None else c.max_change for c in stated])
        self.locked: Bools = max_change == 0 if locked is None else locked
        self.stepless = self._reachable(max_change)
        """The lowest and highest settings if there were no steps."""
        lower, upper = self._on_steps(*self.stepless)
        self.decimals = np.array([control.kind.rules.decimals for control in stated])
        self.min_change = np.array([_min_change(control) for control in stated])
        self._least_moves = self._smallest_moves(lower, upper)
        stuck = np.isinf(self._least_moves).all(axis=0) & (self.size == 1)
        self.movable = ~self.in_gang((lower > upper) | self.locked | stuck)
        self.lower = np.where(self.movable, lower, self.present)
        self.upper = np.where(self.movable, upper, self.present)

        astray = self.in_gang(self.outside | (self.present != self.present[self.leader]))
        self.may_stay = ~astray | ~self.movable | self.counted
        self.idle = np.where(self.may_stay, self.present, self.nearest(self.present))
        """The nearest thing to doing nothing."""

    def in_gang(self, marked: Bools) -> Bools:
        """Whether any control of each one's gang is marked."""
        return np.asarray(np.bincount(self.leader, marked, len(marked))[self.leader] > 0)

    def nearest(self, vectors: Floats) -> Floats:
        """The nearest settings that each control can be moved to."""
        wanted = vectors[..., self.leader].clip(self.lower, self.upper)
        snapped, present = self.controls.snap(wanted), self.present[self.leader]
        change = abs(snapped - present)
        if (small := (change > 0) & (change < self.min_change - SAME_SETTING)).any():
            choices = np.array([np.where(self.may_stay, present, np.inf), *self._least_moves])
            choices = choices[:, self.leader][:, np.nonzero(small)[-1]]
            nearest = np.choose(abs(choices - wanted[small]).argmin(axis=0), choices)
            snapped[small] = np.where(np.isfinite(nearest), nearest, snapped[small])
        return np.where(self.movable, snapped, self.present)

    def allowed(self, vectors: Floats) -> Floats:
        """`nearest` or, if moves are counted, only the largest moves that fit under the cap."""
        if not self.counted:
            return self.nearest(vectors)
        change = vectors.clip(self.lower, self.upper) - self.present
        room = np.where(change > 0, self.upper, self.lower) - self.present
        share = np.divide(change, room, out=np.zeros_like(change), where=room != 0)
        share[..., (self.size == 0) | (self.size > self.cap)] = 0.0
        order = np.argsort(-share, axis=-1, stable=True)
        kept = np.empty(share.shape, np.bool_)
        np.put_along_axis(kept, order, self.size[order].cumsum(axis=-1) <= self.cap, -1)
        # Count from the largest move left out, or a search could never make a small one.
        floor = (share * ~kept).max(axis=-1, keepdims=True).clip(_STAY_WITHIN, 1 - _STAY_WITHIN)
        moved = self.nearest(self.present + room * (share - floor) / (1 - floor))
        return np.where((kept & (share > floor))[..., self.leader], moved, self.present)

    def roundings(self, vector: Floats) -> Floats:
        """The vector with its continuous moves in ever more digits, and last as it is."""
        scale = 10.0 ** (self.decimals + _FURTHER_DIGITS)
        free = (vector != self.present) & ~self.controls.stepped
        rounded = np.rint(vector * scale) / scale
        # An interior-point method stops just short of a bound, such as at 1.0999998.
        tidy = np.where(abs(rounded[0] - vector) < _NEARLY_ROUND / scale[0], rounded[0], rounded)
        rounded = np.stack([tidy, rounded], axis=1).reshape(-1, len(vector))
        rounded = np.where(free, self.nearest(rounded), vector)
        rounded = rounded[np.append(True, np.diff(rounded, axis=0).any(axis=1))]
        return np.vstack([rounded[(rounded != vector).any(axis=1)], vector])

    def count(self, vectors: Floats) -> Ints:
        return np.asarray((vectors != self.present).sum(axis=-1))

    def price(self, vectors: Floats) -> Floats:
        return np.asarray(((vectors != self.present) * self.cost).sum(axis=-1))

    def _reachable(self, max_change: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest setting that a whole gang can take. Crossed if there is none."""
        lower, upper = self.range.copy()
        np.maximum.at(lower, self.leader, self.present - max_change)
        np.minimum.at(upper, self.leader, self.present + max_change)
        return lower[self.leader], upper[self.leader]

    def _on_steps(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        first, last = self.positions.ceiling(lower), self.positions.floor(upper)
        crossed = (lower > upper) | (first < lower - SAME_SETTING) | (last > upper + SAME_SETTING)
        return first, np.where(crossed, -np.inf, last)

    def _smallest_moves(self, lower: Floats, upper: Floats) -> Floats:
        """The nearest settings below and above that are far enough. Infinite if there is none."""
        down = self.positions.floor(np.minimum(self.present - self.min_change, upper).round(12))
        up = self.positions.ceiling(np.maximum(self.present + self.min_change, lower).round(12))
        moves, reach = np.array([down, up]), np.array([[-1], [1]]) * ([down, up] - self.present)
        usable = (lower <= moves) & (moves <= upper) & (reach >= self.min_change - SAME_SETTING)
        return np.where(usable, moves, np.inf)


def _min_change(control: Control) -> float:
    if control.min_change is None:
        return float(10.0**-control.kind.rules.decimals)
    return control.min_change
