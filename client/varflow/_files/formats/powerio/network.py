"""powerio's network as a builder's devices."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from varflow._files.cases.struct import sloped_capability
from varflow._files.formats.builder.devices import Branch, Bus, Circuit, Generator, Load, Shunt
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.fields import Fields, Warnings
from varflow._files.formats.powerio.library import Record, parsed
from varflow._files.formats.rows import Row, given
from varflow_model import devices
from varflow_model.errors import InputError
from varflow_model.positions import MAX_POSITIONS
from varflow_model.regulators import Regulator, RegulatorMode

_BUS_TYPES = {
    "PQ": devices.PQ,
    "PV": devices.PV,
    "REF": devices.SLACK,
    "ISOLATED": devices.ISOLATED,
}
_MODES = {"voltage": RegulatorMode.VOLTAGE, "reactive_flow": RegulatorMode.REACTIVE_POWER}
_EXTRAS = Fields(
    "ucte_order_code ucte_phase_regulation ucte_angle_regulation",
    "ucte_nominal_power ucte_rated_voltage_1 ucte_element_name ucte_geographical_name "
    "ucte_node_status ucte_power_plant_type ucte_primary_control_static ucte_equivalent "
    "ucte_primary_control_power ucte_short_circuit_power ucte_xr_ratio ieee_cdf_circuit "
    "source_id number_id construction_cost",
    {"ucte_special_description": "the ##TT tables of impedance by tap are left out"},
)
"""Whatever powerio finds in a record and has no field of its own for."""


def read_network(text: str, form: str, harmless: Collection[str]) -> tuple[Builder, Record]:
    """With powerio's own records. Each of the first branches and generators stands for one."""
    early = Warnings()
    if "buses" not in (data := parsed(text, form, early, harmless)):
        raise InputError("", "does not hold one balanced grid")
    network = Builder(Row(data, "").positive("base_mva"))
    network.take_warnings(early)
    areas = {area["number"]: area.get("name") or "" for area in data["areas"]}
    for row in _rows(network, data, "buses"):
        network.add_bus(bus := _bus(row), row)
        bus.area_name = areas.get(bus.area, "")
    network.generators += [_generator(network, row) for row in _rows(network, data, "generators")]
    network.branches += [_branch(network, row) for row in _rows(network, data, "branches")]
    for row in _rows(network, data, "loads"):
        load = Load(_at(network, row), row.number("p"), row.number("q"))
        network.loads.append(replace(load, out_of_service=_is_off(row)))
    for row in _rows(network, data, "shunts"):
        shunt = Shunt(_at(network, row), row.number("g"), row.number("b"))
        network.shunts.append(replace(shunt, out_of_service=_is_off(row)))
    closed = (row for row in _rows(network, data, "switches") if row.flag("closed"))
    network.switches += [(_at(network, row, "from"), _at(network, row, "to")) for row in closed]
    _add_fixed_injections(network, data)
    return network, data


def _rows(network: Builder, data: Record, table: str) -> list[Row]:
    rows = [Row(given(each), f"{table} {each.get('uid')}") for each in data[table]]
    for row in rows:
        _EXTRAS.account(Row(given(row.get("extras") or {}), ""), table, row.place(), network)
    return rows


def _at(network: Builder, row: Row, name: str = "bus") -> int:
    return network.known_bus(row.integer(name), row, name)


def _is_off(row: Row) -> bool:
    return not row.flag("in_service")


def _bus(row: Row) -> Bus:
    voltages = row.number("vm"), row.number("va"), row.limit("vmin"), row.limit("vmax")
    bus = Bus(row.integer("id"), row.number("base_kv"), _BUS_TYPES[row.text("kind")], *voltages)
    bus.name, bus.area, bus.zone = row.text("name"), row.integer("area", 0), row.integer("zone", 0)
    return bus


