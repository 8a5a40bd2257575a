"""A grid as its file gave it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from varflow_api.grid import Grid


class Positions(NamedTuple):
    """The settings that a file says a tap changer or switched shunt can take."""

    lower: float
    upper: float
    step: float = 0.0


@dataclass(frozen=True, eq=False)
class Case:
    """The grid that the services see, and the rest of what its file held.

    Attributes:
        struct: Every field in MATPOWER's layout, for saving. Its rows are the grid's rows.
        warnings: What was approximated or left out.
        taps: Tap changers that the file describes, by branch row.
        shunts: Switched shunts that the file describes, by bus row, with the bus's fixed part.
    """

    grid: Grid
    struct: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    taps: Mapping[int, Positions] = field(default_factory=dict)
    shunts: Mapping[int, Positions] = field(default_factory=dict)
