"""DC lines and static var compensators, as the generators and DC links that stand for them."""

import math

from varflow._files.cases.exchange.network import (
    ParsedNetwork,
    Record,
    branch_name,
    identity,
    key_of,
)


def add_dc_lines(network: ParsedNetwork) -> None:
    """A line with one station disconnected is kept, since the other still gives its MVAr."""
    connected = {key_of(t["equipment"]): t["connected"] for t in network.detail("terminals")}
    for line in network.data.get("hvdc", ()):
        if not line.get("converter1"):
            if line["in_service"]:
                _without_stations(network, line)
            continue
        for station in line["converter1"], line["converter2"]:
            station["on"] = line["in_service"] or connected.get(key_of(station["component"]))
        if line["in_service"] or bool(line["converter1"]["on"]) != bool(line["converter2"]["on"]):
            _with_stations(network, line)


def add_static_var_compensators(network: ParsedNetwork) -> None:
    for unit in network.live("static_var_compensators"):
        bus = network.buses[unit["bus"]]
        if unit["regulating"] and unit["regulation_mode"] == "voltage":
            target = network.bus_of(unit.get("regulating_terminal")) or bus["id"]
            setpoint = unit["voltage_setpoint_kv"] / network.buses[target]["base_kv"]
            kv = setpoint * bus["base_kv"]
            limits = (float(unit[f"b_{end}_siemens"]) * kv**2 for end in ("min", "max"))
            network.add_regulator(
                bus["id"], 0, setpoint, *limits, regulated_bus=target, **identity(unit)
            )
            network.note(
                "static var compensators keep the Q range that they have at their set-point",
                unit["file_id"],
            )
        else:
            mvar = -float(unit["reactive_power_setpoint_mvar"]) if unit["regulating"] else 0
            network.add_injection(bus["id"], 0, mvar, **identity(unit))


def _with_stations(network: ParsedNetwork, line: Record) -> None:
    """As in PowSyBl, the rectifier, the line and the inverter each lose their part in turn."""
    # "from" is the end that sends, while converters keep the file's numbering.
    turned = line.get("converters_mode") == "side1_inverter_side2_rectifier"
    order = slice(None, None, -1 if turned else 1)
    stations = [line["converter1"], line["converter2"]][order]
    from_loss, to_loss = (float(each["loss_factor_percent"]) / 100 for each in stations)
    r_pu = line["resistance_ohm"] * network.base_mva / line["nominal_voltage_kv"] ** 2
    on_line = float(line["pf"]) * (1 - from_loss)
    powers = -float(line["pf"]), (on_line - r_pu * on_line**2 / network.base_mva) * (1 - to_loss)
    emulation, name = (
        line.get("emulation"),
        network.new_link(line.get("file_id"), line["from"], line["to"]),
    )
    if emulation and line["in_service"] and network.connected(line["from"], line["to"]):
        forward, backward = line.get("most_mw", [line["pmax"]] * 2)[order]
        link = {"p_mw": -emulation[0] if turned else emulation[0], "droop_mw_per_deg": emulation[1]}
        link |= {"max_forward_mw": forward, "max_backward_mw": backward, "r_pu": r_pu}
        link["file_id"] = name
        network.dc_links.append(line | link | {"from_loss": from_loss, "to_loss": to_loss})
        powers = 0.0, 0.0
    for end, side, mw, station in zip(("from", "to"), "ft", powers, stations, strict=True):
        known: Record = {"file_id": key_of(station["component"]), "name": line.get("name")}
        known |= {"dc_link": name, "in_service": bool(station["on"])}
        if station["on"] and station.get("voltage_regulator_on"):
            target = network.bus_of(station.get("regulating_terminal")) or line[end]
            setpoint = station["voltage_setpoint_kv"] / network.buses[target]["base_kv"]
            limits = (float(line[f"q{limit}{side}"]) for limit in ("min", "max"))
            network.add_regulator(line[end], mw, setpoint, *limits, regulated_bus=target, **known)
        elif station["kind"] == "lcc":
            mvar = -abs(mw * math.tan(math.acos(station["power_factor"])))
            network.add_injection(line[end], mw, mvar, line_commutated=True, **known)
        else:
            network.add_injection(
                line[end], mw, station.get("reactive_power_setpoint_mvar") or 0, **known
            )


def _without_stations(network: ParsedNetwork, line: Record) -> None:
    name = network.new_link(line.get("file_id"), line["from"], line["to"])
    for end, side, sign in ("from", "f", -1), ("to", "t", 1):
        mw, mvar = sign * float(line[f"p{side}"]), float(line[f"q{side}"])
        if network.format == "pandapower-json":
            limits = (float(line[f"q{limit}{side}"]) for limit in ("min", "max"))
            known: Record = {"file_id": f"{line['file_id']} {end}", "name": line.get("name")}
            network.add_regulator(line[end], mw, line[f"v{side}"], *limits, dc_link=name, **known)
            continue
        network.approximate("DC lines are fixed injections at each end", branch_name(line))
        network.add_injection(line[end], mw, mvar, dc_link=name, **identity(line))
