"""Where each control may go: its steps, its least and largest move, its group and the cap."""

import numpy as np
from scipy.sparse import csr_array

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.control_kinds import Control, ControlKind
from varflow_model.groups import Groups
from varflow_model.positions import SAME_SETTING
from varflow_model.resolved import ResolvedStudy

# A random search never lands exactly on a present setting, so this share of the way stands for it.
_STAY_WITHIN = 0.05
_FURTHER_DIGITS = np.arange(8)[:, None]
_NEARLY_ROUND = 0.01
"""In units of the last digit that is always shown."""


class Moves:
    """Each array has an entry for each control. Methods take a vector, or rows of them."""

    def __init__(
        self, resolved: ResolvedStudy, after_outage: bool = False, within: Floats | None = None
    ) -> None:
        """A move after an outage may be of any size within its control's range.

        `within` has further lowest and highest settings.
        """
        self._within = np.array([-np.inf, np.inf]) if within is None else within
        self.controls = controls = resolved.controls
        self.positions = resolved.positions
        stated, self.present = resolved.study.controls, controls.present
        self.cost = np.array([control.move_cost for control in stated])
        cap = resolved.study.limits.max_moves
        self.cap = len(controls) if cap is None else min(cap, len(controls))
        self.limited = cap is not None or bool(self.cost.any())
        """Moves have a cap or a cost."""

        max_change = np.array([np.inf if c.max_change is None else c.max_change for c in stated])
        self.locked: Bools = (max_change == 0) | ~resolved.scope.controls(resolved, controls)
        if after_outage:
            max_change[:] = np.inf

        self.groups = groups = Groups(resolved, self.locked)
        self.master = groups.master
        self.size = np.bincount(self.master, minlength=len(controls))
        """The controls in a master's group. 0 for the others."""
        self._counts_groups = resolved.study.limits.plants_together
        self.counts_as = np.minimum(self.size, 1) if self._counts_groups else self.size
        """The moves that a master's group makes."""
        if self._counts_groups:
            costs, self.cost = self.cost, np.zeros(len(controls))
            np.maximum.at(self.cost, self.master, costs)
        self._follows = groups.tied & (self.size == 0)
        self.out_of_step: Bools = (self.present != self.present[self.master]) & ~groups.tied

        # A set-point keeps its bus's voltage margin.
        band = resolved.voltage_band_from(resolved.regulation.setpoint_pu[None])
        voltages = controls.kind == ControlKind.VOLTAGE
        self.range = np.array([controls.lower, controls.upper])
        self.range[:, voltages] = np.array(band)[:, controls.row[voltages]]
        self.outside: Bools = self.present != self.present.clip(*self.range)

        self.stepless = self._reachable(np.where(self.locked, 0.0, max_change))
        """The lowest and highest settings if there were no steps."""
        lower, upper = self._on_steps(*self.stepless)
        self.decimals = np.array([control.kind.rules.decimals for control in stated])
        self.min_change = np.array([_min_change(control) for control in stated])
        self._least_moves = self._smallest_moves(lower, upper)
        stuck = np.isinf(self._least_moves).all(axis=0) & (self.size > 0)
        stuck &= (self.size == 1) | groups.tied
        self.movable = ~self.in_group((lower > upper) | self.locked | stuck)
        self.lower = np.where(self.movable, lower, self.present)
        self.upper = np.where(self.movable, upper, self.present)

        out_of_range = self.in_group(self.outside | self.out_of_step)
        self.out_of_range: Bools = out_of_range & self.movable
        self.may_stay = ~out_of_range | ~self.movable | self.limited
        self.idle = np.where(self.may_stay, self.present, self.nearest(self.present))
        """The nearest thing to doing nothing."""

    @property
    def cap_can_bind(self) -> bool:
        return self.cap < self.most

    @property
    def most(self) -> int:
        """The moves that could be made if there were no cap."""
        return int(self.counts_as[self.movable].sum())

    def in_group(self, marked: Bools) -> Bools:
        """Whether any control of each one's parallel group is marked."""
        return np.asarray(np.bincount(self.master, marked, len(marked))[self.master] > 0)

    def nearest(self, vectors: Floats) -> Floats:
        """The nearest settings that each control can be moved to."""
        wanted = vectors[..., self.master].clip(self.lower, self.upper)
        snapped, present = self.controls.snap(wanted), self.present[self.master]
        change = abs(snapped - present)
        if (small := (change > 0) & (change < self.min_change - SAME_SETTING)).any():
            choices = np.array([np.where(self.may_stay, present, np.inf), *self._least_moves])
            choices = choices[:, self.master][:, np.nonzero(small)[-1]]
            nearest = np.choose(abs(choices - wanted[small]).argmin(axis=0), choices)
            snapped[small] = np.where(np.isfinite(nearest), nearest, snapped[small])
        return self.with_followers(np.where(self.movable, snapped, self.present))

    def with_followers(self, vectors: Floats) -> Floats:
        """With the tied controls at their settings nearest to where their masters put them."""
        if not self._follows.any():
            return vectors
        wanted = self.groups.followed(vectors)
        snapped = self.controls.snap(wanted.clip(self.lower, self.upper))
        stays = abs(snapped - self.present) < self.min_change - SAME_SETTING
        stays |= (wanted == self.present) | ~self.movable
        return np.where(self._follows, np.where(stays, self.present, snapped), vectors)

    def left_out_of_range(self, optimum: Floats) -> Bools:
        """The controls that are out of range now, and that an optimum would rather leave there."""
        far = abs(optimum - self.nearest(optimum)) > self.min_change + self.positions.mean_step()
        return self.out_of_range & self.in_group(far | self.out_of_step)

    def typed(self, vector: Floats) -> Floats:
        """`nearest`, in the digits that an operator would type."""
        scale = 10.0**self.decimals
        return self.nearest(np.rint(vector * scale) / scale)

    def allowed(self, vectors: Floats) -> Floats:
        """`nearest` or, if moves are limited, only the largest moves that fit under the cap."""
        if not self.limited:
            return self.nearest(vectors)
        change = vectors.clip(self.lower, self.upper) - self.present
        room = np.where(change > 0, self.upper, self.lower) - self.present
        share = np.divide(change, room, out=np.zeros_like(change), where=room != 0)
        share[..., (self.size == 0) | (self.counts_as > self.cap)] = 0.0
        order = np.argsort(-share, axis=-1, stable=True)
        kept = np.empty(share.shape, np.bool_)
        np.put_along_axis(kept, order, self.counts_as[order].cumsum(axis=-1) <= self.cap, -1)
        # Count from the largest move left out, or a search could never make a small one.
        floor = (share * ~kept).max(axis=-1, keepdims=True).clip(_STAY_WITHIN, 1 - _STAY_WITHIN)
        moved = self.nearest(self.present + room * (share - floor) / (1 - floor))
        return np.where((kept & (share > floor))[..., self.master], moved, self.present)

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
        moved = vectors != self.present
        if self._counts_groups:
            places = self.master, np.arange(len(self.master))
            members = csr_array((np.ones(len(self.master)), places), (len(self.master),) * 2)
            moved = (members @ moved.T).T > 0
        return np.asarray(moved.sum(axis=-1))

    def price(self, vectors: Floats) -> Floats:
        return np.asarray(((vectors != self.present) * self.cost).sum(axis=-1))

    def _reachable(self, max_change: Floats) -> Floats:
        """The lowest and highest setting that a whole group can take. Crossed if there is none.

        A tied control that follows another keeps its own, since it goes to its nearest position.
        """
        lower = np.maximum(self.range[0], self.present - max_change).clip(min=self._within[0])
        upper = np.minimum(self.range[1], self.present + max_change).clip(max=self._within[1])
        shared, groups = np.array([lower, upper]), self.groups
        np.maximum.at(shared[0], self.master, lower - groups.offset)
        np.minimum.at(shared[1], self.master, upper - groups.offset)

        def snapped(vectors: Floats) -> Floats:
            return self.controls.snap(groups.followed(self.controls.snap(vectors)))

        shared = groups.without_circulation(shared, snapped)
        return np.where(self._follows, [lower, upper], shared[:, self.master])

    def _on_steps(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        first, last = self.positions.ceiling(lower), self.positions.floor(upper)
        crossed = (lower > upper) | (first < lower - SAME_SETTING) | (last > upper + SAME_SETTING)
        return first, np.where(crossed, -np.inf, last)

    def _smallest_moves(self, lower: Floats, upper: Floats) -> Floats:
        """The nearest settings below and above that are far enough. Infinite if there is none."""
        down = np.minimum(self.present - self.min_change, upper).round(12)
        up = np.maximum(self.present + self.min_change, lower).round(12)
        # Rounding must not take a limit such as 245 / 225 out of its own range.
        down = self.positions.floor(np.minimum(down, upper))
        up = self.positions.ceiling(np.maximum(up, lower))
        moves, reach = np.array([down, up]), np.array([[-1], [1]]) * ([down, up] - self.present)
        usable = (lower <= moves) & (moves <= upper) & (reach >= self.min_change - SAME_SETTING)
        return np.where(usable, moves, np.inf)


def _min_change(control: Control) -> float:
    if control.min_change is None:
        return float(10.0**-control.kind.rules.decimals)
    return control.min_change


def reactive_power_of_a_step(resolved: ResolvedStudy) -> Floats:
    """Roughly, in per unit."""
    step = resolved.positions.mean_step() / resolved.control_base
    taps = resolved.controls.kind == ControlKind.TAP
    branches = resolved.grid.branches[resolved.controls.row[taps]]
    step[taps] /= np.hypot(branches["r_pu"], branches["x_pu"])
    return step
