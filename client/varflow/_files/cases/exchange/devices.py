"""powerio's records as the model's devices."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from varflow._files.cases.case import Case
from varflow._files.cases.columns import COLUMNS
from varflow._files.cases.exchange.network import ParsedNetwork, Record
from varflow._files.cases.struct import (
    capability_curve_warnings,
    lift_zero_voltage_limits,
    struct_from_grid,
)
from varflow_model import devices
from varflow_model.arrays import Floats, Schema, Table
from varflow_model.grid import Grid

_BUS_TYPES = {
    "PQ": devices.PQ,
    "PV": devices.PV,
    "REF": devices.SLACK,
    "ISOLATED": devices.ISOLATED,
}
_SAME_NAME = (
    *("bus", "branch", "q_share", "equivalent", "off_load", "from_current_pu", "to_current_pu"),
    *("current_p_mw", "current_q_mvar", "impedance_p_mw", "impedance_q_mvar", "p_mw", "r_pu"),
    *("droop_mw_per_deg", "max_forward_mw", "max_backward_mw", "from_loss", "to_loss"),
    "line_commutated",
)
_CAPS = "pc1 pc2 qc1min qc1max qc2min qc2max ramp_agc ramp_10 ramp_30 ramp_q apf"
# The MATPOWER columns that the model has no use for, and the key of each in a record.
_EXTRAS = {
    "bus": {"BUS_AREA": "area", "ZONE": "zone"},
    "gen": {"MBASE": "mbase", **{key.upper(): key for key in _CAPS.split()}},
    "branch": {"RATE_B": "rate_b", "RATE_C": "rate_c", "ANGMIN": "angmin", "ANGMAX": "angmax"},
}


def case_from_network(network: ParsedNetwork) -> Case:
    _start_angles_past_shifts(network)
    buses = _buses(network)
    lifted = lift_zero_voltage_limits(buses)
    grid = Grid(
        network.base_mva,
        buses,
        _generators(network),
        _branches(network),
        loads=_table(devices.LOAD, network.loads, p_mw="p", q_mvar="q"),
        shunts=_table(devices.SHUNT, network.shunts, g_mw="g", b_mvar="b"),
        tap_changers=_tap_changers(network),
        dc_links=_table(devices.DC_LINK, network.dc_links, from_bus="from", to_bus="to"),
        busbar_sections=_table(devices.BUSBAR_SECTION, network.busbar_sections),
    )
    struct = _struct(grid, network)
    warnings = (*network.warnings, *capability_curve_warnings(struct["gen"]), *lifted)
    return Case(grid, struct, warnings)


def _numbers(records: Sequence[Record], key: str) -> Floats:
    values = np.array([record.get(key) or 0 for record in records], np.float64)
    # XIIDM writes the largest float for "no limit".
    return np.where(abs(values) > 1e300, np.copysign(np.inf, values), values)


def _text(value: object) -> str:
    return "" if value is None else str(value).strip().encode(errors="replace").decode()


def _table(schema: Schema, records: Sequence[Record], **keys: str) -> Table:
    """`keys` gives the key in a record of each numeric column that has another name there."""
    keys |= {name: name for name in schema.columns if name in _SAME_NAME and name not in keys}
    table = schema.new(len(records), **{name: _numbers(records, key) for name, key in keys.items()})
    table["id"] = [_text(record.get("file_id")) for record in records]
    table["name"] = [_text(record.get("name")) for record in records]
    if "out_of_service" in schema.columns:
        table["out_of_service"] = [not record["in_service"] for record in records]
    if "positions" in schema.columns:
        table["positions"] = [record.get("positions") for record in records]
    return table


def _buses(network: ParsedNetwork) -> Table:
    records = list(network.buses.values())
    keys = {"vm_pu": "vm", "va_deg": "va", "vm_min_pu": "vmin", "vm_max_pu": "vmax"}
    buses = _table(devices.BUS, records, number="id", base_kv="base_kv", **keys)
    buses["type"] = [_BUS_TYPES[record["kind"]] for record in records]
    return buses


def _generators(network: ParsedNetwork) -> Table:
    records = network.generators
    keys = {"q_min_mvar": "qmin", "q_max_mvar": "qmax", "p_min_mw": "pmin", "p_max_mw": "pmax"}
    table = _table(devices.GENERATOR, records, p_mw="pg", q_mvar="qg", vm_setpoint_pu="vg", **keys)
    # A slack must hold its voltage, even if none of its generators is set to.
    held = {g["bus"] for g in network.live("generators") if g["voltage_regulation_on"]}
    unheld = {number for number, bus in network.buses.items() if bus["kind"] == "REF"} - held
    table["fixed_q"] = [not g["voltage_regulation_on"] and g["bus"] not in unheld for g in records]
    table["slack_weight"] = [g.get("slack_weight", devices.BY_CAPACITY) for g in records]
    table["dc_link"] = [_text(g.get("dc_link")) for g in records]
    remote = [g.get("regulated_bus") for g in records]
    table["regulated_bus"] = [bus if bus in network.buses else devices.OWN_BUS for bus in remote]
    return table


def _branches(network: ParsedNetwork) -> Table:
    records = network.branches
    keys = {"from_bus": "from", "to_bus": "to", "tap_ratio": "tap", "shift_deg": "shift"}
    table = _table(devices.BRANCH, records, r_pu="r", x_pu="x", rating_mva="rate_a", **keys)
    table["transformer_id"] = [_text(branch.get("transformer_id")) for branch in records]
    rate_b, rate_c = _numbers(records, "rate_b"), _numbers(records, "rate_c")
    table["emergency_rating_mva"] = np.where(rate_c == 0, rate_b, rate_c)
    # What the two ends share is charging, which every format has. The rest is each end's own.
    ends = np.array([(b["y_from"], b["y_to"]) for b in records], complex).reshape(-1, 2)
    half = np.where(abs(ends.imag[:, 0]) < abs(ends.imag[:, 1]), *ends.imag.T)
    table["b_pu"] = 2 * half
    table["from_g_pu"], table["to_g_pu"] = ends.real.T
    table["from_b_pu"], table["to_b_pu"] = ends.imag.T - half
    return table


def _tap_changers(network: ParsedNetwork) -> Table:
    """One is known by its transformer's id, unless that has several."""
    tapped = [
        branch | {"branch": row}
        for row, branch in enumerate(network.branches)
        if branch["positions"]
    ]
    counts = Counter(branch.get("transformer_id") for branch in tapped)
    records = [
        branch | {"file_id": own}
        if (own := branch.get("transformer_id")) and counts[own] == 1
        else branch
        for branch in tapped
    ]
    return _table(devices.TAP_CHANGER, records)


