"""The elements and fields of a pandapower file that powerio leaves out."""

import math

from varflow._files.cases.exchange.network import ParsedNetwork, Record, position_table
from varflow._files.cases.exchange.pandapower.tables import Tables, allowed_share, identity
from varflow._files.cases.exchange.pandapower.transformers import (
    add_three_windings,
    set_transformer,
)
from varflow_model.errors import InputError, some

HANDLED = (
    *("switch", "ward", "xward", "trafo3w", "impedance", "motor"),
    *("asymmetric_load", "asymmetric_sgen"),
)
# Without these the grid would be another grid.
_REFUSED = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar")
_TABULAR = {
    "trafo": "tap_dependency_table",
    "trafo3w": "tap_dependency_table",
    "shunt": "step_dependency_table",
}
# The tables that make each of powerio's lists, in its order. Rows keep the file's order.
_ORDER = {
    "branches": ("line", "trafo"),
    "generators": ("gen", "ext_grid", "sgen"),
    "loads": ("load",),
    "shunts": ("shunt",),
    "storage": ("storage",),
    "hvdc": ("dcline",),
}
Branches = dict[tuple[str, int], list[Record]]


def complete_pandapower(network: ParsedNetwork, text: str) -> None:
    tables = Tables(text)
    _refuse(tables)
    network.note("buses are numbered by their pandapower index plus 1", "index 0 is bus 1")
    for records, names in _ORDER.items():
        rows = [(name, *item) for name in names for item in tables[name].items()]
        if len(rows) == len(network.data[records]):
            for record, element in zip(network.data[records], rows, strict=True):
                record |= identity(*element)
    sources = {
        f"{name} {i}": row for name in ("gen", "ext_grid") for i, row in tables[name].items()
    }
    for row in tables.live("ext_grid").values():
        network.buses[row["bus"] + 1]["va"] = row.get("va_degree", 0)
    for generator in network.generators:
        generator["slack_weight"] = 0.0
        if source := sources.get(generator.get("file_id", "")):
            generator["slack_weight"] = source.get("slack_weight", 0.0)
            generator["pmin"] = source.get("min_p_mw", -math.inf)
            generator["pmax"] = source.get("max_p_mw", math.inf)
    for name in ("gen", "sgen"):
        for index, row in tables.live(name).items():
            if row.get("reactive_capability_curve"):
                network.approximate("capability curves are left out", f"{name} {index}")
    _switches(network, tables, _branches(network, tables))
    _loads(network, tables)
    for row, shunt in zip(tables["shunt"].values(), network.shunts, strict=True):
        if 1 <= (steps := row.get("max_step", 1)) < 1000:
            kv = network.buses[shunt["bus"]]["base_kv"]
            mvar = -row["q_mvar"] * (kv / (row.get("vn_kv") or kv)) ** 2
            settings = (mvar * n for n in range(int(steps) + 1))
            shunt["positions"] = position_table(settings, float(shunt["b"]))
    _equivalents(network, tables)


def _refuse(tables: Tables) -> None:
    refused = [name for name in _REFUSED if tables.live(name)]
    refused += ["switch with z_ohm"] * any(row.get("z_ohm") for row in tables["switch"].values())
    for name, column in _TABULAR.items():
        refused += [f"{name} with {column}"] * any(
            r.get(column) for r in tables.live(name).values()
        )
    for index, row in tables.live("impedance").items():
        if (row["rft_pu"], row["xft_pu"]) != (row["rtf_pu"], row["xtf_pu"]):
            refused.append(f"impedance {index}, which differs by direction")
    if refused:
        raise InputError(
            "",
            f"holds elements that cannot be read from JSON ({some(refused)}): write the grid with "
            "pandapower's runpp(net) and to_mpc(net, 'grid.mat'), and use that file",
        )


