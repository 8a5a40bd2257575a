"""The kinds of control. Each is declared here once: what it sets, its unit, and its device."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from varflow_model.arrays import Floats, Table
from varflow_model.branch import turns_ratio
from varflow_model.devices import PV, SLACK
from varflow_model.errors import InputError
from varflow_model.positions import PositionTable
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.shunt_banks import Bank, Banks


class ControlKind(IntEnum):
    VOLTAGE = 0
    TAP = 1
    SHUNT = 2

    @property
    def rules(self) -> "KindRules":
        return _RULES[self]

    @property
    def prefix(self) -> str:
        """What the names of its controls begin with."""
        return f"{self.name.lower()}:"


@dataclass(frozen=True, kw_only=True)
class Control:
    """One control as a study states it. `v1/study.proto` documents the fields."""

    voltage_bus: int | None = None
    tap_branch: str | None = None
    shunt_bus: int | None = None
    lower: float
    upper: float
    step: float = 0.0
    max_change: float | None = None
    move_cost: float = 0.0
    gang: str = ""
    device_positions: bool = False
    shunt_ids: tuple[str, ...] = ()
    min_change: float | None = None
    max_operations: int | None = None

    @cached_property
    def kind(self) -> ControlKind:
        named = [kind for kind in ControlKind if getattr(self, kind.rules.field) is not None]
        if len(named) != 1:
            *others, last = (kind.rules.field for kind in ControlKind)
            raise InputError("", f"needs one of {', '.join(others)} and {last}")
        return named[0]


@dataclass(frozen=True)
class Device:
    """The equipment that a control acts on."""

    row: int
    """The index of its bus or branch."""
    element: str
    """That bus's number or that branch's name."""
    id: str
    """The file's own or, if the format has none, the same as `element`."""
    name: str
    positions: PositionTable | None = None
    base_kv: float = 0.0
    """What a setting of 1 is in kV, if the setting is a voltage and the file says."""
    banks: Banks | None = None
    fixed_mvar: float = 0.0
    """Of the bus's other shunts, if the control acts on some that have no positions."""
    unavailable: str = ""
    """Why it cannot be set, if it is out of service or not energised."""


class KindRules(ABC):
    """Errors are placed at the `field` that each lookup is given."""

    field: ClassVar[str]
    """The field of `Control` that names the bus or branch."""
    tables: ClassVar[tuple[str, ...]]
    """The grid's tables that hold its devices."""
    unit: ClassVar[str]
    decimals: ClassVar[int]
    """How many are worth showing. By default, no move is smaller than the last of them."""
    is_power: ClassVar[bool] = False
    """Its per-unit base is the grid's MVA base."""
    signed: ClassVar[bool] = False
    """Its setting may be 0 or negative."""
    can_gang: ClassVar[bool] = False

    @abstractmethod
    def present(self, grid: ResolvedGrid) -> Floats:
        """The present setting of every bus or branch, whether or not it is a control."""

    @abstractmethod
    def find(self, grid: ResolvedGrid, given: Any, field: str) -> list[int]:
        """The indices of the buses or branches that a number, a name or a device's id means."""

    @abstractmethod
    def device(self, grid: ResolvedGrid, row: int, ids: Iterable[str], field: str) -> Device:
        """What can be set at a bus or branch. `ids`, if any, choose among its devices."""

    def select(
        self, grid: ResolvedGrid, given: Any, field: str
    ) -> tuple[list[int], tuple[str, ...]]:
        """As `find`, less what cannot be controlled, and with the `ids` to pass to `device`."""
        return self.find(grid, given, field), ()

    def key(self, grid: ResolvedGrid, row: int) -> int | str:
        """What `Control` holds in `field` to name a bus or branch."""
        return int(grid.grid.buses["number"][row])


class _Voltage(KindRules):
    field, unit, decimals = "voltage_bus", "p.u.", 4
    tables = ("generators",)

    def present(self, grid: ResolvedGrid) -> Floats:
        return grid.regulation.setpoint_pu

    def find(self, grid: ResolvedGrid, given: int | str, field: str) -> list[int]:
        """A generator, or its bus, stands for the bus that it regulates."""
        regulated, rows = grid.regulation.regulated, _buses(grid, given, "generators", field)
        return [int(regulated[row]) if regulated[row] >= 0 else row for row in rows]

    def device(self, grid: ResolvedGrid, row: int, ids: Iterable[str], field: str) -> Device:
        bus, generators = grid.grid.buses[row], grid.grid.generators
        if grid.regulation.holds_voltage[row]:
            held_by = generators[grid.regulators[row]]
            return _bus_device(grid, row, held_by, base_kv=float(bus["base_kv"]))
        problem = f"bus {bus['number']} is not a PV or slack bus with a generator in service"
        own = (generators["bus"] == bus["number"]) | (generators["regulated_bus"] == bus["number"])
        tripped = own & ~grid.topology.live_generator
        if not tripped.any() and (own.any() or bus["type"] not in (PV, SLACK)):
            raise InputError(field, problem)
        return _bus_device(grid, row, generators[tripped], problem)


