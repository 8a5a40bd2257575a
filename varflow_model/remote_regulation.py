"""Generators that regulate another bus, alone or together, or that regulate with a slope."""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.topology import Topology


@dataclass(frozen=True, eq=False)
class RegulationGroup:
    """Generator buses that hold one bus's voltage. Buses are given by index.

    Each member gives `fixed_mvar` plus its share of one common reactive level, unless it is at a
    Q limit. The regulated bus may be a member itself.
    """

    regulated: int
    members: Ints
    shares: Floats
    """They add up to 1."""
    fixed_mvar: Floats
    """Of each member's generators that do not regulate."""
    between: Ints
    """The buses on a shortest path from each member to the regulated bus, with both ends."""
    slope_pu_per_mvar: float = 0.0
    """The voltage is held this far below its set-point for each MVAr. Only for a lone member."""


def find_paths(topology: Topology, regulated: Ints) -> dict[int, list[int] | None]:
    """For each bus that regulates another, a path to it by breadth-first search, or None.

    `regulated` is by bus, and -1 where there is no regulator. A path may not pass a bus whose
    voltage is held, since reactive power has next to no effect beyond one.
    """
    remote = np.flatnonzero((regulated >= 0) & (regulated != np.arange(len(regulated))))
    if not len(remote):
        return {}
    neighbours, live = defaultdict(list), topology.live_branch
    for a, b in zip(topology.from_bus[live].tolist(), topology.to_bus[live].tolist(), strict=True):
        neighbours[a].append(b)
        neighbours[b].append(a)
    held = set(regulated.tolist())

    def path(start: int, goal: int) -> list[int] | None:
        came_from, queue = {start: start}, deque([start])
        while queue and goal not in came_from:
            for other in neighbours[bus := queue.popleft()]:
                if other not in came_from and (other == goal or other not in held):
                    came_from[other] = bus
                    queue.append(other)
        if goal not in came_from:
            return None
        found = [goal]
        while found[-1] != start:
            found.append(came_from[found[-1]])
        return found

    # A bus whose own voltage another holds cannot use it to move a third.
    return {b: None if b in held else path(b, int(regulated[b])) for b in remote.tolist()}