def _generator(network: Builder, row: Row) -> Generator:
    limits = row.limit("qmin"), row.limit("qmax"), row.limit("pmin"), row.limit("pmax")
    unit = Generator(_at(network, row), row.number("pg"), row.number("qg"), *limits)
    unit.fixed_q, unit.vm_setpoint_pu = not row.flag("voltage_regulation_on"), row.number("vg")
    unit.out_of_service = _is_off(row)
    if row.integer("regulated_bus", 0) in network.buses:
        unit.regulated_bus = row.integer("regulated_bus", 0)
    caps = Row(given(row.get("caps") or {}), row.place())
    unit.matpower = {name.upper(): caps.number(name) for name in caps.cells}
    unit.matpower["MBASE"] = row.number("mbase")
    if cost := row.get("cost"):
        head = [cost[key] for key in ("model", "startup", "shutdown", "ncost")]
        unit.matpower["gencost"] = [*head, *cost["coeffs"]]
    sloped = [
        caps.number(name, 0.0) for name in ("pc1", "pc2", "qc1min", "qc1max", "qc2min", "qc2max")
    ]
    with reading(row, "capability curve"):
        unit.capability = sloped_capability(unit.q_min_mvar, unit.q_max_mvar, *sloped)
    return unit


def _branch(network: Builder, row: Row) -> Branch:
    half = row.number("b") / 2
    ends = Row(row.get("charging") or {"b_fr": half, "b_to": half}, row.place())
    shunts = ends.complex("g_fr", "b_fr"), ends.complex("g_to", "b_to")
    circuit = Circuit(row.complex("r", "x"), *shunts, row.number("tap"), row.number("shift"))
    branch = Branch(
        _at(network, row, "from"), _at(network, row, "to"), circuit, row.limit("rate_a")
    )
    branch.later_ratings_mva = row.limit("rate_b"), row.limit("rate_c")
    branch.angle_limits_deg = row.limit("angmin"), row.limit("angmax")
    branch.name, branch.out_of_service = row.text("name"), _is_off(row)
    if (control := row.get("control")) and control["mode"] in (*_MODES, "fixed"):
        with reading(row, "tap changer"):
            _add_tap_changer(network, branch, Row(given(control), row.place()))
    return branch


def _add_tap_changer(network: Builder, branch: Branch, control: Row) -> None:
    count, ends = control.integer("ntp"), sorted(control.number(f"tap_{s}") for s in ("min", "max"))
    is_stepped = 1 < count <= MAX_POSITIONS
    ratios = np.linspace(ends[0], ends[1], count if is_stepped else 2).tolist()
    branch.tap_among([branch.circuit._replace(ratio=ratio) for ratio in ratios])
    if control.text("mode") == "fixed":
        branch.positions = branch.positions if is_stepped else None
        return
    if branch.positions and not is_stepped:
        branch.positions = replace(branch.positions, continuous=True)
    low, high = control.number("band_min", 0.0), control.number("band_max", 0.0)
    bus = control.integer("controlled_bus", 0)
    branch.regulator = Regulator(
        _MODES[control.text("mode")],
        automatic=control.flag("enabled"),
        bus=bus if bus in network.buses else None,
        target=(low + high) / 2 or None,
        dead_band=abs(high - low),
    )


def _add_fixed_injections(network: Builder, data: Record) -> None:
    for row in _rows(network, data, "hvdc"):
        if not _is_off(row):
            start, end = _at(network, row, "from"), _at(network, row, "to")
            link = network.new_link("", start, end)
            network.add_injection(start, -row.number("pf"), row.number("qf"), dc_link=link)
            network.add_injection(end, row.number("pt"), row.number("qt"), dc_link=link)
            network.approximate("DC lines are fixed injections at each end", f"{start}-{end}")
    for row in _rows(network, data, "storage"):
        if not _is_off(row):
            unit = network.add_injection(_at(network, row), -row.number("ps"), -row.number("qs"))
            network.note(
                "storage is a fixed injection, at bus", f"{unit.bus} ({unit.p_mw + 0:g} MW)"
            )


def normal_current(record: Record) -> float:
    """A branch's limit on current, as its format gives it, or 0."""
    limit = Row(given(record.get("current_ratings") or {}), "").limit("c_rating_a", 0.0)
    return limit if 0 < limit < math.inf else 0.0
