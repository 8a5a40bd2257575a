"""A grid's devices as PSS/E addresses them: by their buses and a code.

The code is the one in a RAW file's id. In any other grid, circuits and machines count from 1.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from varflow._files.contingencies.psse_subsystems import Record
from varflow_model.arrays import Bools
from varflow_model.dc_links import find_links
from varflow_model.grid import Grid
from varflow_model.names import Names

_RAW_ID = re.compile(r"([0-9]+(?:-[0-9]+){0,2}) (ckt|unit|load|shunt|switched shunt) (.{1,12})")
_WORDS = {"branches": "ckt", "generators": "unit", "loads": "load", "shunts": "shunt"}
_ACTIONS = {
    "open_branch": "ckt",
    "open_three_winding": "ckt",
    "remove_machine": "unit",
    "remove_load": "load",
    "remove_shunt": "shunt",
    "remove_switched_shunt": "switched shunt",
}


class Single(NamedTuple):
    """One device. `buses` are the file's own numbers, and `rows` those that they were merged to."""

    name: str
    label: str
    word: str
    buses: tuple[int, ...]
    code: str
    rows: list[int]
    in_service: bool


class Elements:
    def __init__(self, grid: Grid) -> None:
        self._grid, self._names = grid, Names(grid)
        self._at: dict[tuple[str, tuple[int, ...]], list[Single]] = defaultdict(list)
        self._all: list[Single] = []
        self._is_raw = False
        for table in _WORDS:
            self._index(table)
        self._index_transformers()

    def tripped(self, action: Record) -> list[str] | None:
        """Empty if the grid lacks the element, and None if the action is not a trip."""
        if (kind := action["kind"]) == "disconnect_bus":
            return [f"bus:{action['bus']}"] if action["bus"] in self._grid.buses["number"] else []
        if (word := _ACTIONS.get(kind)) is None:
            return None
        word = word if self._is_raw else word.removeprefix("switched ")
        buses = action.get("buses") or [
            action[key] for key in ("bus", "from", "to") if key in action
        ]
        code = action.get("circuit") or action.get("id")
        there = self._at.get((word, tuple(sorted(buses))), ())
        found = [each for each in there if code is None or each.code == code.strip().upper()]
        if word == "load":  # Its distributed generation goes with it.
            more = (f"{each.label} generation" for each in found)
            return [each.name for each in found] + [
                own for own in more if self._names.with_id("generators", own)
            ]
        return [each.name for each in found]

    def dc_link(self, name: str) -> list[str]:
        return [f"dc:{own}" for own in find_links(self._grid) if own.upper() == name.upper()]

    def singles(self, rule: Record, inside: Bools, skips: Iterable[Record]) -> list[Single]:
        """The devices in service that an automatic rule takes from a subsystem's buses."""
        skipped = {(*sorted((s["from"], s["to"])), s["circuit"].strip().upper()) for s in skips}
        word, kv = "unit" if rule["target"] == "unit" else "ckt", self._grid.buses["base_kv"]
        found = []
        for each in self._all:
            if (
                each.word != word
                or not each.in_service
                or (*sorted(each.buses), each.code) in skipped
            ):
                continue
            within = inside[each.rows]
            if rule["target"] == "tie":
                is_chosen = within.any() and not within.all()
            elif len(each.rows) > 2 and rule.get("low_voltage_3w"):
                is_chosen = within[kv[each.rows].argmin()]
            else:
                is_chosen = within.all()
            found += [each] if is_chosen else []
        return found

    def _index(self, table: str) -> None:
        devices = getattr(self._grid, table)
        columns = ["from_bus", "to_bus"] if table == "branches" else ["bus"]
        numbers = np.array([devices[column] for column in columns]).T
        rows = self._grid.bus_rows(numbers).tolist()
        owned = devices["transformer_id"] if table == "branches" else np.full(len(devices), "")
        for row in np.flatnonzero(owned == "").tolist():
            name, closed = self._names.device(table, row), not devices["out_of_service"][row]
            is_converter = table == "generators" and devices["dc_link"][row]
            if not is_converter:
                self._add(
                    name,
                    devices["id"][row],
                    _WORDS[table],
                    numbers[row].tolist(),
                    rows[row],
                    closed,
                )

    def _index_transformers(self) -> None:
        branches, windings = self._grid.branches, defaultdict(list)
        for row in np.flatnonzero(branches["transformer_id"] != "").tolist():
            windings[branches["transformer_id"][row]].append(row)
        for own, rows in windings.items():
            ends = branches[rows][["from_bus", "to_bus"]].tolist()
            buses = [
                bus for pair in ends for bus in pair if not all(bus in other for other in ends)
            ]
            closed = not branches["out_of_service"][rows].all()
            places = self._grid.bus_rows(np.array(buses, np.int64)).tolist()
            self._add(f"branch:{own}", own, "ckt", buses, places, closed)

    def _add(
        self, name: str, own: str, word: str, buses: list[int], rows: list[int], closed: bool
    ) -> None:
        if match := _RAW_ID.fullmatch(own):
            self._is_raw, word, code = True, match[2], match[3].upper()
            buses = list(map(int, match[1].split("-")))
        elif self._is_raw:  # The reader made this one up, as for a STATCOM.
            return
        else:
            code = str(len(self._at[word, tuple(sorted(buses))]) + 1)
        self._all.append(each := Single(name, own or name, word, tuple(buses), code, rows, closed))
        self._at[word, tuple(sorted(buses))].append(each)
