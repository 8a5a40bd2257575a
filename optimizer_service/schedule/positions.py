"""Choosing the devices' positions in every period, where an NLP sets the free controls.

Where every combination of positions can be solved in every period, dynamic programming gives the
best path exactly. Otherwise each device follows its continuous optimum as closely as its budget
allows, the coarsest first, and the paths are then improved.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from optimizer_service.schedule.devices import Devices, States
from optimizer_service.schedule.paths import cheapest_path, table_size
from optimizer_service.schedule.period import Estimate, NlpPeriod
from varflow_model.arrays import Bools, Floats

_LARGEST_TABLE = 100_000
_STAGES, _DESCENTS = 3, 2
_APART = 0.25
"""In positions: nearer than this to its optimum, a device's slope says little of its curvature."""
_STEPPING_SHARE = 0.03
_ONE_STEP = 1 + 1e-6


class PositionSearch:
    """A `pinned` period keeps its present positions."""

    def __init__(
        self, devices: Devices, periods: Sequence[NlpPeriod], hours: Floats, solves: int
    ) -> None:
        """`solves` may be spent on solving neighbouring positions one by one."""
        self._devices, self._periods, self._hours, self._solves = devices, periods, hours, solves
        self._optimum = self._index([period.optimum for period in periods])

    def search(self, pinned: Bools, thorough: bool = True) -> Floats:
        self._pinned, devices, count = pinned, self._devices, len(self._periods)
        if every := self._every_combination():
            return self._best_of_all(devices.staying, every)
        curvature = self._curvature()
        path = self._follow_optimum(curvature, _STAGES if thorough else 1)
        if devices.is_within_budgets(devices.staying):
            path = min(path, devices.staying, key=self._cost)
        path = self._descend(path, curvature) if thorough else path
        for _ in range(self._solves // (2 * count * len(devices)) if thorough else 0):
            before = path
            for d, index in enumerate(devices.index(path).T):
                states = devices.states(d, np.append(index - 1, index + 1), path)
                near = abs(devices.index_of(states) - index[:, None]) <= _ONE_STEP
                path = self._best_of_all(path, [states._replace(allowed=states.allowed & near)])
            if np.array_equal(path, before, equal_nan=True):
                break
        return path

    def estimates(self, path: Floats) -> list[Estimate]:
        return [period.estimate(row) for period, row in zip(self._periods, path, strict=True)]

    def _cost(self, path: Floats) -> float:
        merits = [each.merit for each in self.estimates(path)]
        return float(self._hours @ merits + self._devices.cost(path))

    def _index(self, vectors: list[Floats]) -> Floats:
        return self._devices.index(self._devices.completed(np.array(vectors)))

    def _every_combination(self) -> list[States] | None:
        """Each device's states, unless there are too many to solve them all."""
        every, count = [], len(self._periods)
        for d in range(len(self._devices)):
            every.append(self._devices.states(d))
            if count * math.prod(len(each.settings) for each in every) > self._solves:
                return None
        fits = table_size([each.choices for each in every], count) <= _LARGEST_TABLE
        return every if fits else None

    def _allowed(self, states: States) -> Bools:
        return np.where(self._pinned[:, None], states.is_present, states.allowed)

    def _best_of_all(self, path: Floats, devices: list[States]) -> Floats:
        """Solve every allowed state of some devices."""
        costs = np.full((len(path), *(len(each.settings) for each in devices)), np.inf)
        allowed = [self._allowed(each) for each in devices]
        for t, period in enumerate(self._periods):
            for place in itertools.product(*(np.flatnonzero(each[t]) for each in allowed)):
                settings = path[t].copy()
                for device, state in zip(devices, place, strict=True):
                    settings[device.members] = device.settings[state]
                costs[t][place] = self._hours[t] * period.estimate(settings).merit
        if (found := cheapest_path(costs, [each.choices for each in devices])) is not None:
            for device, chosen in zip(devices, found.T, strict=True):
                path = device.along(path, chosen)
        return path

    def _curvature(self) -> Floats:
        """Of each period's merit by each device: the secant from staying put to the optimum."""
        staying = self._devices.staying
        apart = abs(self._devices.index(staying) - self._optimum)
        secant = abs(self._slopes(staying)) / apart.clip(min=_APART)
        typical = np.median(secant, axis=0) + 1e-9
        return np.asarray(np.where(apart < _APART, typical, np.maximum(secant, typical / 4)))

    def _follow_optimum(self, curvature: Floats, stages: int) -> Floats:
        """The finer devices make up for the coarser, which are fixed first."""
        devices, optimum = self._devices, self._optimum
        path = np.full(devices.staying.shape, np.nan)
        order = np.argsort(-devices.coarseness(), stable=True)
        for stage, group in enumerate(np.array_split(order, min(stages, len(order)))):
            if stage:
                optimum = self._index([each.settings for each in self.estimates(path)])
            for d in group.tolist():
                states = devices.states(d, optimum[:, d])
                apart = devices.index_of(states) - optimum[:, d, None]
                path[:, states.members] = devices.staying[:, states.members]
                self._reroute(path, states, curvature[:, d, None] / 2 * apart**2)
        return path

    def _descend(self, path: Floats, curvature: Floats) -> Floats:
        """In each period, the few devices whose slopes promise most may go a step."""
        devices, most = self._devices, 2 + int(_STEPPING_SHARE * len(self._devices))
        for _ in range(_DESCENTS):
            slope, index, other = self._slopes(path), devices.index(path), path.copy()
            gain = abs(slope) - curvature / 2
            enough = np.sort(gain, axis=1)[:, -min(most, len(devices)), None]
            stepping = (gain > 0) & (gain >= enough)
            for d in np.flatnonzero(stepping.any(axis=0)).tolist():
                wanted = np.append(index[:, d], index[:, d] - np.sign(slope[:, d]))
                states = devices.states(d, wanted, path)
                change = devices.index_of(states) - index[:, d, None]
                costs = (slope * stepping)[:, d, None] * change
                costs += curvature[:, d, None] / 2 * change**2
                self._reroute(other, states, np.where(abs(change) <= _ONE_STEP, costs, np.inf))
            if self._cost(other) < self._cost(path):
                path = other
            else:
                most = max(most // 4, 1)
        return path

    def _slopes(self, path: Floats) -> Floats:
        """For each position."""
        slopes = np.array([each.slope for each in self.estimates(path)])
        return np.asarray(slopes[:, self._devices.leaders] * self._devices.step)

    def _reroute(self, path: Floats, states: States, costs: Floats) -> None:
        """Give one device its cheapest path, in place, if it has any."""
        costs = np.where(self._allowed(states), costs * self._hours[:, None], np.inf)
        if (found := cheapest_path(costs, [states.choices])) is not None:
            path[:, states.members] = states.settings[found[:, 0]]
