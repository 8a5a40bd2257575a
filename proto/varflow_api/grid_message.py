"""A grid as the wire holds it, where a bus carries the totals of its loads and shunts."""

from dataclasses import dataclass, fields
from typing import Annotated, Self

from varflow_model import devices
from varflow_model.arrays import Table
from varflow_model.bus_totals import BUS_WITH_TOTALS, buses_with_totals, grid_from_totals
from varflow_model.grid import Grid


@dataclass(frozen=True, eq=False)
class GridMessage:
    base_mva: float
    buses: Annotated[Table, BUS_WITH_TOTALS]
    generators: Annotated[Table, devices.GENERATOR]
    branches: Annotated[Table, devices.BRANCH]
    loads: Annotated[Table, devices.LOAD]
    shunts: Annotated[Table, devices.SHUNT]
    tap_changers: Annotated[Table, devices.TAP_CHANGER]
    dc_links: Annotated[Table, devices.DC_LINK]

    @classmethod
    def of(cls, grid: Grid) -> Self:
        loads, shunts = _if_identified(grid.loads), _if_identified(grid.shunts)
        tables = {field.name: getattr(grid, field.name) for field in fields(grid)}
        tables |= {"buses": buses_with_totals(grid), "loads": loads, "shunts": shunts}
        return cls(**tables)

    def to_grid(self) -> Grid:
        return grid_from_totals(**vars(self))


def _if_identified(table: Table) -> Table:
    """No rows, if the buses' totals say all that there is to say of these devices."""
    telling = set(table.dtype.names or ()) - {"bus", "p_mw", "q_mvar", "g_mw", "b_mvar"}
    return table if any(any(table[column].tolist()) for column in telling) else table[:0]
