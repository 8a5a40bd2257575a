"""What powerio leaves out of a RAW file: machines' modes, ratings of current, and STATCOMs."""

import math
from collections import Counter

from varflow._files.cases.exchange.network import ParsedNetwork, Record
from varflow._files.cases.exchange.raw.dc import add_dc_lines
from varflow._files.cases.exchange.raw.records import Line, RawFile


def complete_raw(network: ParsedNetwork, raw: RawFile) -> None:
    lines, shifted = raw.sections["GENERATOR"], int(raw.revision >= 35)
    machines = list(zip(network.generators, lines, strict=True))
    for machine, line in machines:
        machine["file_id"] = f"{line.bus()} unit {line.text(1, '1')}"
        _wind_mode(machine, line.value(26 + 2 * shifted), line.value(27 + 2 * shifted, 1))
    plants = Counter(machine["bus"] for machine in network.live("generators"))
    for machine, line in machines:
        # RMPCT is the whole plant's share.
        machine["q_share"] = max(line.value(15 + shifted, 100), 0) / (plants[machine["bus"]] or 1)
    # The header says, for transformers and then for other branches, if ratings are of current.
    transformers, others = (raw.header.value(index) > 0 for index in (3, 4))
    for record in (*network.branches, *network.data["transformers_3w"]):
        record = record.get("value", record)
        is_transformer = "windings" in record or record["tap"]
        record["rated_by_current"] = transformers if is_transformer else others
    add_dc_lines(network, raw)
    for line in raw.sections["LOAD"] if raw.revision >= 34 else ():
        if line.value(2, 1) and line.value(16):
            known = {"file_id": f"{line.bus()} load {line.text(1, '1')} generation"}
            network.add_injection(line.bus(), line.value(14), line.value(15), **known)
    for line in raw.sections["FACTS DEVICE"]:
        _facts_device(network, line)
    _fix_machines_without_range(network)


def _fix_machines_without_range(network: ParsedNetwork) -> None:
    """A swing machine holds its own bus, and none regulates a swing bus."""
    for machine in network.generators:
        bus, target = (network.buses.get(machine.get(key) or 0) for key in ("bus", "regulated_bus"))
        is_swing = bus is not None and bus["kind"] == "REF"
        if is_swing or (target is not None and target["kind"] == "REF"):
            machine["regulated_bus"] = None
        if not is_swing and bus and bus["kind"] == "PV" and machine["qmin"] == machine["qmax"]:
            machine |= {"qg": machine["qmax"], "voltage_regulation_on": False}


def _wind_mode(machine: Record, mode: float, power_factor: float) -> None:
    """WMOD 2 takes Q limits from the power factor, 3 a fixed Q, and 4 keeps the Q given."""
    if mode in (2, 3):
        q = float(machine["pg"]) * math.tan(math.acos(abs(power_factor)))
        q = -q if power_factor < 0 else q
        machine["qmin"], machine["qmax"] = (-abs(q), abs(q)) if mode == 2 else (q, q)
    elif mode == 4:
        machine["qmin"] = machine["qmax"] = machine["qg"]


def _facts_device(network: ParsedNetwork, line: Line) -> None:
    name, bus = line.text(0), line.bus(1)
    if not line.value(3, 1):
        return
    if line.bus(2):
        network.approximate("FACTS devices with a series element are left out", name)
        return
    most = line.value(7, 9999)
    known = {"file_id": f"{name} at {bus}", "regulated_bus": line.bus(19) or None}
    network.add_regulator(bus, 0, line.value(6, 1), -most, most, **known)