def _struct(grid: Grid, network: ParsedNetwork) -> dict[str, Any]:
    struct = struct_from_grid(grid)
    generators = [generator | (generator.get("caps") or {}) for generator in network.generators]
    records = {"bus": list(network.buses.values()), "gen": generators, "branch": network.branches}
    for matrix, columns in _EXTRAS.items():
        for column, key in columns.items():
            struct[matrix][:, COLUMNS[matrix][column]] = _numbers(records[matrix], key)
    if any(costs := [generator.get("cost") for generator in generators]):
        struct["gencost"] = _cost_matrix(costs)
    return struct


def _cost_matrix(costs: Sequence[Record | None]) -> Floats:
    rows = [
        [c["model"], c["startup"], c["shutdown"], c["ncost"], *c["coeffs"]]
        if c
        else [2, 0, 0, 1, 0]
        for c in costs
    ]
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], np.float64)


def _start_angles_past_shifts(network: ParsedNetwork) -> None:
    """From a flat start, Newton's method cannot find its way across a shift such as 150°."""
    if any(bus["va"] for bus in network.buses.values() if bus["kind"] != "REF"):
        return
    neighbours = defaultdict(list)
    for branch in network.live("branches"):
        # A small shift steers a loop's flow. Only a vector group rotates all that is behind it.
        shift = branch["shift"] if abs(float(branch["shift"])) >= 30 else 0
        neighbours[branch["from"]].append((branch["to"], -shift))
        neighbours[branch["to"]].append((branch["from"], shift))
    queue = [number for number, bus in network.buses.items() if bus["kind"] == "REF"]
    seen = set(queue)
    for number in queue:
        for other, shift_deg in neighbours[number]:
            if other not in seen:
                seen.add(other)
                queue.append(other)
                network.buses[other]["va"] = network.buses[number]["va"] + shift_deg
