"""A RAW file's two-terminal DC lines, as what their converters draw from the AC grid."""

import math

from varflow._files.cases.exchange.network import ParsedNetwork, Record
from varflow._files.cases.exchange.raw.records import Line, RawFile

_ROUNDS = 20


def add_dc_lines(network: ParsedNetwork, raw: RawFile) -> None:
    for line, rectifier, inverter in raw.dc_lines("TWO-TERMINAL DC"):
        if line.value(1) and line.value(3):
            _line_commutated(network, line, rectifier, inverter)
    for line, *converters in raw.dc_lines("VSC DC LINE"):
        if line.value(1, 1) and all(each.value(1) for each in converters):
            _voltage_source(network, line, converters)


def _line_commutated(network: ParsedNetwork, line: Line, rectifier: Line, inverter: Line) -> None:
    """In kV, kA and ohms. The voltage is scheduled at RCOMP ohms from the inverter."""
    ohms, demand, kv, compounding = (line.value(index) for index in (2, 3, 4, 6))
    if line.value(1) == 2:
        current = abs(demand) / 1000
    else:  # A positive power is the rectifier's, and a negative one the inverter's.
        slope = (ohms if demand > 0 else 0) - compounding
        current = 2 * abs(demand) / (kv + math.sqrt(kv**2 + 4 * slope * abs(demand)))
    inverter_kv = kv - compounding * current
    link = network.new_link(line.text(0), rectifier.bus(), inverter.bus())
    known = {"file_id": line.text(0), "dc_link": link, "line_commutated": True}
    for converter, dc_kv, sign in (
        (rectifier, inverter_kv + ohms * current, 1),
        (inverter, inverter_kv, -1),
    ):
        bus, bridges = converter.bus(), converter.value(1)
        dc_kv += (
            sign * 2 * bridges * converter.value(4) * current
        )  # Behind the transformer's losses.
        mvar = dc_kv * current * _tangent(network, converter, dc_kv, current)
        network.add_injection(bus, -sign * dc_kv * current, -mvar, **known)
    network.note(
        "line-commutated converters draw a fixed Q, as if their taps held their angles",
        line.text(0),
    )


def _tangent(network: ParsedNetwork, converter: Line, dc_kv: float, current: float) -> float:
    """Q over P of six-pulse bridges, with their overlap angle, as Kimbark gives it."""
    bridges, most, least, _, reactance, ac_kv, ratio, tap = (
        converter.value(index, default) for index, default in enumerate((1, 0, 0, 0, 0, 0, 1, 1), 1)
    )
    # Both drops are for the bridges in series. The first is with no delay and no load.
    ideal = (
        bridges * 3 * 2**0.5 / math.pi * network.buses[converter.bus()]["vm"] * ac_kv * ratio / tap
    )
    drop = bridges * 3 / math.pi * reactance * current
    angle = math.acos(min((dc_kv + drop) / ideal, 1)) if ideal > 0 else 0.0
    angle = min(max(angle, math.radians(least)), math.radians(max(most, least)))
    ideal = (dc_kv + drop) / math.cos(angle)
    end = math.acos(math.cos(angle) - 2 * drop / ideal)
    if end - angle < 1e-6:
        return math.tan(angle)
    overlap = 2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)
    return overlap / (math.cos(2 * angle) - math.cos(2 * end))


def _voltage_source(network: ParsedNetwork, line: Line, converters: list[Line]) -> None:
    """One converter sets its power into the AC grid, and the other holds the DC voltage."""
    holding, setting = sorted(converters, key=lambda each: each.value(1))
    if (holding.value(1), setting.value(1)) != (1, 2):
        network.approximate(
            "VSC lines with no single DC voltage control are left out", line.text(0)
        )
        return

    def loss_mw(converter: Line, current: float) -> float:
        return (
            max(converter.value(5) + converter.value(6) * abs(current) * 1000, converter.value(7))
            / 1000
        )

    kv, ohms, delivered, current = holding.value(3), line.value(2), setting.value(3), 0.0
    for _ in range(_ROUNDS):
        current = (delivered + loss_mw(setting, current)) / (kv - ohms * current)
    link = network.new_link(line.text(0), *(each.bus() for each in converters))
    for converter, mw in (setting, delivered), (holding, -kv * current - loss_mw(holding, current)):
        bus, setpoint, name = (
            converter.bus(),
            converter.value(4, 1),
            f"{line.text(0)} at {converter.bus()}",
        )
        if converter.value(2, 1) == 1:
            limits = converter.value(12, -9999), converter.value(11, 9999)
            known: Record = {"file_id": name, "regulated_bus": converter.bus(13) or None}
            network.add_regulator(bus, mw, setpoint, *limits, dc_link=link, **known)
        else:
            mvar = mw * math.copysign(math.tan(math.acos(abs(setpoint))), setpoint)
            network.add_injection(bus, mw, mvar, file_id=name, dc_link=link)
