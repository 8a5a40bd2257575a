"""Loads and shunts as columns of the bus table, which is how MATPOWER and the wire give them."""

import re

import numpy as np

from varflow_model import devices
from varflow_model.arrays import Schema, Table
from varflow_model.errors import Faults, InputError
from varflow_model.grid import Grid

# For each table of devices: its schema, and the bus column that totals each of its own.
_TOTALS = {
    "loads": (devices.LOAD, {"p_mw": "load_mw", "q_mvar": "load_mvar"}),
    "shunts": (devices.SHUNT, {"g_mw": "shunt_mw", "b_mvar": "shunt_mvar"}),
}
BUS_WITH_TOTALS = Schema(
    **devices.BUS.columns, load_mw=0.0, load_mvar=0.0, shunt_mw=0.0, shunt_mvar=0.0
)


def buses_with_totals(grid: Grid) -> Table:
    buses = BUS_WITH_TOTALS.taken_from(grid.buses)
    for name, (_, columns) in _TOTALS.items():
        for column, total in columns.items():
            buses[total] = grid.bus_total(getattr(grid, name), column)
    return buses


def grid_from_totals(base_mva: float, buses: Table, **tables: Table) -> Grid:
    """A grid in which each total becomes one unnamed device, unless `tables` list its devices."""
    sources = {}
    for name, (schema, columns) in _TOTALS.items():
        listed = tables.get(name, schema.new(0))
        given = np.any([buses[total] != 0 for total in columns.values()], axis=0)
        rows = np.flatnonzero(given & ~np.isin(buses["number"], listed["bus"]))
        values = {column: buses[total][rows] for column, total in columns.items()}
        tables[name] = np.append(listed, schema.new(len(rows), bus=buses["number"][rows], **values))
        sources[name] = dict(enumerate(rows.tolist(), start=len(listed)))

    def place(field: str) -> str:
        match = re.fullmatch(r"(loads|shunts)\[(\d+)\]\.(\w+)", field)
        if not match or (row := sources[match[1]].get(int(match[2]))) is None:
            return field
        return f"buses[{row}].{_TOTALS[match[1]][1][match[3]]}"

    try:
        grid = Grid(base_mva, devices.BUS.taken_from(buses), **tables)
    except InputError as error:
        raise error.renamed(place) from None
    _check_agreement(buses, buses_with_totals(grid))
    return grid


def _check_agreement(given: Table, summed: Table) -> None:
    """Otherwise an edit to a total, or to one of its devices, would be ignored in silence."""
    faults = Faults()
    for name, (_, columns) in _TOTALS.items():
        for total in columns.values():
            differs = (given[total] != 0) & ~np.isclose(given[total], summed[total], 1e-9, 1e-9)
            for row in np.flatnonzero(differs):
                faults.add(
                    f"buses[{row}].{total}",
                    f"is {given[total][row]:g}, but the {name} listed at bus "
                    f"{given['number'][row]} add up to {summed[total][row]:g}: change both, "
                    "or leave the bus's figure out",
                )
    faults.raise_any()
