"""A grid as the wire holds it, where a bus carries the totals of its loads and shunts."""

from dataclasses import dataclass, fields
from typing import Annotated, Self

import numpy as np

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
    busbar_sections: Annotated[Table, devices.BUSBAR_SECTION]
    temporary_limits: Annotated[Table, devices.TEMPORARY_LIMIT]

    @classmethod
    def of(cls, grid: Grid) -> Self:
        loads, shunts = _if_identified(grid, grid.loads), _if_identified(grid, grid.shunts)
        tables = {field.name: getattr(grid, field.name) for field in fields(grid)}
        tables |= {"buses": buses_with_totals(grid), "loads": loads, "shunts": shunts}
        return cls(**tables)

    def to_grid(self) -> Grid:
        return grid_from_totals(**vars(self))


def _if_identified(grid: Grid, table: Table) -> Table:
    """No rows, if the buses' totals would give these very devices again."""
    powers = {"p_mw", "q_mvar", "g_mw", "b_mvar"} & (columns := set(table.dtype.names or ()))
    is_told = any(any(table[column].tolist()) for column in columns - powers - {"bus"})
    in_order = (np.diff(grid.bus_rows(table["bus"])) > 0).all()
    is_nothing = np.all([table[column] == 0 for column in powers], axis=0).any()
    return table if is_told or is_nothing or not in_order else table[:0]
