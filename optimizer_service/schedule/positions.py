"""Choosing the stepped devices' positions in every period.

Where every combination of positions can be solved in every period, dynamic programming gives the
best path exactly. Otherwise each device follows its continuous optimum as closely as its budget
allows, the coarsest first, and the paths are then improved.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from optimizer_service.schedule.devices import Devices
from optimizer_service.schedule.paths import Choices, cheapest_path, table_size
from optimizer_service.schedule.period import PeriodSearch, PeriodSolution
from varflow_model.arrays import Bools, Floats

_LARGEST_TABLE = 100_000
_STAGES, _DESCENTS = 3, 2
_APART = 0.25
"""In positions: nearer than this to its optimum, a device's slope says little of its curvature."""
_STEPPING_SHARE = 0.03


class PositionSearch:
    """A path has a row of states for each period. A `pinned` period keeps the first states."""

    def __init__(
        self, devices: Devices, periods: Sequence[PeriodSearch], hours: Floats, solves: int
    ) -> None:
        """`solves` may be spent on solving neighbouring positions one by one."""
        self._devices, self._periods, self._hours, self._solves = devices, periods, hours, solves
        self.staying = np.tile(devices.start, (len(periods), 1))

    def search(self, pinned: Bools, thorough: bool = True) -> Floats:
        self._pinned, count = pinned, len(self._periods)
        every = [self._devices.choices(d) for d in range(len(self._devices))]
        if not every:
            return self.staying
        combinations = math.prod(len(device.states) for device in every)
        if combinations * count <= self._solves and table_size(every, count) <= _LARGEST_TABLE:
            return self._best_of_all(self.staying, dict(enumerate(every)))
        curvature = self._curvature()
        path = min(
            self._follow_optimum(curvature, _STAGES if thorough else 1), self.staying, key=self.cost
        )
        path = self._descend(path, curvature) if thorough else path
        for _ in range(self._solves // (2 * count * len(every)) if thorough else 0):
            before = path
            for d in range(len(every)):
                device = self._devices.choices(d, np.append(path[:, d] - 1, path[:, d] + 1))
                path = self._best_of_all(path, {d: device}, reach=1.0)
            if np.array_equal(path, before):
                break
        return path

    def cost(self, path: Floats) -> float:
        merits = [each.merit for each in self.estimates(path)]
        return float(self._hours @ merits + self._devices.operations(path) @ self._devices.price)

    def estimates(self, path: Floats) -> list[PeriodSolution]:
        pairs = zip(self._periods, path, strict=True)
        return [period.estimate(self._devices.settings(states)) for period, states in pairs]

    def _best_of_all(
        self, path: Floats, chosen: dict[int, Choices], reach: float = np.inf
    ) -> Floats:
        """Solve every state of some devices that is within `reach` of the path."""
        columns, devices = list(chosen), list(chosen.values())
        costs = np.full((len(path), *(len(device.states) for device in devices)), np.inf)
        for t, period in enumerate(self._periods):
            for place in itertools.product(*map(range, costs.shape[1:])):
                states = path[t].copy()
                states[columns] = [
                    device.states[i] for device, i in zip(devices, place, strict=True)
                ]
                if abs(states - path[t]).max() <= (0 if self._pinned[t] else reach):
                    costs[t][place] = (
                        self._hours[t] * period.estimate(self._devices.settings(states)).merit
                    )
        better = path.copy()
        if (found := cheapest_path(costs, devices)) is not None:
            better[:, columns] = found
        return better

    def _curvature(self) -> Floats:
        """Of each period's merit by each device: the secant from staying put to the optimum."""
        slope = abs(self._slopes(self.staying))
        apart = abs(self.staying - [self._devices.states(period.free) for period in self._periods])
        secant = slope / apart.clip(min=_APART)
        typical = np.median(secant, axis=0) + 1e-9
        return np.asarray(np.where(apart < _APART, typical, np.maximum(secant, typical / 4)))

    def _follow_optimum(self, curvature: Floats, stages: int) -> Floats:
        """The finer devices make up for the coarser, which are fixed first."""
        devices, path = self._devices, np.full(self.staying.shape, np.nan)
        optimum = np.array([devices.states(period.free) for period in self._periods])
        order = np.argsort(-devices.coarseness, stable=True)
        for stage, group in enumerate(np.array_split(order, min(stages, len(order)))):
            if stage:
                optimum = np.array([devices.states(each.vector) for each in self.estimates(path)])
            for d in group.tolist():
                device = devices.choices(d, optimum[:, d])
                path[:, d] = self._path_of(
                    d,
                    device,
                    curvature[:, d, None] / 2 * (device.states - optimum[:, d, None]) ** 2,
                )
        return path

    def _descend(self, path: Floats, curvature: Floats) -> Floats:
        """In each period, the few devices whose slopes promise most may go a step."""
        devices, most = self._devices, 2 + int(_STEPPING_SHARE * len(self._devices))
        for _ in range(_DESCENTS):
            slope, other = self._slopes(path), path.copy()
            gain = abs(slope) - curvature / 2
            stepping = (gain > 0) & (
                gain >= np.sort(gain, axis=1)[:, -min(most, len(devices)), None]
            )
            for d in np.flatnonzero(stepping.any(axis=0)).tolist():
                device = devices.choices(
                    d, np.append(path[:, d], path[:, d] - np.sign(slope[:, d]))
                )
                change = device.states - path[:, d, None]
                costs = (
                    slope[:, d, None] * stepping[:, d, None] * change
                    + curvature[:, d, None] / 2 * change**2
                )
                other[:, d] = self._path_of(
                    d, device, np.where(abs(change) <= 1, costs, np.inf), path[:, d]
                )
            if self.cost(other) < self.cost(path):
                path = other
            else:
                most = max(most // 4, 1)
        return path

    def _slopes(self, path: Floats) -> Floats:
        """For each position."""
        slopes = np.array([each.slope for each in self.estimates(path)])
        return np.asarray(slopes[:, self._devices.masters] * self._devices.step)

    def _path_of(
        self, d: int, device: Choices, costs: Floats, otherwise: Floats | None = None
    ) -> Floats:
        barred = self._pinned[:, None] & (device.states != self._devices.start[d])
        found = cheapest_path(np.where(barred, np.inf, costs * self._hours[:, None]), [device])
        if found is None:
            return self.staying[:, d] if otherwise is None else otherwise
        return found[:, 0]
