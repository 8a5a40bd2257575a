"""What powerio leaves out of a pandapower file: ids, switches, wards, taps and the T model."""

import json

from varflow._files.cases.exchange.network import ParsedNetwork, Record, position_table
from varflow_model.errors import InputError, some

HANDLED = ("switch", "ward")
# Without these the grid would be another grid.
_REFUSED = (
    *("trafo3w", "impedance", "xward", "motor", "asymmetric_load", "asymmetric_sgen"),
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
)
# The tables that make each of powerio's lists, in its order. Rows keep the file's order.
_ORDER = {
    "branches": ("line", "trafo"),
    "generators": ("gen", "ext_grid", "sgen"),
    "loads": ("load",),
    "shunts": ("shunt",),
    "storage": ("storage",),
}


class _Tables:
    def __init__(self, text: str) -> None:
        tables = json.loads(text)["_object"]
        self._tables = json.loads(tables) if isinstance(tables, str) else tables

    def __getitem__(self, name: str) -> dict[int, Record]:
        if name not in self._tables:
            return {}
        frame = json.loads(self._tables[name]["_object"])
        rows = (dict(zip(frame["columns"], row, strict=True)) for row in frame["data"])
        return dict(zip(frame["index"], rows, strict=True))

    def live(self, name: str) -> list[Record]:
        return [row for row in self[name].values() if row.get("in_service", True)]


def complete(network: ParsedNetwork, text: str, source: str) -> None:
    tables = _Tables(text)
    refused = [name for name in _REFUSED if tables.live(name)]
    refused += ["switch with z_ohm"] * any(row.get("z_ohm") for row in tables.live("switch"))
    for name, column in (("trafo", "tap_dependency_table"), ("shunt", "step_dependency_table")):
        refused += [f"{name} with {column}"] * any(row.get(column) for row in tables.live(name))
    if refused:
        raise InputError(
            source,
            f"holds elements that cannot be read from JSON ({some(refused)}): write the grid with "
            "pandapower's runpp(net) and to_mpc(net, 'grid.mat'), and use that file",
        )
    network.note("buses are numbered by their pandapower index plus 1", "index 0 is bus 1")
    _identify(network, tables)
    rows = [("l", i, row) for i, row in tables["line"].items()]
    rows += [("t", i, row) for i, row in tables["trafo"].items()]
    branches = {}
    for (kind, index, row), branch in zip(rows, network.branches, strict=True):
        branches[kind, index] = branch
        if kind == "t":
            _tap_range(branch, row)
            _t_model(branch, row)
    _switches(network, tables.live("switch"), branches)
    for row, shunt in zip(tables["shunt"].values(), network.shunts, strict=True):
        if 1 < (steps := row.get("max_step") or 1) < 1000:
            kv = network.buses[shunt["bus"]]["base_kv"]
            mvar = -row["q_mvar"] * (kv / (row.get("vn_kv") or kv)) ** 2
            settings = (mvar * n for n in range(int(steps) + 1))
            shunt["positions"] = position_table(settings, float(shunt["b"]))
    for index, ward in tables["ward"].items():
        if ward.get("in_service", True):
            known = _identity("ward", index, ward)
            network.add_injection(ward["bus"] + 1, -ward["ps_mw"], -ward["qs_mvar"], **known)
            network.add_shunt(ward["bus"] + 1, ward["pz_mw"], -ward["qz_mvar"], **known)


def _identify(network: ParsedNetwork, tables: _Tables) -> None:
    """An element's id is its table and its index there, as in "trafo 0"."""
    for records, names in _ORDER.items():
        rows = [(name, *item) for name in names for item in tables[name].items()]
        if len(rows) == len(network.data[records]):
            for record, row in zip(network.data[records], rows, strict=True):
                record |= _identity(*row)


def _identity(table: str, index: int, row: Record) -> Record:
    return {"file_id": f"{table} {index}", "name": row.get("name")}


def _tap_range(branch: Record, row: Record) -> None:
    keys = "tap_min", "tap_max", "tap_neutral", "tap_pos", "tap_step_percent"
    if any(row.get(key) is None for key in keys) or row.get("tap_step_degree"):
        return
    low, high, neutral, present, percent = (row[key] for key in keys)
    is_ratio = row.get("tap_changer_type", "Ratio") == "Ratio" and not row.get("tap_phase_shifter")
    if is_ratio and 0 < high - low < 1000:
        power = -1 if row["tap_side"] == "lv" else 1
        now, *turns = (
            (1 + (position - neutral) * percent / 100) ** power
            for position in (present, *range(int(low), int(high) + 1))
        )
        settings = (branch["tap"] * each / now for each in turns)
        branch["positions"] = position_table(settings, branch["tap"], int(low))


def _t_model(branch: Record, row: Record) -> None:
    """pandapower puts the magnetising admittance mid-way along the impedance."""
    impedance = complex(branch["r"], branch["x"])
    iron = (row.get("pfe_kw") or 0) / 1000 / row["sn_mva"]
    susceptance = max(((row.get("i0_percent") or 0) / 100) ** 2 - iron**2, 0) ** 0.5
    # The impedance, known on both bases, gives the way from the transformer's to the grid's.
    admittance = complex(iron, -susceptance) * abs(row["vk_percent"] / 100 / abs(impedance))
    factor = 1 + impedance * admittance / 4
    branch["r"], branch["x"] = (impedance * factor).real, (impedance * factor).imag
    branch["y_from"] = branch["y_to"] = admittance / 2 / factor


def _switches(
    network: ParsedNetwork, switches: list[Record], branches: dict[tuple[str, int], Record]
) -> None:
    opened: dict[tuple[str, int], set[int]] = {}
    for switch in switches:
        bus, element = int(switch["bus"]) + 1, int(switch["element"])
        if switch["et"] == "b":
            link = {"from": bus, "to": element + 1, "closed": switch["closed"]}
            network.data["switches"].append(link)
        elif not switch["closed"] and (switch["et"], element) in branches:
            opened.setdefault((switch["et"], element), set()).add(bus)
    for key, buses in opened.items():
        branch = branches[key]
        ends = [end for end in ("from", "to") if branch[end] in buses]
        if len(ends) == 2:
            branch["in_service"] = False
        elif ends and branch["in_service"]:
            # Open at one end, it still draws its charging current from the other.
            bus = branch[ends[0]]
            stub = network.add_bus(bus, name=f"open end at {bus}", vmin="-inf", vmax="inf")
            branch[ends[0]] = stub
            network.note("a branch that is open at one end leads to a new bus", f"{stub} at {bus}")
