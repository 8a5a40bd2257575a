"""powerio's network, with the means to add to it and to say what was approximated."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from varflow_model.errors import some
from varflow_model.positions import PositionTable

Record = dict[str, Any]


class ParsedNetwork:
    """Powers are in MW and MVAr, and impedances in p.u. of `base_mva`, as in MATPOWER.

    A branch or shunt may also hold "positions", its `PositionTable`.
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

    @property
    def warnings(self) -> list[str]:
        return [f"{text}: {some(elements)}" for text, elements in self._notes.items()]

    def add_bus(self, like: int, **changes: Any) -> int:
        self._last_bus += 1
        self.buses[self._last_bus] = (
            self.buses[like] | {"id": self._last_bus, "kind": "PQ", "file_id": ""} | changes
        )
        return self._last_bus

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
        self, bus: int, mw: float, kv: float, qmin: float, qmax: float, **more: Any
    ) -> None:
        """An injection that holds its bus at `kv`."""
        record = self.buses[bus]
        record["kind"] = "PV" if record["kind"] == "PQ" else record["kind"]
        vg = kv / record["base_kv"]
        self.add_injection(
            bus, mw, 0, qmin=qmin, qmax=qmax, vg=vg, voltage_regulation_on=True, **more
        )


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
