"""The stepped devices of a schedule, and the positions that they travel."""

import numpy as np

from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.schedule.paths import Choices
from varflow_model.arrays import Floats
from varflow_model.moves import reactive_power_of_a_step
from varflow_model.positions import SAME_SETTING

_MOST_CHOICES = 48
_OFF = 1e-6


class Devices:
    """One for each stepped control or parallel group that can move. Arrays are by device.

    A state is an index among a control's settings. `start` is a fraction if the device is now
    between its positions or outside its range. It can stay there, but never go back.
    """

    def __init__(self, problem: ReactiveProblem, budgeted: bool = True) -> None:
        self._moves = moves = problem.moves
        positions, stated = moves.positions, problem.resolved.study.controls
        self.masters = masters = np.flatnonzero(
            positions.stepped & moves.movable & (moves.size > 0)
        )
        self.step = positions.mean_step()[masters]
        self.lowest, self.highest = np.rint(positions.index([moves.lower, moves.upper])[:, masters])
        outside = (
            moves.present - moves.present.clip(problem.controls.lower, problem.controls.upper)
        )[masters]
        start = positions.index(moves.present)[masters] + outside / self.step.clip(min=SAME_SETTING)
        off = abs(positions.snap(moves.present) - moves.present) > SAME_SETTING
        on = ~(off | moves.in_group(moves.out_of_step))[masters]
        self.start = np.where(
            on, np.rint(start), np.where(start == np.rint(start), start + _OFF, start)
        )
        self.coarseness = reactive_power_of_a_step(problem.resolved)[masters]
        allowed = np.array(
            [np.inf if c.max_operations is None else c.max_operations for c in stated]
        )
        np.minimum.at(allowed, moves.master, allowed.copy())
        self.budget = allowed[masters] if budgeted else np.full(len(masters), np.inf)
        self.price = np.bincount(moves.master, moves.cost, len(stated))[masters] * budgeted

    def __len__(self) -> int:
        return len(self.masters)

    def states(self, vector: Floats) -> Floats:
        return self._moves.positions.index(vector)[self.masters]

    def settings(self, states: Floats) -> Floats:
        """A control vector with these devices' settings. It is NaN for the others, and for NaN."""
        moves, (index, stays) = self._moves, np.full((2, len(self._moves.present)), np.nan)
        index[self.masters], stays[self.masters] = states, states == self.start
        settings = moves.positions.setting(np.nan_to_num(index[moves.master]))
        settings = np.where(stays[moves.master] == 1, moves.present, settings)
        settings = moves.with_followers(settings)
        return np.where(np.isnan(index[moves.master]), np.nan, settings)

    def operations(self, path: Floats) -> Floats:
        """`path` has a row of states for each period."""
        return np.asarray(_travel(np.diff(path, axis=0, prepend=[self.start])).sum(axis=0))

    def choices(self, d: int, wanted: Floats | None = None) -> Choices:
        """The states within reach or, given some that are `wanted`, from its start to those."""
        start, budget = self.start[d], self.budget[d]
        ends = np.array([max(self.lowest[d], start - budget), min(self.highest[d], start + budget)])
        if wanted is not None:
            ends = (
                np.clip(
                    [np.floor(min(wanted.min(), start)), np.ceil(max(wanted.max(), start))], *ends
                )
                if ends[0] <= ends[1]
                else ends
            )
        first, last = np.ceil(ends[0]), np.floor(ends[1])
        spread = np.linspace(first, last, int(min(max(last - first + 1, 0), _MOST_CHOICES))).round()
        if wanted is not None and last - first >= _MOST_CHOICES:
            spread = np.append(spread[::4], np.rint(wanted).clip(first, last))
        states = np.unique(np.append(spread, start))
        apart = abs(states[:, None] - states)
        too_small = (apart > 0) & (
            apart * self.step[d] < self._moves.min_change[self.masters[d]] - SAME_SETTING
        )
        no_position = (apart > 0) & (
            states != np.rint(states).clip(self.lowest[d], self.highest[d])
        )
        travel = np.where(too_small & (apart >= 1) | no_position, np.inf, _travel(apart))
        return Choices(states, travel, int(np.searchsorted(states, start)), budget, self.price[d])


def _travel(change: Floats) -> Floats:
    return np.asarray(np.ceil(abs(change) - _OFF / 2))
