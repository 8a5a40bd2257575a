"""Which controls to move, when moves are capped or have a cost."""

import math
from collections.abc import Iterator

import numpy as np

from optimizer_service.auto.relaxation import NlpSolution
from optimizer_service.auto.workspace import Workspace
from varflow_model.arrays import Bools, Floats, Ints

Choice = frozenset[int]
"""The leaders of the controls that may move."""

_MOVED = 1e-4
"""Of a control's range."""
_EVERY_COUNT_UP_TO = 12


class MoveSelection:
    """Searches sets of controls, each ranked by its continuous optimum."""

    def __init__(self, space: Workspace, free: NlpSolution) -> None:
        self._space, self._moves, self._free = space, space.moves, free
        moves = space.moves
        self._span = np.maximum(moves.upper - moves.lower, 1e-9)
        self._candidates = moves.movable & (moves.size > 0)
        self._points: dict[Choice, NlpSolution] = {}
        self._sizes: dict[Choice, int] = {}

    def search(self) -> list[list[NlpSolution]]:
        """For some numbers of moves up to the cap, the optima of the sets tried, best first."""
        self._try(frozenset(), self._free)
        self._shrink_by_price()
        counts, relaxation = self._counts(), self._space.relaxation
        each = max(1, self._space.solve_budget // (2 * max(1, len(counts))))
        for change, order in ((self._grow, 1), (self._shrink, -1), (self._grow, 1)):
            for count in counts[::order]:
                end = relaxation.solves + each
                for choice, parent in change(count, max(2, round(2 * math.sqrt(each)))):
                    self._try(choice, parent)
                    if relaxation.solves >= end:
                        break
        sizes = sorted({size for size in self._sizes.values() if 0 < size <= self._moves.cap})
        return [[self._points[c] for c in self._ranked(size, size)] for size in sizes]

    def _counts(self) -> list[int]:
        """Every small number of moves and some larger ones, as far as the solves go."""
        most = min(self._moves.cap, int(self._moves.movable.sum()))
        if not most:
            return []
        number = min(2 * _EVERY_COUNT_UP_TO, max(2, self._space.solve_budget // 4))
        spread = np.geomspace(most, 1, number // 2 + 1).round().astype(int).tolist()
        return sorted({*spread, *range(1, min(most, number // 2) + 1)})

    def _shrink_by_price(self) -> None:
        """Reweighted L1 minimisation at a rising price, trying each set of moves that remains.

        This finds controls that only help together, which adding one at a time misses.
        """
        moves, point = self._moves, self._free
        self._try(self._moved(point), point)
        worth = max(abs(point.merit), 1e-6) if point.merit < np.inf else 1.0
        for share in np.geomspace(1e-6, 3e-2, min(12, max(4, self._space.solve_budget // 4))):
            change = abs(point.vector - moves.present) + 0.02 * self._span
            price = (share * worth + moves.cost) / change
            point = self._space.solve(self._free.lower, self._free.upper, point, price)
            self._try(self._moved(point), point)

    def _grow(self, count: int, breadth: int) -> Iterator[tuple[Choice, NlpSolution]]:
        """Forward selection: add to the best smaller sets the controls with large multipliers."""
        moves = self._moves
        for parent in self._ranked(0, count - 1):
            point, need = self._points[parent], count - self._sizes[parent]
            target = np.where(point.slope > 0, moves.lower, moves.upper)
            gain = point.slope * (moves.present - target) - moves.cost
            order = self._in_order(-gain, self._candidates & ~self._mask(parent))
            order = order[moves.size[order] <= need]
            sure = int((moves.size[order].cumsum() < need).sum())
            for last in order[sure : sure + breadth].tolist() or order[-1:].tolist():
                yield parent | {*order[:sure].tolist(), last}, point

    def _shrink(self, count: int, breadth: int) -> Iterator[tuple[Choice, NlpSolution]]:
        """Backward elimination: take the smallest moves out of the best larger sets."""
        moves = self._moves
        size = min((size for size in self._sizes.values() if size > count), default=0)
        for parent in self._ranked(size, size) if size else ():
            point = self._points[parent]
            share = abs(point.vector - moves.present) / self._span
            order = self._in_order(share, self._mask(parent) & self._candidates)
            sure = int((moves.size[order].cumsum() < size - count).sum())
            for last in order[sure : sure + breadth].tolist():
                yield parent - {*order[:sure].tolist(), last}, point

    def _try(self, choice: Choice, near: NlpSolution) -> None:
        if choice not in self._points:
            moves, mask = self._moves, self._mask(choice)
            lower, upper = (np.where(mask, s, moves.present) for s in (moves.lower, moves.upper))
            # Start from the present settings if those are nearer.
            undone = np.count_nonzero(
                ~mask & (abs(near.vector - moves.present) > _MOVED * self._span)
            )
            point = self._space.solve(lower, upper, moves.present if undone > mask.sum() else near)
            self._points[choice], self._sizes[choice] = point, int(mask.sum())
            if mask.sum() <= moves.cap:
                self._space.incumbent.offer(
                    np.where(mask, moves.nearest(point.vector), moves.present)
                )

    def _ranked(self, least: int, most: int) -> list[Choice]:
        return sorted(
            (choice for choice, size in self._sizes.items() if least <= size <= most),
            key=lambda c: self._points[c].merit + self._moves.cost[self._mask(c)].sum(),
        )

    def _mask(self, choice: Choice) -> Bools:
        mask = np.zeros(len(self._span), np.bool_)
        mask[list(choice)] = True
        return mask.take(self._moves.leader)

    def _moved(self, point: NlpSolution) -> Choice:
        moved = self._moves.in_gang(abs(point.vector - self._moves.present) > _MOVED * self._span)
        return frozenset(np.flatnonzero(moved & self._candidates).tolist())

    @staticmethod
    def _in_order(keys: Floats, among: Bools) -> Ints:
        order = np.argsort(keys, stable=True)
        return order[among[order]]
