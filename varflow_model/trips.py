"""The names of devices that can trip, and what each takes out of service."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple, Self, get_args

import numpy as np

from varflow_model.arrays import Ints
from varflow_model.dc_links import find_links
from varflow_model.errors import InputError, some
from varflow_model.limits import OutageWord
from varflow_model.resolved_grid import ResolvedGrid

Rows = tuple[int, ...]

_AT_BUS = re.compile(r"([0-9]{1,18})\s*(?:#\s*([0-9]{1,9}))?")
_KINDS = "branch", "generator", "dc", "load", "shunt", "bus"
_TABLES = {"generator": "generators", "load": "loads", "shunt": "shunts"}


class Trip(NamedTuple):
    """Energised devices, as ascending indices of the grid's tables. It is false if it has none."""

    branches: Rows = ()
    """With those that end at `buses`."""
    generators: Rows = ()
    """With the converters of each DC link."""
    loads: Rows = ()
    shunts: Rows = ()
    shunt_controls: Rows = ()
    """The buses at which a control's shunt trips, where the grid lists no shunt for it."""
    dc_links: Rows = ()
    buses: Rows = ()

    def __bool__(self) -> bool:
        return any(self)

    def without(self, other: "Trip") -> "Trip":
        pairs = zip(self, other, strict=True)
        return Trip(*(tuple(row for row in own if row not in lost) for own, lost in pairs))

    @classmethod
    def joined(cls, parts: Iterable["Trip"]) -> Self:
        return cls(*(tuple(sorted(set().union(*rows))) for rows in zip(*parts, strict=True)))


class Trippable(NamedTuple):
    name: str
    id: str
    trip: Trip
    approximated: str = ""


