"""Parallel transformers and those in small loops, and the reactive power that circulates there.

If the turns ratios around a loop do not cancel, their mismatch drives a current through the loop's
impedance. By superposition that current is the same whatever the loop also carries.
"""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.resolved_grid import ResolvedGrid

NOTABLE_MVAR = 1.0
"""A smaller rise in the circulating power does not count."""
_MOST_BRANCHES = 6
"""Two three-winding transformers make a loop of four, and a bus coupler on each side adds two."""
_LINES_SHARE = 0.1
"""Of the loop's impedance. Longer lines lead to another substation, which has its own needs."""
_MOST_UNLIKE = 3.0
"""The search takes a loop to have at most this many times the impedance of its transformer."""


class TransformerLoop(NamedTuple):
    transformers: Ints
    """Their indexes among the branches."""
    signs: Floats
    """1 where the loop enters at the from end, and -1 where it enters at the to end."""
    mvar_per_mismatch: float

    def circulating_mvar(self, ratios: Floats) -> Floats:
        """At nominal voltage, and with a sign, given rows of the turns ratios of `transformers`."""
        return np.asarray(self.mvar_per_mismatch * (np.log(ratios) @ self.signs))


def find_loops(grid: ResolvedGrid, transformers: Iterable[int]) -> list[TransformerLoop]:
    """The loop of least impedance through each of these branches, if it is small. Each once."""
    finder, loops = _LoopFinder(grid), dict[frozenset[int], TransformerLoop]()
    for transformer in transformers:
        if path := finder.path_around(transformer):
            loops.setdefault(frozenset(branch for branch, _ in path), finder.loop(path))
    return list(loops.values())


_Path = tuple[tuple[int, int], ...]
"""Branches, each with its sign."""


class _LoopFinder:
    def __init__(self, grid: ResolvedGrid) -> None:
        topology, branches = grid.topology, grid.grid.branches
        self._base_mva, self._is_transformer = grid.grid.base_mva, grid.is_transformer
        self._impedance = np.hypot(branches["r_pu"], branches["x_pu"]).tolist()
        self._ends = list(zip(topology.from_bus.tolist(), topology.to_bus.tolist(), strict=True))
        self._leaving: list[list[tuple[int, int, int]]] = [[] for _ in grid.grid.buses]
        for branch in np.flatnonzero(topology.live_branch).tolist():
            start, end = self._ends[branch]
            self._leaving[start].append((branch, 1, end))
            self._leaving[end].append((branch, -1, start))

    def path_around(self, transformer: int) -> _Path:
        """Dijkstra's algorithm, from its end with fewer branches to the other. Empty if none."""
        goal, start = self._ends[transformer]
        sign = 1
        if len(self._leaving[goal]) < len(self._leaving[start]):
            goal, start, sign = start, goal, -1
        own_pu, seen = self._impedance[transformer], set()
        most_lines_pu = _LINES_SHARE * _MOST_UNLIKE * own_pu
        queue: list[tuple[float, float, int, _Path]] = [(own_pu, 0, start, ((transformer, sign),))]
        while queue:
            total_pu, lines_pu, bus, path = heapq.heappop(queue)
            if bus == goal:
                return path if lines_pu <= _LINES_SHARE * total_pu else ()
            if bus in seen or len(path) == _MOST_BRANCHES:
                continue
            seen.add(bus)
            for branch, direction, end in self._leaving[bus]:
                impedance = self._impedance[branch]
                lines = lines_pu if self._is_transformer[branch] else lines_pu + impedance
                if branch != transformer and lines <= most_lines_pu:
                    onward = total_pu + impedance, lines, end, (*path, (branch, direction))
                    heapq.heappush(queue, onward)
        return ()

    def loop(self, path: _Path) -> TransformerLoop:
        branches, signs = np.array(sorted(path)).T
        impedance = sum(self._impedance[branch] for branch in branches)
        kept = self._is_transformer[branches]
        kept[branches == path[0][0]] = True  # A tap control makes any branch a transformer.
        return TransformerLoop(branches[kept], 1.0 * signs[kept], self._base_mva / impedance)
