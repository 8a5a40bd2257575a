"""powerio's network, with the means to add to it and to say what was approximated."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from varflow._files.cases.case import APPROXIMATED
from varflow_model.errors import some
from varflow_model.positions import PositionTable
from varflow_model.topology import find_islands

Record = dict[str, Any]


class ParsedNetwork:
    """Powers are in MW and MVAr, and impedances in p.u. of `base_mva`, as in MATPOWER.

    A branch or shunt may also hold "positions", its `PositionTable`. Other keys that powerio
    lacks have the names of the model's columns.
    """

    def __init__(self, data: Record) -> None:
        self.data = data
        self.format: str = data["source_format"]
        self.base_mva = float(data["base_mva"])
        self.buses: dict[int, Record] = {bus["id"]: bus for bus in data["buses"]}
        self.branches: list[Record] = data["branches"]
        self.generators: list[Record] = data["generators"]
        self.loads: list[Record] = data["loads"]
        self.shunts: list[Record] = data["shunts"]
        self.dc_links: list[Record] = []
        self.busbar_sections: list[Record] = []
        self._links = Counter[str]()
        self.names_slack = True
        self.slack_priorities: dict[str, float] = {}
        self._last_bus = max(self.buses, default=0)
        self._notes: dict[str, dict[object, None]] = {}
        for branch in self.branches:
            half = float(branch["b"]) / 2
            ends = branch.get("charging") or {"g_fr": 0, "b_fr": half, "g_to": 0, "b_to": half}
            branch["y_from"] = complex(float(ends["g_fr"]), float(ends["b_fr"]))
            branch["y_to"] = complex(float(ends["g_to"]), float(ends["b_to"]))

    def live(self, table: str) -> list[Record]:
        return [record for record in self.data.get(table, ()) if record["in_service"]]

    def note(self, text: str, element: object) -> None:
        """Warn once with `text`, followed by the elements that it concerns."""
        self._notes.setdefault(text, {})[element] = None

    def approximate(self, text: str, element: object) -> None:
        """As `note`, for what could change a verdict."""
        self.note(APPROXIMATED + text, element)

    def detail(self, table: str) -> list[Record]:
        """A table of what lies below the level of buses and branches."""
        return list((self.data.get("detailed_connectivity") or {}).get(table, ()))

    def by_uid(self, table: str) -> dict[str, Record]:
        records = (record.get("value", record) for record in self.data.get(table, ()))
        return {record["uid"]: record for record in records if record.get("uid")}

    def bus_of(self, terminal: Record | None) -> int | None:
        """The bus at which a terminal of some equipment stands."""
        if not terminal:
            return None
        for table in (
            "loads",
            "generators",
            "shunts",
            "branches",
            "transformers_3w",
            "static_var_compensators",
        ):
            if record := self.by_uid(table).get(key_of(terminal["equipment"])):
                return int(buses_of(record)[terminal["terminal"] - 1])
        self.approximate(
            "devices that regulate a busbar hold their own bus", key_of(terminal["equipment"])
        )
        return None

    def islands(self) -> dict[int, int]:
        """A label for each bus, equal for those that branches and switches connect."""
        index = {number: i for i, number in enumerate(self.buses)}
        links = [*self.live("branches"), *(s for s in self.data["switches"] if s["closed"])]
        ends = np.array([[index[link[end]] for link in links] for end in ("from", "to")], np.int64)
        return dict(zip(index, find_islands(len(index), *ends).tolist(), strict=True))

    def connected(self, one: int, other: int) -> bool:
        return (island := self.islands())[one] == island[other]

    @property
    def warnings(self) -> list[str]:
        return [f"{text}: {some(elements)}" for text, elements in self._notes.items()]

    def add_bus(self, like: int, **changes: Any) -> int:
        self._last_bus += 1
        self.buses[self._last_bus] = (
            self.buses[like] | {"id": self._last_bus, "kind": "PQ", "file_id": ""} | changes
        )
        return self._last_bus

    def add_inner_bus(self, like: int, name: str, **changes: Any) -> int:
        """A point within some equipment, which has no voltage limits."""
        return self.add_bus(like, name=name, vmin="-inf", vmax="inf", **changes)

    def add_star(self, buses: list[int], transformer: str | None, **changes: Any) -> int:
        """The star point of a three-winding transformer, at the first winding's base voltage."""
        name = transformer or "-".join(map(str, buses))
        star = self.add_inner_bus(buses[0], f"star of {name}", **changes)
        self.note(
            "each three-winding transformer has a new bus at its star point", f"{star} for {name}"
        )
        return star

    def open_end(self, branch: Record, end: str) -> None:
        """Open at one end, a branch still draws its charging current from the other."""
        bus = branch[end]
        branch[end] = self.add_inner_bus(bus, f"open end at {bus}")
        self.note("a branch that is open at one end leads to a new bus", f"{branch[end]} at {bus}")

    def limit_current(
        self, branch: Record, end: str, amperes: float, replacing: bool = False
    ) -> None:
        """Unless `replacing`, a tighter limit on apparent power stays instead."""
        mva = 3**0.5 * self.buses[branch[end]]["base_kv"] * amperes / 1000
        if replacing or not 0 < float(branch["rate_a"]) < mva:
            branch[f"{end}_current_pu"] = mva / self.base_mva

    def new_link(self, file_id: str | None, *buses: int) -> str:
        """An id for a DC link, which no other has."""
        name = (file_id or "").strip() or "-".join(map(str, buses))
        self._links[name] += 1
        return name if self._links[name] == 1 else f"{name}#{self._links[name]}"

    def add_load(self, bus: int, mw: float, mvar: float, **more: Any) -> None:
        self.loads.append({"bus": bus, "p": mw, "q": mvar, "in_service": True} | more)

    def add_branch(self, start: int, end: int, impedance: complex, **more: Any) -> None:
        blank = dict.fromkeys(("rate_a", "rate_b", "rate_c", "tap", "shift", "y_from", "y_to"), 0)
        ends = {"from": start, "to": end, "r": impedance.real, "x": impedance.imag}
        self.branches.append(blank | {"in_service": True} | ends | more)

    def add_shunt(self, bus: int, mw: float, mvar: float, **more: Any) -> None:
        self.shunts.append({"bus": bus, "g": mw, "b": mvar, "in_service": True} | more)

    def add_injection(self, bus: int, mw: float, mvar: float, **more: Any) -> None:
        """As a generator, so that scaling the loads leaves it alone."""
        real = dict.fromkeys(("pg", "pmin", "pmax"), mw)
        reactive = dict.fromkeys(("qg", "qmin", "qmax"), mvar)
        rest = {"vg": 1.0, "mbase": self.base_mva, "in_service": True}
        self.generators.append(
            {"bus": bus, "voltage_regulation_on": False} | real | reactive | rest | more
        )

    def add_regulator(
        self, bus: int, mw: float, vg: float, qmin: float, qmax: float, **more: Any
    ) -> None:
        """An injection that holds a voltage at `vg`, in p.u."""
        record = self.buses[bus]
        record["kind"] = "PV" if record["kind"] == "PQ" else record["kind"]
        self.add_injection(
            bus, mw, 0, qmin=qmin, qmax=qmax, vg=vg, voltage_regulation_on=True, **more
        )


def key_of(component: Record | None) -> str:
    """The uid of the record that one of powerio's references stands for."""
    return str(component["local_id"]) if component else ""


def buses_of(record: Record) -> list[int]:
    """In the order of its terminals."""
    ends = [winding["bus"] for winding in record.get("windings", ())]
    return ends + [record[key] for key in ("bus", "from", "to") if key in record]


def branch_name(branch: Record) -> str:
    return f"{branch['from']}-{branch['to']}"


def identity(record: Record) -> Record:
    """What a record that stands for this one inherits from it."""
    return {"file_id": record.get("file_id"), "name": record.get("name")}


def position_table(
    settings: Iterable[float], present: float, first: int = 0, position: int | None = None
) -> PositionTable:
    """A file prints the present setting to few digits, so it replaces a position very near it."""
    values = np.round(np.array(list(settings), np.float64), 10)
    gaps = np.diff(np.unique(values))
    values[abs(values - present) < 0.004 * (gaps.min() if len(gaps) else 0)] = present
    return PositionTable(tuple(values.tolist()), first, position)