class Trips:
    """`switched` has the shunts that a control sets, by their bus. It may set one of 0 MVAr."""

    WORDS: tuple[str, ...] = get_args(OutageWord)

    def __init__(self, grid: ResolvedGrid, switched: Mapping[int, Rows]) -> None:
        self._grid, self._switched = grid.grid, switched
        self._topology, self._names = grid.topology, grid.names

    def every(self, word: str) -> list[Trippable] | None:
        """The devices of a kind. None if `word` is not one of `WORDS`."""
        grid = self._grid
        match word:
            case "all":
                owners = grid.branches["transformer_id"].tolist()
                found = (
                    self._transformer(o) if o else self._branch(r) for r, o in enumerate(owners)
                )
                return list(dict.fromkeys(found))
            case "generators":
                own = (grid.generators["dc_link"] == "") & ~grid.generators["equivalent"]
                return [self._at_a_bus("generator", row) for row in np.flatnonzero(own).tolist()]
            case "loads" | "shunts":
                return [self._at_a_bus(word[:-1], row) for row in range(len(getattr(grid, word)))]
            case "dc-links":
                return [self._link(link) for link in self._links]
            case "buses":
                stars = self._star_points()
                return [self._bus(row) for row in range(len(grid.buses)) if row not in stars]
            case "everything":
                return [each for kind in self.WORDS[:-1] for each in self.every(kind) or ()]
        return None

    def named(self, text: str) -> list[Trippable] | None:
        """Each device that a name or an id means, in service or not. None if there is none."""
        text = text.strip()
        kind, _, rest = (part.strip() for part in text.partition(":"))
        if kind in _KINDS and (found := self._numbered(kind, rest) or self._with_id(kind, rest)):
            return found
        # A bare id is of the first kind of device that has it.
        return next(filter(None, (self._with_id(kind, text) for kind in _KINDS)), None)

    def why_unknown(self, text: str) -> str:
        kind, colon, rest = (part.strip() for part in text.partition(":"))
        if colon and kind in _TABLES and (match := _AT_BUS.fullmatch(rest)):
            count = len(self._names.at_bus(_TABLES[kind]).get(int(match[1]), ()))
            return f"there is no {text.strip()}: bus {match[1]} has {count} {_TABLES[kind]}"
        if kind.startswith("generator"):
            return f'{text!r} is not a name such as "generator:5" or "generator:5#2", nor an id'
        if colon and kind in _KINDS:
            return f"the grid has no {'DC link' if kind == 'dc' else kind} {rest!r}"
        if " " in text.strip() and not self._names.similar_id("branches", text):
            return f"{text!r} is not in the grid"
        try:
            self._names.branches(text, "")
        except InputError as error:
            return error.faults[0].problem
        return f"{text!r} is not in the grid"

    def approximation(self, trip: Trip) -> str:
        """A control sets a bus's total, so it cannot tell what one of several banks gives."""
        buses = set(self._shunt_bus[list(trip.shunts)].tolist()) if trip.shunts else ()
        parted = [
            self._grid.buses["number"][bus]
            for bus in buses
            if 0 < len(set(own := self._switched.get(bus, ())) & set(trip.shunts)) < len(own)
        ]
        text = "a bank that trips is taken at its present MVAr, and the others make every move"
        return f"at bus {some(parted)}, {text}" if parted else ""

    def generator_rows(self, name: str) -> list[int]:
        """`name` is what follows "generator:"."""
        return self._rows("generator", name.strip()) or self._names.with_id("generators", name)

    def _numbered(self, kind: str, name: str) -> list[Trippable]:
        """Those that a bus's number means, as in "5" or "5#2"."""
        if not (match := _AT_BUS.fullmatch(name)) or kind in ("branch", "dc"):
            return []
        if match[2] is None and kind in ("bus", "shunt"):
            bus = int(self._grid.bus_rows(np.array([int(name)]))[0])
            if kind == "bus":
                return [self._bus(bus)] if bus >= 0 else []
            if self._switched.get(bus) == ():
                return [Trippable(f"shunt:{int(name)}", "", Trip(shunt_controls=(bus,)))]
        return [self._at_a_bus(kind, row) for row in self._rows(kind, name)]

    def _with_id(self, kind: str, name: str) -> list[Trippable]:
        with_id = self._names.with_id
        match kind:
            case "branch" if name in self._windings:
                return [self._transformer(name)]
            case "branch":
                return [self._branch(row) for row in self._names.find_branches(name)]
            case "dc":
                return [self._link(name)] if name in self._links else []
            case "bus":
                sections = [self._section(row) for row in with_id("busbar_sections", name)]
                return sections or [self._bus(row) for row in with_id("buses", name)]
        return [self._at_a_bus(kind, row) for row in with_id(_TABLES[kind], name)]

    def _branch(self, row: int) -> Trippable:
        trip = Trip((row,)) if self._topology.live_branch[row] else Trip()
        return Trippable(self._names.branch_name(row), self._grid.branches["id"][row], trip)

    def _transformer(self, name: str) -> Trippable:
        live = tuple(row for row in self._windings[name] if self._topology.live_branch[row])
        return Trippable(name, name, Trip(live))

    def _rows(self, kind: str, name: str) -> list[int]:
        if kind not in _TABLES or not (match := _AT_BUS.fullmatch(name)):
            return []
        rows = self._names.at_bus(_TABLES[kind]).get(int(match[1]), [])
        if match[2] is None:
            return rows
        ordinal = int(match[2])
        return [rows[ordinal - 1]] if 1 <= ordinal <= len(rows) else []

    def _at_a_bus(self, kind: str, row: int) -> Trippable:
        element = getattr(self._grid, _TABLES[kind])[row]
        name, number = self._names.device(_TABLES[kind], row), int(element["bus"])
        if element["out_of_service"] or not self._topology.live_bus[self._names.bus(number, "")]:
            trip = Trip()
        elif kind == "generator" and element["dc_link"]:
            trip = self._link(element["dc_link"]).trip
        else:
            trip = Trip(**{_TABLES[kind]: (row,)})
        return Trippable(name, element["id"], trip)

    def _link(self, name: str) -> Trippable:
        converters, rows = self._links[name]
        live = tuple(row for row in converters if self._topology.live_generator[row])
        carrying = tuple(row for row in rows if self._topology.live_dc_link[row])
        return Trippable(f"dc:{name}", name, Trip(generators=live, dc_links=carrying))

    def _bus(self, row: int) -> Trippable:
        bus, live = self._grid.buses[row], self._topology.live_bus[row]
        trip = Trip(self._branches_at.get(row, ()), buses=(row,)) if live else Trip()
        return Trippable(f"bus:{bus['number']}", bus["id"], trip)

    def _section(self, row: int) -> Trippable:
        sections = self._grid.busbar_sections
        number, name = sections[["bus", "id"]][row].tolist()
        note = ""
        if others := [
            sections["id"][n] for n in self._names.at_bus("busbar_sections")[number] if n != row
        ]:
            note = f"closed switches merge it with {some(others)}, so all of bus {number} trips"
        return Trippable(name, name, self._bus(self._names.bus(number, "")).trip, note)

    def _star_points(self) -> set[int]:
        ends = self._topology.from_bus, self._topology.to_bus
        shared = (
            set.intersection(*({int(end[row]) for end in ends} for row in rows))
            for rows in self._windings.values()
        )
        return {bus for buses in shared if len(buses) == 1 for bus in buses}

    @cached_property
    def _shunt_bus(self) -> Ints:
        return self._grid.bus_rows(self._grid.shunts["bus"])

    @cached_property
    def _links(self) -> dict[str, tuple[list[int], list[int]]]:
        return find_links(self._grid)

    @cached_property
    def _windings(self) -> dict[str, list[int]]:
        found = defaultdict(list)
        for row in np.flatnonzero(self._grid.branches["transformer_id"] != "").tolist():
            found[self._grid.branches["transformer_id"][row]].append(row)
        return dict(found)

    @cached_property
    def _branches_at(self) -> dict[int, Rows]:
        found, topology = defaultdict(list), self._topology
        for row in np.flatnonzero(topology.live_branch).tolist():
            for bus in topology.from_bus[row], topology.to_bus[row]:
                found[int(bus)].append(row)
        return {bus: tuple(rows) for bus, rows in found.items()}
