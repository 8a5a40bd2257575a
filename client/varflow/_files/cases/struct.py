"""A MATPOWER struct or PYPOWER dict as a checked grid, and a grid as a struct."""

import copy
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from varflow._files.cases.case import Case
from varflow._files.cases.columns import BRANCH, BUS, COLUMNS, GEN
from varflow_model import devices
from varflow_model.arrays import Floats, Schema, Table
from varflow_model.bus_totals import BUS_WITH_TOTALS, buses_with_totals, grid_from_totals
from varflow_model.capability import CapabilityCurve
from varflow_model.errors import Faults, InputError, some
from varflow_model.grid import Grid
from varflow_model.topology import can_regulate

# For each of the grid's tables: MATPOWER's matrix, and its column for each field.
_SOURCES = {
    "buses": (
        "bus",
        {
            "number": "BUS_I",
            "type": "BUS_TYPE",
            "load_mw": "PD",
            "load_mvar": "QD",
            "shunt_mw": "GS",
            "shunt_mvar": "BS",
            "vm_pu": "VM",
            "va_deg": "VA",
            "base_kv": "BASE_KV",
            "vm_max_pu": "VMAX",
            "vm_min_pu": "VMIN",
        },
    ),
    "generators": (
        "gen",
        {
            "bus": "GEN_BUS",
            "p_mw": "PG",
            "q_mvar": "QG",
            "q_max_mvar": "QMAX",
            "q_min_mvar": "QMIN",
            "vm_setpoint_pu": "VG",
            "p_max_mw": "PMAX",
            "p_min_mw": "PMIN",
        },
    ),
    "branches": (
        "branch",
        {
            "from_bus": "F_BUS",
            "to_bus": "T_BUS",
            "r_pu": "BR_R",
            "x_pu": "BR_X",
            "b_pu": "BR_B",
            "rating_mva": "RATE_A",
            "emergency_rating_mva": "RATE_C",
            "tap_ratio": "TAP",
            "shift_deg": "SHIFT",
        },
    ),
}
_REGIONS = {"area": "BUS_AREA", "zone": "ZONE"}
_SLOPED = "PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX"
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_FULL_COLUMNS = {"bus": 13, "gen": 21, "branch": 13}
_WHOLE = {
    "bus": ("BUS_I", "BUS_TYPE"),
    "gen": ("GEN_BUS", "GEN_STATUS"),
    "branch": ("F_BUS", "T_BUS", "BR_STATUS"),
}
# Fields that change a power flow in MATPOWER's extensions, PowerModels or pandapower.
_UNMODELLED = {
    "three-phase buses": ("bus3p",),
    "a DC grid": ("busdc", "dcbus", "bus_dc"),
    "storage": ("storage",),
    "switches": ("switch",),
    "FACTS devices": ("svc", "ssc", "tcsc"),
    "iron losses": ("branch_g",),
    "asymmetric branches": ("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
}


def case_from_struct(fields: Mapping[str, Any], source: str) -> Case:
    """Check a struct and make its grid. `fields` is not changed. Errors start with `source`."""
    try:
        struct = _checked_copy(fields)
        warnings = _left_out(struct)
        return Case(_grid(struct, warnings), struct, tuple(warnings))
    except InputError as error:
        raise error.renamed(_namer(source)) from None


def struct_from_grid(grid: Grid) -> dict[str, Any]:
    """The matrices that hold a grid, but for its branches' own shunts."""
    buses, generators = buses_with_totals(grid), grid.generators.copy()
    # In MATPOWER the bus's type alone says which generators regulate.
    has_regulator = np.isin(buses["number"], generators["bus"][can_regulate(grid)])
    running = ~generators["out_of_service"]
    has_generator = np.isin(buses["number"], generators["bus"][running])
    buses["type"][(buses["type"] == devices.PV) & has_generator & ~has_regulator] = devices.PQ
    beside = generators["fixed_q"] & running & has_regulator[grid.bus_rows(generators["bus"])]
    for limit in ("q_min_mvar", "q_max_mvar"):
        generators[limit][beside] = generators["q_mvar"][beside]
        generators[limit] *= np.where(
            generators["compensator"], generators["vm_setpoint_pu"] ** 2, 1
        )

    struct: dict[str, Any] = {"version": "2", "baseMVA": grid.base_mva}
    for name, table in ("buses", buses), ("generators", generators), ("branches", grid.branches):
        key, fields = _SOURCES[name]
        struct[key] = np.zeros((len(table), _FULL_COLUMNS[key]))
        for field, column in fields.items():
            struct[key][:, COLUMNS[key][column]] = table[field]
    for field, column in _REGIONS.items():
        struct["bus"][:, BUS[column]] = np.where(buses[field], buses[field], 1)
    struct["gen"][:, GEN["GEN_STATUS"]] = running
    struct["branch"][:, BRANCH["BR_STATUS"]] = ~grid.branches["out_of_service"]
    if any(names := buses["name"].tolist()):
        struct["bus_name"] = names
    return struct


def lift_zero_voltage_limits(buses: Table) -> list[str]:
    """No bus is meant to stay at 0 volts: that is how converters fill in a limit they lack."""
    if not (unlimited := (buses["vm_max_pu"] == 0) & (buses["vm_min_pu"] == 0)).any():
        return []
    buses["vm_min_pu"][unlimited], buses["vm_max_pu"][unlimited] = -np.inf, np.inf
    return [
        f"voltage limits of 0 to 0 are read as no limits: bus {some(buses['number'][unlimited])}"
    ]


def _namer(source: str) -> Callable[[str], str]:
    def rename(field: str) -> str:
        if match := re.fullmatch(r"(\w+)\[(\d+)\]\.(\w+)", field):
            matrix, columns = _SOURCES.get(match[1], (match[1], {}))
            field = f"{matrix} row {int(match[2]) + 1}, {columns.get(match[3], match[3])}"
        field = _SOURCES[field][0] if field in _SOURCES else field.replace("base_mva", "baseMVA")
        return f"{source}: {field}" if field else source

    return rename


def _checked_copy(fields: Mapping[str, Any]) -> dict[str, Any]:
    if missing := [key for key in ("baseMVA", *COLUMNS) if key not in fields]:
        raise InputError("", f"is not a MATPOWER case: it has no {some(missing)}")
    struct = {key: value for key, value in fields.items() if isinstance(key, str)}
    # PYPOWER's results carry the map back from their internal numbering, with a second copy.
    order = struct.pop("order", None)
    if isinstance(order, Mapping) and str(order.get("state")) == "i":
        raise InputError("", "is in internal numbering: pass it through int2ext first")
    for key, value in struct.items():
        if key in COLUMNS:
            struct[key] = _matrix(value, key)
        elif isinstance(value, np.ndarray | list | dict):
            struct[key] = copy.deepcopy(value)
    base = _numbers(struct["baseMVA"], "baseMVA")
    if base.size != 1:
        raise InputError("baseMVA", "must be one number")
    struct["baseMVA"] = base.item()
    return struct


def _numbers(value: Any, key: str) -> Floats:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiubO":
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(key, "must hold real numbers only, in rows of equal length")


def _matrix(value: Any, key: str) -> Floats:
    matrix, least = np.atleast_2d(_numbers(value, key)), _LEAST_COLUMNS[key]
    if not matrix.size:
        return np.zeros((0, least))
    if matrix.ndim != 2 or matrix.shape[1] < least:
        raise InputError(
            key, f"has {matrix.shape[-1]} columns; it needs a table of {least} or more"
        )
    faults = Faults()
    for name in _WHOLE[key]:
        column = matrix[:, COLUMNS[key][name]]
        bad = ~(abs(column) < 2**53) | (column != np.rint(column))
        problem = "must be a whole number, not {}"
        if name == "BUS_TYPE":
            bad, problem = ~np.isin(column, (1, 2, 3, 4)), "must be 1, 2, 3 or 4, not {:g}"
        faults.add_rows(bad, f"{key}[{{}}].{name}", _with_value(problem, column))
    faults.raise_any()
    return matrix


def _with_value(problem: str, column: Floats) -> Callable[[int], str]:
    return lambda row: problem.format(column[row])


def _grid(struct: Mapping[str, Any], warnings: list[str]) -> Grid:
    def table(name: str, schema: Schema) -> Table:
        key, fields = _SOURCES[name]
        columns = {field: struct[key][:, COLUMNS[key][column]] for field, column in fields.items()}
        return schema.new(len(struct[key]), **columns)

    buses = table("buses", BUS_WITH_TOTALS)
    for field, column in _REGIONS.items():
        numbers = struct["bus"][:, BUS[column]]
        if (abs(numbers) < 2**31).all() and len(np.unique(numbers)) > 1:  # One alone tells nothing.
            buses[field] = numbers
    if (names := _bus_names(struct)) is not None:
        buses["name"] = names
    warnings += lift_zero_voltage_limits(buses)

    generators = table("generators", devices.GENERATOR)
    generators["out_of_service"] = struct["gen"][:, GEN["GEN_STATUS"]] <= 0
    _add_capability_curves(generators, struct["gen"])

    branches = table("branches", devices.BRANCH)
    branches["out_of_service"] = struct["branch"][:, BRANCH["BR_STATUS"]] <= 0
    no_rate_c = branches["emergency_rating_mva"] == 0
    branches["emergency_rating_mva"][no_rate_c] = struct["branch"][no_rate_c, BRANCH["RATE_B"]]
    return grid_from_totals(struct["baseMVA"], buses, generators=generators, branches=branches)


def _bus_names(struct: Mapping[str, Any]) -> list[str] | None:
    names = np.asarray(struct.get("bus_name", ()), object).ravel().tolist()
    if len(names) != len(struct["bus"]) or not all(isinstance(name, str) for name in names):
        return None
    return [name.strip().encode(errors="replace").decode() for name in names]


def _left_out(struct: Mapping[str, Any]) -> list[str]:
    warnings = [
        f"the case holds {what} ({key}), which varflow does not model and leaves out"
        for what, keys in _UNMODELLED.items()
        for key in keys
        if np.asarray(struct.get(key, ()), object).size
    ]
    lines = np.atleast_2d(_numbers(struct.get("dcline", ()), "dcline"))
    if lines.ndim == 2 and lines.shape[1] > 3 and len(live := lines[lines[:, 2] > 0]):
        warnings.append(
            "DC lines are left out, as MATPOWER's runpf leaves them out: "
            + some(f"{start:.0f}-{end:.0f} ({mw:g} MW)" for start, end, _, mw in live[:, :4])
        )
    return warnings


def sloped_capability(q_min: float, q_max: float, *sloped: float) -> CapabilityCurve | None:
    """MATPOWER's curve: its box of Q limits, cut by two lines, which `sloped` gives as `_SLOPED`.

    Beyond their two points the lines run on until they leave no range, or leave the box.
    """
    first_mw, second_mw, first_min, first_max, second_min, second_max = sloped
    if first_mw == second_mw:
        return None
    starts = np.array([first_min, first_max])
    slopes = (np.array([second_min, second_max]) - starts) / (second_mw - first_mw)
    lines = [*zip(starts.tolist(), slopes.tolist(), strict=True), (q_min, 0.0), (q_max, 0.0)]
    crossings = [
        first_mw + (other_start - start) / (slope - other_slope)
        for start, slope in lines
        for other_start, other_slope in lines
        if slope != other_slope and math.isfinite(other_start - start)
    ]
    mw = np.unique([first_mw, second_mw, *(each for each in crossings if abs(each) < 1e9)])
    lower, upper = (starts[:, None] + slopes[:, None] * (mw - first_mw)).clip(q_min, q_max)
    return CapabilityCurve(
        *(tuple(each.tolist()) for each in (mw, np.minimum(lower, upper), upper))
    )


def _add_capability_curves(generators: Table, gen: Floats) -> None:
    if gen.shape[1] <= GEN["QC2MAX"]:
        return
    columns = gen[:, [GEN[name] for name in ("QMIN", "QMAX", *_SLOPED)]]
    for row in np.flatnonzero(gen[:, GEN["PC1"]] != gen[:, GEN["PC2"]]).tolist():
        try:
            with np.errstate(all="ignore"):
                generators["capability"][row] = sloped_capability(*columns[row].tolist())
        except InputError:
            problem = "to QC2MAX must be finite numbers, which give a capability curve"
            raise InputError(f"gen[{row}].PC1", problem) from None