def _branches(network: ParsedNetwork, tables: Tables) -> Branches:
    """By the type and index with which a switch names them."""
    old = {
        n: {"before_version_3": "tap_changer_type" not in tables.columns(n)}
        for n in ("trafo", "trafo3w")
    }
    rows = [("l", *item) for item in tables["line"].items()]
    rows += [("t", *item) for item in tables["trafo"].items()]
    branches: Branches = {}
    for (kind, index, row), branch in zip(rows, network.branches, strict=True):
        branches[kind, index] = [branch]
        if kind == "t":
            set_transformer(network, branch, row | old["trafo"])
        elif 0 < (amperes := 1000 * row.get("max_i_ka", 0) * allowed_share(row)) < 1e7:
            for end in ("from", "to"):
                network.limit_current(branch, end, amperes, replacing=True)
    for index, row in tables.live("trafo3w").items():
        row |= {"tap_changer_type": "Ratio"} if old["trafo3w"]["before_version_3"] else {}
        branches["t3", index] = add_three_windings(network, row, identity("trafo3w", index, row))
    for index, row in tables.live("impedance").items():
        scale = network.base_mva / row["sn_mva"]
        ends = {
            f"y_{end}": complex(row.get(f"g{end[0]}_pu", 0), row.get(f"b{end[0]}_pu", 0)) / scale
            for end in ("from", "to")
        }
        z = complex(row["rft_pu"], row["xft_pu"]) * scale
        network.add_branch(
            row["from_bus"] + 1, row["to_bus"] + 1, z, **ends, **identity("impedance", index, row)
        )
    return branches


def _switches(network: ParsedNetwork, tables: Tables, branches: Branches) -> None:
    opened: dict[tuple[str, int], set[int]] = {}
    for switch in tables["switch"].values():
        bus, element = int(switch["bus"]) + 1, int(switch["element"])
        if switch["et"] == "b":
            link = {"from": bus, "to": element + 1, "closed": switch["closed"]}
            network.data["switches"].append(link)
        elif not switch["closed"]:
            opened.setdefault((switch["et"], element), set()).add(bus)
    for key, buses in opened.items():
        for branch in branches.get(key, ()):
            ends = [end for end in ("from", "to") if branch[end] in buses]
            if len(ends) == 2:
                branch["in_service"] = False
            elif ends and branch["in_service"]:
                network.open_end(branch, ends[0])


def _loads(network: ParsedNetwork, tables: Tables) -> None:
    for row, load in zip(tables["load"].values(), network.loads, strict=True):
        load["voltage_model"] = model = {"kind": "zip"}
        for power in "pq":
            for letter, part in ("i", "current"), ("z", "impedance"):
                percent = row.get(
                    f"const_{letter}_{power}_percent", row.get(f"const_{letter}_percent", 0)
                )
                model[f"{power}_constant_{part}"] = load[power] * percent / 100
    for index, row in tables.live("motor").items():
        mw = (
            row["pn_mech_mw"] * row.get("loading_percent", 100) / row.get("efficiency_percent", 100)
        )
        mw *= row.get("scaling", 1)
        mvar = mw * math.tan(math.acos(row["cos_phi"]))
        network.add_load(row["bus"] + 1, mw, mvar, **identity("motor", index, row))
    for name, add in (
        ("asymmetric_load", network.add_load),
        ("asymmetric_sgen", network.add_injection),
    ):
        for index, row in tables.live(name).items():
            mw, mvar = (
                sum(row.get(key.format(phase), 0) for phase in "abc") * row.get("scaling", 1)
                for key in ("p_{}_mw", "q_{}_mvar")
            )
            add(row["bus"] + 1, mw, mvar, **identity(name, index, row))


def _equivalents(network: ParsedNetwork, tables: Tables) -> None:
    for name in ("ward", "xward"):
        for index, row in tables.live(name).items():
            bus, known = row["bus"] + 1, identity(name, index, row)
            network.add_injection(bus, -row["ps_mw"], -row["qs_mvar"], **known)
            network.add_shunt(bus, row["pz_mw"], -row["qz_mvar"], **known)
            if name == "xward":
                source = network.add_inner_bus(bus, f"inside xward {index}")
                ohms = network.buses[bus]["base_kv"] ** 2 / network.base_mva
                network.add_branch(bus, source, complex(row["r_ohm"], row["x_ohm"]) / ohms, **known)
                network.add_regulator(
                    source, 0, row["vm_pu"], -math.inf, math.inf, equivalent=True, **known
                )
