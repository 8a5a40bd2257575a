"""Choosing every setting of every period, where no control is free.

This is block coordinate descent on exact power flows. A block is one device's whole path, which
dynamic programming chooses within its budget while the other devices keep theirs.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from optimizer_service.schedule.devices import Devices, States, spread_out
from optimizer_service.schedule.paths import cheapest_path
from optimizer_service.schedule.period import ExactPeriod
from varflow_model.arrays import Bools, Floats

_SWEEPS = 6
_EARLY = 3
"""The optima of this many periods give a first answer, in case time runs out."""
_POOLED_OPTIMA, _SHARES = 10, np.array([1.0, 0.85, 0.65, 0.4])
"""An optimum lies on limits that another period would pass, so the pool has shorter steps too."""
_CHECKS_OF_A_DEVICE, _CHECKS_OF_THE_POOL = 2, 12
"""How often a path that fails under the outages is replaced by the next best."""


class BlockDescent:
    def __init__(self, devices: Devices, periods: Sequence[ExactPeriod], hours: Floats) -> None:
        self._devices, self._periods, self._hours = devices, periods, hours

    def paths(self) -> Iterator[Floats]:
        """The path after each sweep over the devices, from each of two starts.

        Single devices cannot make moves that only work together, so both starts come from the
        periods' optima. The first keeps every budget. The second is those optima themselves.
        """
        periods = last, *_ = self._periods
        is_early = np.isin(range(len(periods)), np.linspace(0, len(periods) - 1, _EARLY, dtype=int))
        for chosen in filter(np.any, (is_early, ~is_early)):
            for t in np.flatnonzero(chosen).tolist():
                periods[t].search(last if chosen is is_early else periods[t - 1])
                last = periods[t]
            optima = self._devices.completed(np.array([each.optimum for each in periods]))
            yield (pooled := self._pooled(optima))
        for path in pooled, optima:
            for _ in range(_SWEEPS):
                before, path = path, self._sweep(path)
                yield path
                if np.array_equal(path, before, equal_nan=True):
                    break

    def _pooled(self, optima: Floats) -> Floats:
        """The best path through a pool of whole vectors, as if all devices were one."""
        devices, columns = self._devices, self._devices.columns
        chosen = spread_out(np.nan_to_num(np.hstack([optima, devices.staying])), _POOLED_OPTIMA)
        best, present = np.hsplit(chosen, 2)
        shorter = present + _SHARES[1:, None, None] * (best - present)
        pool = np.vstack([best, devices.snapped(np.vstack(list(shorter)))])
        states = devices.among(columns, pool[:, columns])
        return self._best(devices.staying, states, optima, _CHECKS_OF_THE_POOL)

    def _sweep(self, path: Floats) -> Floats:
        for d, index in enumerate(self._devices.index(path).T):
            states = self._devices.states(d, np.append(index - 2, index + 2), path)
            path = self._best(path, states, path, _CHECKS_OF_A_DEVICE)
        return path

    def _best(self, path: Floats, states: States, like: Floats, checks: int) -> Floats:
        """With the cheapest path of these states.

        Outages are dear, so they are taken to be as on the path `like` until a state is chosen.
        """
        costs = np.full(states.allowed.shape, np.inf)
        for t, period in enumerate(self._periods):
            rows = np.tile(path[t], (int(states.allowed[t].sum()), 1))
            rows[:, states.members] = states.settings[states.allowed[t]]
            costs[t, states.allowed[t]] = period.costs(rows, like[t])
        is_exact = np.full(costs.shape, not self._periods[0].problem.has_outages)
        unchanged = (states.settings == path[:, None, states.members]).all(axis=2)
        self._solve(path, states, unchanged & ~is_exact, costs, is_exact)
        for left in reversed(range(checks + 1)):
            usable = costs if left else np.where(is_exact, costs, np.inf)
            if (found := cheapest_path(usable * self._hours[:, None], [states.choices])) is None:
                break
            chosen = np.arange(len(states.settings)) == found
            if is_exact[chosen].all():
                return states.along(path, found[:, 0])
            self._solve(path, states, chosen & ~is_exact, costs, is_exact)
        return path

    def _solve(
        self, path: Floats, states: States, chosen: Bools, costs: Floats, is_exact: Bools
    ) -> None:
        """Replace these costs by those under every outage."""
        for t, state in np.argwhere(chosen).tolist():
            settings = path[t].copy()
            settings[states.members] = states.settings[state]
            costs[t, state], is_exact[t, state] = self._periods[t].exact_cost(settings), True
