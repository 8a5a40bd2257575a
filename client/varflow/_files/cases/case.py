"""A grid as its file gave it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from varflow_model.grid import Grid


@dataclass(frozen=True, eq=False)
class Case:
    """The grid that the services see, and the rest of what its file held.

    Attributes:
        struct: What to save as a MATPOWER case, with the fields that the model has no use for,
            such as costs and areas. Its buses, generators and branches are in the grid's order.
        warnings: What was approximated or left out.
    """

    grid: Grid
    struct: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
