"""A network with one field changed solves as in its own tool, or else has a warning.

The quick tests take a seeded sample of the fields, and the slow ones take them all.
"""

import copy
import importlib
import inspect
import random
import re
import warnings

import numpy as np
import pandapower as pp
import pypowsybl
import pytest
from support import powsybl
from support.pandapower_nets import full_net

import varflow

SAMPLES = pytest.mark.parametrize("most", [15, pytest.param(10_000, marks=pytest.mark.slow)])
OTHER_VALUES = {
    "max_vm_pu": [1.08],
    "high_voltage_limit": [500.0],
    "tap_side": ["hv", "lv"],
    "tap2_side": ["lv"],
    "tap_changer_type": ["Symmetrical", "Ideal", None],
    "tap2_changer_type": ["Symmetrical", "Ideal", None],
    "trafo_model": ["pi"],
    "trafo_loading": ["power"],
    "trafo3w_losses": ["mv", "lv", "star"],
}
"""For the fields that a small change would not suit."""
IIDM_TABLES = """
    generators loads lines 2_windings_transformers 3_windings_transformers shunt_compensators
    linear_shunt_compensator_sections static_var_compensators vsc_converter_stations hvdc_lines
    boundary_lines ratio_tap_changers ratio_tap_changer_steps phase_tap_changers batteries buses
    phase_tap_changer_steps voltage_levels substations
"""


def sample(changes, most):
    return random.Random(0).sample(changes, min(most, len(changes)))


def other_values(name, value, kind):
    if name in OTHER_VALUES:
        return OTHER_VALUES[name]
    if "bool" in kind.lower():
        return [value is not True and value is not np.True_]
    if "int" in kind.lower():
        return [value + 1 if isinstance(value, int | np.integer) else 1]
    if "float" not in kind.lower():
        return []
    is_set = isinstance(value, float) and 0 < abs(value) < 1e300
    if name.endswith("_pos"):
        return [value + 1]
    is_voltage = re.search("vm_|_v$|_kv$|rated_u|regulation_value", name)
    return [value * (1.01 if is_voltage else 1.1) if is_set else 0.7]


def is_approximated(study):
    return any(each.startswith("approximated:") for each in study.warnings)


def pandapower_changes(net):
    for table in (
        name for name in net if len(getattr(net[name], "columns", ())) and len(net[name])
    ):
        module = importlib.import_module(f"pandapower.network_schema.{table}")
        for name, column in getattr(module, f"{table}_schema").columns.items():
            is_reference = name.endswith("bus") or name == "element"
            for value in other_values(name, net[table].iloc[0].get(name), str(column.dtype)):
                yield from () if is_reference else [(table, name, value)]
    options = {name: p.default for name, p in inspect.signature(pp.runpp).parameters.items()}
    options |= {"trafo3w_losses": "hv", "neglect_open_switch_branches": False}
    del options["check_connectivity"]  # Without it, runpp misses a STATCOM's set-point.
    for name, default in options.items():
        if isinstance(default, bool) or name in OTHER_VALUES:
            yield from (("options", name, each) for each in other_values(name, default, "bool"))


def solved_by_pandapower(net):
    try:
        with warnings.catch_warnings(action="ignore"):
            pp.runpp(net, numba=False, max_iteration=50)
    except Exception:  # It has many kinds of error for what it cannot use.
        return False
    return not net.res_bus.vm_pu.isna().all()


def differs_from_pandapower(client, net):
    study = varflow.load_study(net)
    if is_approximated(study):
        return False
    ours = client.powerflow(study)
    shared = ours.buses[ours.buses["bus"] <= len(net.bus)]
    if not np.allclose(shared["vm_pu"], net.res_bus.vm_pu.fillna(0)[shared["bus"] - 1], atol=1e-6):
        return True
    loadings = dict(zip(study.grid.branches["id"], ours.branches["loading_percent"], strict=True))
    return any(
        abs(loadings[f"{table} 0"] * net[table].iloc[0].get("max_loading_percent", 100) / 100 - own)
        > 1e-3
        for table in ("line", "trafo")
        if (own := net[f"res_{table}"].loading_percent[0]) > 0
    )


@SAMPLES
def test_pandapower(client, most):
    usual, wrong, compared = full_net(0), [], 0
    assert not is_approximated(varflow.load_study(usual))
    for table, name, value in (changes := sample(list(pandapower_changes(usual)), most)):
        net = copy.deepcopy(usual)
        if table == "options":
            net.user_pf_options[name] = value
        else:
            net[table][name] = [value, *(row.get(name) for _, row in net[table][1:].iterrows())]
        if solved_by_pandapower(net):
            compared += 1
            if differs_from_pandapower(client, net):
                wrong.append((table, name, value))
    assert not wrong, wrong
    assert compared > 0.8 * len(changes)


def iidm_network():
    network = pypowsybl.network.load_from_string("g.xiidm", powsybl.varying_grid(1))
    place = {"voltage_level_id": "VN4", "bus_id": "N4", "min_p": -20, "max_p": 20}
    network.create_batteries(id="battery", target_p=5, target_q=2, **place)
    return network


def iidm_changes(network):
    for table in IIDM_TABLES.split():
        rows = getattr(network, f"get_{table}")(all_attributes=True)
        for name in rows.columns:
            for value in other_values(name, rows[name].iloc[-1], str(rows[name].dtype)):
                yield table, name, value


@SAMPLES
def test_powsybl(client, tmp_path, most):
    usual, path, wrong, compared = iidm_network(), tmp_path / "g.xiidm", [], 0
    assert not is_approximated(varflow.load_study(usual))
    for table, name, value in sample(list(iidm_changes(usual)), 2 * most):
        network = iidm_network()
        row = getattr(network, f"get_{table}")(attributes=[name]).iloc[-1:].assign(**{name: value})
        try:
            getattr(network, f"update_{table}")(row)
            network.save(str(path))
            judged = powsybl.solve(path, q_limits=True)
        except (pypowsybl.PyPowsyblError, ValueError):  # It is a result, or cannot be so.
            continue
        if judged and not is_approximated(study := varflow.load_study(path)):
            ours = powsybl.voltages(
                study, client.powerflow(study, q_limits=True).buses["vm_pu"], judged
            )
            compared += 1
            if ours != pytest.approx(judged.vm_pu, abs=1e-5):
                wrong.append((table, name, value))
    assert not wrong, wrong
    assert compared > min(most, 100)
