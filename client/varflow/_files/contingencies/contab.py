"""MATPOWER's change tables. The rows that share a label are one contingency."""

from collections.abc import Iterator

import numpy as np

from varflow._files.cases.columns import BRANCH, BUS, CHANGES, GEN
from varflow._files.cases.matlab.script import read_script
from varflow._files.contingencies.entry import Entry
from varflow_model.devices import ISOLATED
from varflow_model.errors import InputError
from varflow_model.grid import Grid
from varflow_model.limits import Contingency
from varflow_model.names import Names

# For each table that a change can trip a row of: its column, from 1, and the value that does so.
_TRIPS = {
    CHANGES["CT_TBRCH"]: ("branches", BRANCH["BR_STATUS"] + 1, 0),
    CHANGES["CT_TGEN"]: ("generators", GEN["GEN_STATUS"] + 1, 0),
    CHANGES["CT_TBUS"]: ("buses", BUS["BUS_TYPE"] + 1, ISOLATED),
}
_COLUMNS = 7
_LONGEST_NAME = 60


def read_contab(text: str, source: str, grid: Grid) -> Iterator[Contingency]:
    tables = [
        value
        for value in read_script(text, source).values()
        if isinstance(value, np.ndarray) and value.dtype != object and value.shape[1] == _COLUMNS
    ]
    if len(tables) != 1 or not np.isfinite(tables[0]).all():
        raise InputError(source, f"must give one change table, of {_COLUMNS} columns of numbers")
    names, entries = Names(grid), dict[float, Entry]()
    for number, (label, _, table, row, column, how, value) in enumerate(tables[0].tolist(), 1):
        place = f"{source}: row {number}"
        entry = entries.setdefault(label, Entry(f"{label:.12g}", place))
        kind, *trips = _TRIPS.get(table, ("",))
        if trips == [column, value] and how == CHANGES["CT_REP"] and row != 0:
            known = row == int(row) and 1 <= row <= len(getattr(grid, kind))
            found = [names.device(kind, int(row) - 1)] if known else []
            entry.add(found, f"row {row:g} of the {kind}", place)
        else:
            entry.leave_out(f"the change in row {number}")
    for entry in entries.values():
        if len(devices := " + ".join(entry.trip)) <= _LONGEST_NAME and devices:
            entry.name += f" ({devices})"
        yield entry.finished()
