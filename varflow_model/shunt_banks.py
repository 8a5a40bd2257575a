"""The switched shunts of one bus as one stepped device, since a control sets the bus's total."""

from collections.abc import Sequence
from typing import NamedTuple

from varflow_model.positions import PositionTable

# Enough for any real station. Beyond it, the totals that take the fewest operations are kept.
_MOST_TOTALS = 500


class Bank(NamedTuple):
    id: str
    positions: PositionTable
    present_mvar: float

    @property
    def position(self) -> int:
        return self.positions.nearest(self.present_mvar)

    def drawn_mw(self, position: int) -> float:
        """The part of its real power that follows its position."""
        table = self.positions
        return table.g_mw[position - table.first] if table.g_mw else 0.0


class Banks:
    """`table` lists the totals that the bus can have, with its other shunts included.

    A lone bank keeps its own position numbers. The totals of several count from 0 at the lowest.
    """

    def __init__(self, banks: Sequence[Bank], present_mvar: float) -> None:
        self.banks = banks
        others = present_mvar - sum(bank.present_mvar for bank in banks)
        ways: list[tuple[float, tuple[int, ...]]]
        if len(banks) == 1:
            own = banks[0].positions
            ways = [(others + mvar, (own.first + i,)) for i, mvar in enumerate(own.settings)]
            first, position = own.first, own.position
        else:
            ways, first, position = _cheapest_ways(banks, others), 0, None
        self._positions = [positions for _, positions in ways]
        totals = (present_mvar if abs(t - present_mvar) < 1e-8 else round(t, 10) for t, _ in ways)
        continuous = any(bank.positions.continuous for bank in banks)
        g_mw: tuple[float, ...] = ()
        if any(bank.positions.g_mw for bank in banks):
            g_mw = tuple(sum(map(Bank.drawn_mw, banks, way)) for way in self._positions)
        self.table = PositionTable(tuple(totals), first, position, continuous, g_mw=g_mw)

    def positions(self, total_mvar: float) -> tuple[int, ...]:
        """The position of each bank that gives the nearest total."""
        return self._positions[self.table.nearest(total_mvar) - self.table.first]


def _cheapest_ways(banks: Sequence[Bank], others: float) -> list[tuple[float, tuple[int, ...]]]:
    """Each total, ascending, with the positions that reach it in the fewest operations.

    This is dynamic programming over the banks, as for a subset sum.
    """
    ways: dict[float, tuple[int, tuple[int, ...]]] = {others: (0, ())}
    for bank in banks:
        now, extended = bank.position, []
        own = sorted(
            enumerate(bank.positions.settings, bank.positions.first), key=lambda p: abs(p[0] - now)
        )
        for total, (operations, positions) in ways.items():
            for position, mvar in own[:_MOST_TOTALS]:
                way = operations + abs(position - now), (*positions, position)
                extended.append((way, round(total + mvar, 9)))
        ways = {}
        for way, total in sorted(extended):
            if len(ways) < _MOST_TOTALS:
                ways.setdefault(total, way)
    return sorted((total, positions) for total, (_, positions) in ways.items())
