"""What follows from powerio's terminals and switches: split buses, open ends and limits by end."""

from collections import defaultdict

import numpy as np

from varflow._files.cases.exchange.network import ParsedNetwork, Record, identity, key_of
from varflow_model.topology import find_islands

_TABLES = {
    "load": ("loads",),
    "generator": ("generators",),
    "shunt": ("shunts",),
    "branch": ("branches",),
    "transformer": ("branches", "transformers_3w"),
    "transformer_3w": ("transformers_3w",),
}
_ENDS = {1: "from", 2: "to"}


def split_buses(network: ParsedNetwork) -> None:
    """In RAW, open switches can part a bus's nodes. The part with its first node keeps it."""
    nodes = network.detail("connectivity_nodes")
    if not nodes:
        return
    index = {key_of(node["component"]): i for i, node in enumerate(nodes)}
    closed = [switch for switch in network.detail("switches") if not switch["open"]]
    ends = [
        [index[key_of(s[end]["component"])] for s in closed] for end in ("endpoint1", "endpoint2")
    ]
    part = find_islands(len(nodes), *np.array(ends, np.int64)).tolist()
    terminals = sorted(
        (terminal for terminal in network.detail("terminals") if terminal.get("node")),
        key=lambda terminal: index[key_of(terminal["node"])],
    )
    records = {table: network.by_uid(table) for tables in _TABLES.values() for table in tables}
    buses: dict[int, dict[int, int]] = defaultdict(dict)
    for terminal in terminals:
        node, kind = index[key_of(terminal["node"])], terminal["equipment"]["component_type"]
        bus = nodes[node].get("calculated_bus")
        found = (
            records[table].get(key_of(terminal["equipment"])) for table in _TABLES.get(kind, ())
        )
        if bus not in network.buses or not (record := next(filter(None, found), None)):
            continue
        if part[node] not in (parts := buses[bus]):
            parts[part[node]] = network.add_bus(bus) if parts else bus
        if (new := parts[part[node]]) != bus:
            network.note("open substation switches split a bus", f"{new} from {bus}")
            _move(network, record, bus, new)


def _move(network: ParsedNetwork, record: Record, bus: int, new: int) -> None:
    for each in record.get("windings") or [record]:
        each |= {key: new for key in ("bus", "from", "to") if each.get(key) == bus}
    if record.get("voltage_regulation_on") and network.buses[bus]["kind"] != "PQ":
        alone = not any(other["bus"] == bus for other in network.live("generators"))
        network.buses[new]["kind"] = network.buses[bus]["kind"] if alone else "PV"
        if alone:
            network.buses[bus]["kind"] = "PQ"


def keep_half_open_branches(network: ParsedNetwork) -> None:
    """powerio takes a branch with one terminal disconnected out of service."""
    branches, opened = network.by_uid("branches"), defaultdict(list)
    for terminal in network.detail("terminals"):
        if terminal["equipment"]["component_type"] == "branch" and not terminal["connected"]:
            opened[key_of(terminal["equipment"])].append(terminal["terminal"])
    for uid, ends in opened.items():
        if len(ends) == 1 and (branch := branches.get(uid)) and not branch["in_service"]:
            branch["in_service"] = True
            network.open_end(branch, _ENDS[ends[0]])


def invert_winding_gains(network: ParsedNetwork) -> None:
    """powerio multiplies a three-winding transformer's ratios by rho, where it should divide."""
    units = network.by_uid("transformers_3w")
    for changer in network.detail("tap_changers"):
        if unit := units.get(key_of(changer["transformer"])):
            for step in changer["steps"]:
                if step["position"] == changer.get("tap_position"):
                    unit["windings"][changer["winding"] - 1]["tap"] /= step["rho"] ** 2


def add_boundary_lines(network: ParsedNetwork) -> None:
    """powerio puts an unpaired boundary line's power at its near end, and drops the line."""
    loads, generators = network.by_uid("loads"), network.by_uid("generators")
    for line in network.detail("boundary_lines"):
        if not (load := loads.get(key_of(line.get("calculation_load")))) or not load["in_service"]:
            continue
        near, uid = load["bus"], key_of(line["component"])
        ohms = network.buses[near]["base_kv"] ** 2 / network.base_mva
        load["bus"] = far = network.add_inner_bus(near, f"boundary of {uid}")
        network.add_branch(
            near,
            far,
            complex(line["resistance_ohm"], line["reactance_ohm"]) / ohms,
            y_from=complex(line["conductance_siemens"], line["susceptance_siemens"]) * ohms,
            uid=uid,
            **identity(load),
        )
        if generator := generators.get(key_of(line.get("calculation_generator"))):
            generator |= {"bus": far, "equivalent": True}
            if generator["voltage_regulation_on"]:
                network.buses[far]["kind"] = "PV"


def add_busbar_sections(network: ParsedNetwork) -> None:
    nodes = {key_of(node["component"]): node for node in network.detail("connectivity_nodes")}
    for section in network.detail("busbar_sections"):
        bus = nodes.get(key_of(section.get("node")), {}).get("calculated_bus")
        if bus in network.buses:
            network.busbar_sections.append({"bus": bus, "file_id": key_of(section["component"])})


def add_current_limits(network: ParsedNetwork) -> None:
    """Each end has its own. Where a limit on apparent power is tighter, that one is held."""
    branches = network.by_uid("branches")
    for group in network.detail("operational_limit_groups"):
        uid, end = key_of(group["equipment"]), group["terminal"]
        if group["equipment"]["component_type"] == "transformer_3w":
            uid, end = f"{uid} winding {end}", 1
        if not group["selected"] or not (branch := branches.get(uid)):
            continue
        if group.get("active_power_limits"):
            network.approximate("limits on real power are not held", branch.get("file_id") or uid)
        if (
            0
            < (amperes := float((group.get("current_limits") or {}).get("permanent_limit") or 0))
            < 1e9
        ):
            network.limit_current(branch, _ENDS[end], amperes)
