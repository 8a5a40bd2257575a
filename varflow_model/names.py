"""What elements are called: by their buses, as "6-9" or "4-18#2", and by their file's ids."""

import difflib
import re
from collections import defaultdict
from contextlib import suppress
from functools import cached_property

from varflow_model.errors import InputError
from varflow_model.grid import Grid
from varflow_model.recent import Recent

_BRANCH = re.compile(r"\s*([0-9]{1,19})\s*-\s*([0-9]{1,19})\s*(?:#\s*([0-9]{1,9})\s*)?")
_RECENT_CIRCUITS = Recent[dict[frozenset[int], list[int]]]()


class Names:
    """Errors are placed at the `field` that each lookup is given."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._ids: dict[str, dict[str, list[int]]] = {}
        self._at_bus: dict[str, dict[int, list[int]]] = {}

    def with_id(self, table: str, text: str) -> list[int]:
        """The indices of the devices in a table that have this id."""
        if table not in self._ids:
            found = defaultdict(list)
            for row, each in enumerate(getattr(self._grid, table)["id"].tolist()):
                found[each.strip()].append(row)
            self._ids[table] = {key: rows for key, rows in found.items() if key}
        return self._ids[table].get(text.strip(), [])

    def similar_id(self, table: str, text: str) -> str:
        """The end of a message about an id that `with_id` did not find. It may be empty."""
        close = difflib.get_close_matches(text, self._ids[table], n=1)
        return f': did you mean "{close[0]}"?' if close else ""

    def bus(self, number: int, field: str) -> int:
        if (row := self._bus_rows.get(number)) is None:
            raise InputError(field, f"bus {number} is not in the grid")
        return row

    def element(self, table: str, row: int) -> str:
        """A bus's number or a branch's name."""
        return (
            self.branch_name(row) if table == "branches" else str(self._grid.buses["number"][row])
        )

    def device(self, table: str, row: int) -> str:
        """As an outage names it, such as "6-9", "bus:5" or "generator:5#2"."""
        if table in ("branches", "buses"):
            return (
                self.branch_name(row) if table == "branches" else f"bus:{self.element(table, row)}"
            )
        beside = self.at_bus(table)[number := int(getattr(self._grid, table)["bus"][row])]
        return f"{table[:-1]}:{number}" + (f"#{beside.index(row) + 1}" if len(beside) > 1 else "")

    def at_bus(self, table: str) -> dict[int, list[int]]:
        """The indices of a table's devices, by the number of their bus."""
        if table not in self._at_bus:
            found = defaultdict(list)
            for row, number in enumerate(getattr(self._grid, table)["bus"].tolist()):
                found[number].append(row)
            self._at_bus[table] = dict(found)
        return self._at_bus[table]

    def branch_name(self, row: int) -> str:
        start, end = (int(self._grid.branches[key][row]) for key in ("from_bus", "to_bus"))
        circuits = self._circuits[frozenset((start, end))]
        return f"{start}-{end}" + (f"#{circuits.index(row) + 1}" if len(circuits) > 1 else "")

    def branches(self, text: str, field: str) -> list[int]:
        """Every branch that a name means, in either direction, or else that has this id."""
        try:
            return self.find_branches(text) or self._named_branches(text, field)
        except InputError as error:
            hint = self.similar_id("branches", text)
            raise InputError(field, error.faults[0].problem + hint) from None

    def find_branches(self, text: str) -> list[int]:
        """As `branches`, but empty if there is none."""
        with suppress(InputError):
            return self._named_branches(text, "")
        changers = self._grid.tap_changers["branch"][self.with_id("tap_changers", text)]
        return list(self.with_id("branches", text) or changers.tolist())

    @staticmethod
    def named_ends(text: str) -> tuple[int, int] | None:
        """The numbers of the buses in a branch's name, in the order given. None for an id."""
        return (int(match[1]), int(match[2])) if (match := _BRANCH.fullmatch(text)) else None

    def station(self, table: str, row: int) -> str:
        """What the file calls a bus and its substation. A branch has those of both of its ends."""
        if table == "branches":
            ends = self._grid.branches[["from_bus", "to_bus"]][row].item()
            names = (self.station("buses", self._bus_rows[number]) for number in ends)
            return " to ".join(dict.fromkeys(filter(None, names)))
        parts = self._grid.buses[["substation", "name"]][row].item()
        return " ".join(dict.fromkeys(filter(None, (part.strip() for part in parts))))

    def _named_branches(self, text: str, field: str) -> list[int]:
        if not (match := _BRANCH.fullmatch(text)):
            problem = f'{text!r} is not a branch name such as "6-9" or "4-18#2", nor an id'
            raise InputError(field, problem)
        start, end = int(match[1]), int(match[2])
        circuits = self._circuits.get(frozenset((start, end)))
        if not circuits:
            raise InputError(field, f"no branch joins buses {start} and {end}")
        if match[3] is None:
            return list(circuits)
        if not 1 <= int(match[3]) <= len(circuits):
            raise InputError(
                field,
                f"there is no circuit #{match[3]} between buses {start} and {end}: "
                f"they have {len(circuits)}, counted from #1",
            )
        return [circuits[int(match[3]) - 1]]

    @cached_property
    def _bus_rows(self) -> dict[int, int]:
        return {number: row for row, number in enumerate(self._grid.buses["number"].tolist())}

    @cached_property
    def _circuits(self) -> dict[frozenset[int], list[int]]:
        starts, ends = self._grid.branches["from_bus"], self._grid.branches["to_bus"]

        def find() -> dict[frozenset[int], list[int]]:
            circuits = defaultdict(list)
            for row, pair in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
                circuits[frozenset(pair)].append(row)
            return dict(circuits)

        return _RECENT_CIRCUITS.get((starts, ends), find)