class _Tap(KindRules):
    field, unit, decimals = "tap_branch", "ratio", 4
    tables = ("branches", "tap_changers")
    can_gang = True

    def present(self, grid: ResolvedGrid) -> Floats:
        return turns_ratio(grid.grid.branches)

    def find(self, grid: ResolvedGrid, given: str, field: str) -> list[int]:
        return grid.names.branches(given, field)

    def device(self, grid: ResolvedGrid, row: int, ids: Iterable[str], field: str) -> Device:
        branch, element = grid.grid.branches[row], grid.names.branch_name(row)
        device = Device(row, element, branch["id"] or element, branch["name"])
        if row in grid.tap_changers:
            changer = grid.grid.tap_changers[grid.tap_changers[row]]
            own_id, name = (changer[key] or branch[key] for key in ("id", "name"))
            device = Device(row, element, own_id or element, name, changer["positions"])
        if grid.topology.live_branch[row]:
            return device
        return replace(device, unavailable=f"branch {element} is out of service or not energised")

    def select(
        self, grid: ResolvedGrid, given: str, field: str
    ) -> tuple[list[int], tuple[str, ...]]:
        rows = self.find(grid, given, field)
        return [row for row in rows if grid.topology.live_branch[row]] or rows, ()

    def key(self, grid: ResolvedGrid, row: int) -> str:
        return grid.names.branch_name(row)


class _Shunt(KindRules):
    field, unit, decimals = "shunt_bus", "MVAr", 2
    tables = ("shunts",)
    is_power = signed = True

    def present(self, grid: ResolvedGrid) -> Floats:
        return grid.shunt_mvar

    def find(self, grid: ResolvedGrid, given: int | str, field: str) -> list[int]:
        return _buses(grid, given, "shunts", field)

    def select(
        self, grid: ResolvedGrid, given: Any, field: str
    ) -> tuple[list[int], tuple[str, ...]]:
        by_id = isinstance(given, str) and bool(grid.names.with_id("shunts", given))
        return self.find(grid, given, field), (given,) if by_id else ()

    def device(self, grid: ResolvedGrid, row: int, ids: Iterable[str], field: str) -> Device:
        number, table = grid.grid.buses["number"][row], grid.grid.shunts
        rows, idle, named = grid.shunts.get(row, []), grid.idle_shunts.get(row, []), set[int]()
        for each in ids:
            if not (found := set(grid.names.with_id("shunts", each)).intersection(rows + idle)):
                raise InputError(field, f"bus {number} has no shunt {each!r}")
            named |= found
        shunts = table[[i for i in rows if i in named or not named]]
        if not len(switched := shunts[shunts["positions"].astype(np.bool_)]):
            out = [i for i in idle if (i in named if named else table["positions"][i])]
            if out and not (named and len(shunts)):
                problem = f"the switched shunt at bus {number} is out of service"
                return _bus_device(grid, row, table[out], problem)
            others = float(grid.shunt_mvar[row] - shunts["b_mvar"].sum()) if named else 0.0
            return _bus_device(grid, row, shunts, fixed_mvar=others)
        each_bank = [Bank(*values) for values in switched[["id", "positions", "b_mvar"]].tolist()]
        banks = Banks(each_bank, float(grid.shunt_mvar[row]))
        return _bus_device(grid, row, switched, positions=banks.table, banks=banks)


_RULES = {ControlKind.VOLTAGE: _Voltage(), ControlKind.TAP: _Tap(), ControlKind.SHUNT: _Shunt()}


def _buses(grid: ResolvedGrid, given: int | str, table: str, field: str) -> list[int]:
    """A bus by its number, or by the id of a device in `table` or of the bus itself."""
    if not isinstance(given, str):
        return [grid.names.bus(given, field)]
    numbers = getattr(grid.grid, table)["bus"][grid.names.with_id(table, given)]
    if rows := np.unique(grid.grid.bus_rows(numbers)).tolist() or grid.names.with_id(
        "buses", given
    ):
        return list(rows)
    if given.strip().isdecimal() and len(given) < 20:
        return [grid.names.bus(int(given), field)]
    hint = grid.names.similar_id(table, given)
    raise InputError(field, f"no bus or {table.removesuffix('s')} has the id {given!r}{hint}")


def _bus_device(
    grid: ResolvedGrid, row: int, devices: Table, unavailable: str = "", **more: Any
) -> Device:
    bus = grid.grid.buses[row]
    element = str(bus["number"])
    if not grid.topology.live_bus[row]:
        unavailable = f"bus {element} is not energised"
    own_id, name = (", ".join(dict.fromkeys(filter(None, devices[key]))) for key in ("id", "name"))
    if not own_id:
        own_id, name = bus["id"], name or bus["name"]
    return Device(row, element, own_id or element, name, unavailable=unavailable, **more)
