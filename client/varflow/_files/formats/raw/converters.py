"""A RAW file's two-terminal DC lines and STATCOMs, as what they draw from the AC grid."""

import math

from varflow._files.formats.builder.devices import Generator
from varflow._files.formats.builder.network import Builder
from varflow._files.formats.raw.buses import Buses, bus_number
from varflow._files.formats.raw.text import Tables
from varflow._files.formats.rows import Row

_NO_LIMIT = 9999.0
_ROUNDS = 20
"""Of the fixed-point iteration for a VSC line's current."""
_LEAST_OVERLAP_RAD = 1e-6


def add_dc_lines(network: Builder, buses: Buses, tables: Tables) -> None:
    for row in tables["twotermdc"]:
        if row.integer("mdc", 0) and row.number("setvl", 0.0):
            _line_commutated(network, buses, row)
    for row in tables["vscdc"]:
        if row.integer("mdc", 1) and all(row.integer(f"type{end}", 0) for end in "12"):
            _voltage_source(network, buses, row)


def add_statcoms(network: Builder, buses: Buses, rows: list[Row]) -> None:
    for row in rows:
        if not row.integer("mode", 1):
            continue
        if bus_number(row, "jbus", 0):
            network.approximate(
                "FACTS devices with a series element are left out", row.text("name")
            )
            continue
        most, bus = row.limit("shmx", _NO_LIMIT), buses.at(row, "ibus", "A", row.text("name"))
        unit = network.add_injection(bus, 0, 0, id=f"{row.text('name')} at {row.text('ibus')}")
        unit.q_min_mvar, unit.q_max_mvar, unit.q_share = -most, most, _share(row, "rmpct")
        target = buses.regulated(row, "fcreg", "nreg", bus)
        unit.regulate(row.number("vset", 1.0), row.origin("vset"), target)
        network.note("STATCOMs keep the Q range that they have at 1 p.u.", unit.id)


def _share(row: Row, name: str) -> float:
    return max(row.number(name, 100.0), 0.0)


def _line_commutated(network: Builder, buses: Buses, row: Row) -> None:
    """In kV, kA and ohms. The voltage is scheduled at RCOMP ohms from the inverter."""
    ohms, compounding = row.number("rdc", 0.0), row.number("rcomp", 0.0)
    demand, kv, name = row.number("setvl"), row.positive("vschd"), row.text("name")
    if row.integer("mdc") == 2:
        current = abs(demand) / 1000
    else:  # A positive power is the rectifier's, and a negative one the inverter's.
        slope = (ohms if demand > 0 else 0) - compounding
        if (discriminant := kv**2 + 4 * slope * abs(demand)) < 0:
            raise row.error("this DC line cannot carry its power at its scheduled voltage")
        current = 2 * abs(demand) / (kv + math.sqrt(discriminant))
    inverter_kv = kv - compounding * current
    ends = {end: buses.at(row, f"ip{end}", "D", name) for end in "ri"}
    link = network.new_link(name, *ends.values())
    for end, dc_kv, sign in ("r", inverter_kv + ohms * current, 1), ("i", inverter_kv, -1):
        # Behind the transformer's losses.
        dc_kv += sign * 2 * row.number(f"nb{end}", 1.0) * row.number(f"rc{end}", 0.0) * current
        mw, vm_pu = dc_kv * current, network.buses[ends[end]].vm_pu
        mvar = mw * _tangent(row, end, vm_pu, dc_kv, current)
        known = {"id": name, "dc_link": link, "line_commutated": True}
        network.add_injection(ends[end], -sign * mw, -mvar, **known)
    text = "line-commutated converters draw a fixed Q, as if their taps held their angles"
    network.note(text, name)


def _tangent(row: Row, end: str, vm_pu: float, dc_kv: float, current: float) -> float:
    """Q over P of six-pulse bridges, with their overlap angle, as Kimbark gives it."""
    bridges = row.number(f"nb{end}", 1.0)
    least, most = (math.radians(row.number(name + end, 0.0)) for name in ("anmn", "anmx"))
    valve_kv = vm_pu * row.number(f"ebas{end}", 0.0) * row.number(f"tr{end}", 1.0)
    # Both are for the bridges in series. The first is with no delay and no load.
    ideal = bridges * 3 * math.sqrt(2) / math.pi * valve_kv / row.positive(f"tap{end}", 1.0)
    drop = bridges * 3 / math.pi * row.number(f"xc{end}", 0.0) * current
    if not (dc_kv > 0 and drop >= 0 and 0 <= least < math.pi / 2):
        raise row.error("this converter's voltage, reactance or angles are impossible", f"ip{end}")
    angle = math.acos(min((dc_kv + drop) / ideal, 1)) if ideal > 0 else 0.0
    angle = min(max(angle, least), max(most, least))
    last = math.acos(math.cos(angle) * (dc_kv - drop) / (dc_kv + drop))
    if (
        not (change := math.cos(2 * angle) - math.cos(2 * last))
        or last - angle < _LEAST_OVERLAP_RAD
    ):
        return math.tan(angle)
    return (2 * (last - angle) + math.sin(2 * angle) - math.sin(2 * last)) / change


def _voltage_source(network: Builder, buses: Buses, row: Row) -> None:
    """One converter sets its power into the AC grid, and the other holds the DC voltage."""
    name, types = row.text("name"), {row.integer(f"type{end}"): end for end in "12"}
    if types.keys() != {1, 2}:
        network.approximate("VSC lines with no single DC voltage control are left out", name)
        return

    def loss_mw(end: str, current: float) -> float:
        fixed, rising, least = (row.number(f"{key}loss{end}", 0.0) for key in ("a", "b", "min"))
        return max(fixed + rising * abs(current) * 1000, least) / 1000

    holding, setting = types[1], types[2]
    kv, delivered = row.positive(f"dcset{holding}"), row.number(f"dcset{setting}", 0.0)
    current = 0.0
    for _ in range(_ROUNDS):
        if not 0 < (far_kv := kv - row.number("rdc", 0.0) * current) < math.inf:
            raise row.error("this DC line cannot carry its power at its scheduled voltage")
        current = (delivered + loss_mw(setting, current)) / far_kv
    link = network.new_link(name, *(bus_number(row, f"ibus{end}") for end in "12"))
    for end, mw in (setting, delivered), (holding, -kv * current - loss_mw(holding, current)):
        own = f"{name} at {bus_number(row, f'ibus{end}')}"
        bus = buses.at(row, f"ibus{end}", "V", name)
        _set_mode(network.add_injection(bus, mw, 0, id=own, dc_link=link), buses, row, end)


def _set_mode(converter: Generator, buses: Buses, row: Row, end: str) -> None:
    if row.integer(f"mode{end}", 1) != 1:
        converter.q_mvar = converter.p_mw * row.mvar_per_mw(f"acset{end}", 1.0)
        converter.q_min_mvar = converter.q_max_mvar = converter.q_mvar
        return
    converter.q_min_mvar = row.limit(f"minq{end}", -_NO_LIMIT)
    converter.q_max_mvar = row.limit(f"maxq{end}", _NO_LIMIT)
    converter.q_share = _share(row, f"rmpct{end}")
    target = buses.regulated(row, f"vsreg{end}", f"nreg{end}", converter.bus)
    converter.regulate(row.number(f"acset{end}", 1.0), row.origin(f"acset{end}"), target)
