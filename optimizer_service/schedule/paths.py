"""The cheapest states of some devices through the periods, by dynamic programming."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Floats, Ints

_WEAR = 1e-9
"""The least price of an operation, so that none is made for nothing."""
_MOST_LEVELS = 128


class Choices(NamedTuple):
    """The states of a device. It may have several parts that wear, such as the banks of a bus."""

    travel: Floats
    """By part: the operations from each state to each. Infinite if that change is not allowed."""
    start: int
    budget: Floats
    """By part, as is the price of an operation."""
    price: Floats

    def counters(self, periods: int) -> tuple[Ints, Ints]:
        """The travel and the budget of each part whose budget can bind.

        If their counts have too many combinations, one counter takes the largest travel of any
        part against the least budget, which keeps every budget.
        """
        travel = np.where(np.isfinite(self.travel).all(axis=0), self.travel, 0).astype(np.int64)
        binds = self.budget < periods * travel.max(axis=(1, 2))
        rows = np.column_stack([self.budget, travel.reshape(len(travel), -1)])[binds]
        rows = np.unique(rows, axis=0).astype(np.int64)
        budget, travel = rows[:, 0], rows[:, 1:].reshape(-1, *travel.shape[1:])
        if len(budget) > 1 and math.prod((budget + 1).tolist()) > _MOST_LEVELS:
            return travel.max(axis=0, keepdims=True), budget.min(keepdims=True)
        return travel, budget


def table_size(devices: Sequence[Choices], periods: int) -> int:
    sizes = ([each.travel.shape[1], *(each.counters(periods)[1] + 1).tolist()] for each in devices)
    return math.prod(itertools.chain(*sizes))


def cheapest_path(costs: Floats, devices: Sequence[Choices]) -> Ints | None:
    """A row of states for each period, or None if every path costs infinitely much.

    `costs` has an axis for the periods, and one for each device's states. This is Bellman's
    recursion over each device's state and the operations that it has used. Devices change state
    independently, so each transition is taken one device at a time.
    """
    periods = len(costs)
    transitions, came_from = [_transition(each, periods) for each in devices], []
    shape = [size for before, _ in transitions for size in before.shape[1:]]
    value = np.full(shape, np.inf)
    value[tuple(index for device in devices for index in (device.start, 0))] = 0.0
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
    at = [int(i) for i in np.unravel_index(value.argmin(), value.shape)]
    path = np.empty((periods, len(devices)), np.int64)
    for period in reversed(range(periods)):
        for d in reversed(range(len(devices))):
            state, level = at[2 * d : 2 * d + 2]
            path[period, d], earlier = state, int(came_from.pop()[tuple(at)])
            at[2 * d : 2 * d + 2] = earlier, int(transitions[d][0][earlier, state, level])
    return path


def _transition(device: Choices, periods: int) -> tuple[Ints, Floats]:
    """By old state, new state and level after: the level before, and the price.

    A level is one combination of the operations that each counter has used.
    """
    travel, budget = device.counters(periods)
    sizes = (budget + 1).tolist()
    level = np.arange(math.prod(sizes))
    before = np.zeros((*device.travel.shape[1:], 1), np.int64) + level
    allowed = np.isfinite(device.travel[..., None]).all(axis=0) & (before >= 0)
    for n, (own, size) in enumerate(zip(travel[..., None], sizes, strict=True)):
        stride = math.prod(sizes[:n])
        allowed &= level // stride % size >= own
        before -= stride * own
    price = np.tensordot(device.price.clip(min=_WEAR), np.nan_to_num(device.travel, posinf=0), 1)
    return np.where(allowed, before, 0), np.where(allowed, price[..., None], np.inf)
