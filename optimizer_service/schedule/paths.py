"""The cheapest positions of some devices through the periods, by dynamic programming."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Floats

_WEAR = 1e-9
"""The least price of an operation, so that none is made for nothing."""


class Choices(NamedTuple):
    states: Floats
    travel: Floats
    """The operations from each state to each. Infinite if that change is not allowed."""
    start: int
    budget: float
    price: float

    def levels(self, periods: int) -> int:
        """The counts of operations used that must be told apart: 1 if the budget cannot bind."""
        most = periods * self.travel[np.isfinite(self.travel)].max()
        return 1 if self.budget >= most else int(self.budget) + 1


def table_size(devices: Sequence[Choices], periods: int) -> int:
    return math.prod(len(device.states) * device.levels(periods) for device in devices)


def cheapest_path(costs: Floats, devices: Sequence[Choices]) -> Floats | None:
    """A row of states for each period, or None if every path costs infinitely much.

    `costs` has an axis for the periods, and one for each device's states. This is Bellman's
    recursion over each device's state and the operations that it has used. Devices change state
    independently, so each transition is taken one device at a time.
    """
    periods = len(costs)
    shape = [size for each in devices for size in (len(each.states), each.levels(periods))]
    value = np.full(shape, np.inf)
    value[tuple(index for device in devices for index in (device.start, 0))] = 0.0
    transitions, came_from = [_transition(each, periods) for each in devices], []
    for cost in costs:
        for d, (before, price) in enumerate(transitions):
            own = np.moveaxis(value, (2 * d, 2 * d + 1), (-2, -1))
            reached = own[..., np.arange(len(before))[:, None, None], before] + price
            origin = reached.argmin(axis=-3).astype(np.int16)
            value, origin = (
                np.moveaxis(a, (-2, -1), (2 * d, 2 * d + 1)) for a in (reached.min(axis=-3), origin)
            )
            came_from.append(origin)
        value = value + np.expand_dims(cost, tuple(range(1, len(shape), 2)))
    if value.min() == np.inf:
        return None
    at, path = (
        [int(i) for i in np.unravel_index(value.argmin(), value.shape)],
        np.empty((periods, len(devices))),
    )
    for period in reversed(range(periods)):
        for d in reversed(range(len(devices))):
            path[period, d] = devices[d].states[at[2 * d]]
            earlier = int(came_from.pop()[tuple(at)])
            at[2 * d : 2 * d + 2] = (
                earlier,
                int(transitions[d][0][earlier, at[2 * d], at[2 * d + 1]]),
            )
    return path


def _transition(device: Choices, periods: int) -> tuple[np.ndarray, Floats]:
    """By old state, new state and operations used after: those used before, and the price."""
    levels, allowed = device.levels(periods), np.isfinite(device.travel)[..., None]
    travel = np.where(allowed, device.travel[..., None], 0)
    binds = levels > 1 or device.budget == 0
    before = np.arange(levels) - (travel * binds).astype(np.int64)
    price = np.where(allowed & (before >= 0), travel * max(device.price, _WEAR), np.inf)
    return before.clip(min=0), price
