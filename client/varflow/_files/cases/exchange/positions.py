"""The position tables of the tap changers and switched shunts that a file describes."""

import dataclasses
from itertools import accumulate

import numpy as np

from varflow._files.cases.exchange.network import ParsedNetwork, Record, branch_name, position_table
from varflow_model.positions import MAX_POSITIONS, PositionTable

_MOST_STEPS_A_BLOCK = 1000


def add_position_tables(network: ParsedNetwork) -> None:
    """Give "positions" to each branch and shunt that has more than one."""
    _from_step_tables(network)
    for branch in network.branches:
        table = branch.get("positions") or _from_control(branch)
        usable = table and 0 < min(table.settings) < max(table.settings) < 10
        branch["positions"] = table if usable else None
    for shunt in network.shunts:
        table = shunt.get("positions") or _from_blocks(shunt)
        shunt["positions"] = table if min(table.settings) < max(table.settings) else None


def _from_control(branch: Record) -> PositionTable | None:
    control = branch.get("control")
    # In the other modes, the range is of the phase shift.
    if not control or control["mode"] not in ("voltage", "reactive_flow", "fixed"):
        return None
    lower, upper = sorted(round(float(control[key]), 10) for key in ("tap_min", "tap_max"))
    if not 0 < lower < upper < 10:
        return None
    if not 1 < (count := control["ntp"]) <= MAX_POSITIONS:
        return (
            None if control["mode"] == "fixed" else PositionTable((lower, upper), continuous=True)
        )
    # UCTE numbers its positions from -n to n. The other formats do not number them.
    first = -(branch.get("extras") or {}).get("ucte_phase_regulation", {}).get("n", 0)
    table = position_table(np.linspace(lower, upper, count), branch["tap"], first)
    if control["mode"] != "fixed":
        return table
    # With no control, the range is often a placeholder. A real one has the tap on a position.
    miss = abs(table.setting(table.nearest(branch["tap"])) - branch["tap"])
    return table if miss < 0.01 * (upper - lower) / (count - 1) and upper - lower < 0.9 else None


def _from_step_tables(network: ParsedNetwork) -> None:
    """XIIDM gives each position's gain, rho. The turns ratio goes as its inverse."""
    branches = {branch.get("uid"): branch for branch in network.branches}
    for changer in (network.data.get("detailed_connectivity") or {}).get("tap_changers", ()):
        if changer["kind"] != "ratio" or len(changer["steps"]) < 2:
            continue
        name, position = changer["transformer"]["local_id"], changer.get("tap_position")
        rho = dict(sorted((step["position"], float(step["rho"])) for step in changer["steps"]))
        present = rho.get(position)
        if name not in branches or changer["winding"] != 1 or not present or not all(rho.values()):
            network.note("the tap ranges of these transformers are not read", repr(name))
            continue
        branch = branches[name]
        ratio = branch["tap"] or 1
        settings = (ratio * present / gain for gain in rho.values())
        branch["positions"] = position_table(settings, ratio, min(rho), position)
        if any(step.get("reactance_deviation_percent") for step in changer["steps"]):
            network.note("impedances stay at their values for the present tap", branch_name(branch))


def _from_blocks(shunt: Record) -> PositionTable:
    """A position is the number of sections in service. In PSS/E, reactors count down from 0."""
    control, present = shunt.get("control") or {}, float(shunt["b"])
    blocks = control.get("blocks", ())
    steps = [float(b["b"]) for b in blocks for _ in range(min(b["steps"], _MOST_STEPS_A_BLOCK))]
    if (sections := shunt.get("section_count")) is not None:
        return position_table([0.0, *accumulate(steps)], present, position=sections)
    down, up = ([*accumulate(s for s in steps if s * sign > 0)] for sign in (-1, 1))
    table = position_table([*down[::-1], 0.0, *up], present, -len(down))
    return dataclasses.replace(table, continuous=control.get("mode") == "continuous")
