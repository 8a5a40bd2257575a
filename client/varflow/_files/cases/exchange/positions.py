"""The position tables of the tap changers and switched shunts that a file describes."""

import dataclasses
from itertools import accumulate

import numpy as np

from varflow._files.cases.exchange.network import ParsedNetwork, Record, key_of, position_table
from varflow_model.positions import MAX_POSITIONS, PositionTable

_MOST_STEPS_A_BLOCK = 1000


def add_position_tables(network: ParsedNetwork) -> None:
    """Give "positions" to each branch and shunt that has more than one."""
    _from_step_tables(network)
    for branch in network.branches:
        table = branch.get("positions") or _from_control(branch)
        extras = branch.get("extras") or {}
        if extras.get("ucte_special_description"):
            network.approximate(
                "the ##TT tables of impedance by tap are left out", branch["file_id"]
            )
        if extras.get("ucte_phase_regulation") and extras.get("ucte_angle_regulation"):
            # Its ratio and its shift each depend on both taps.
            network.note(
                "the taps of transformers that also shift the phase stay", branch["file_id"]
            )
            table = None
        # UCTE lists only tap changers that can be moved, whether or not they regulate.
        if (control := branch.get("control")) and network.format != "ucte":
            branch.setdefault("off_load", control["mode"] == "fixed")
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
    branches = network.by_uid("branches")
    for changer in network.detail("tap_changers"):
        if changer["kind"] != "ratio" or len(changer["steps"]) < 2:
            continue
        uid, position = key_of(changer["transformer"]), changer.get("tap_position")
        if changer["transformer"]["component_type"] == "transformer_3w":
            uid += f" winding {changer['winding']}"
        steps = {
            step["position"]: step for step in sorted(changer["steps"], key=lambda s: s["position"])
        }
        if (
            uid not in branches
            or position not in steps
            or not all(s["rho"] for s in steps.values())
        ):
            network.note("the tap ranges of these transformers are not read", repr(uid))
            continue
        branch, present = branches[uid], steps[position]
        ratio = branch["tap"] or 1
        settings = (ratio * present["rho"] / step["rho"] for step in steps.values())
        table = position_table(settings, ratio, min(steps), position)
        r_pu, x_pu = (
            tuple(
                branch[key] * (100 + step[percent]) / (100 + present[percent])
                for step in steps.values()
            )
            for key, percent in (
                ("r", "resistance_deviation_percent"),
                ("x", "reactance_deviation_percent"),
            )
        )
        varies = len({*zip(r_pu, x_pu, strict=True)}) > 1
        branch["positions"] = dataclasses.replace(table, r_pu=r_pu, x_pu=x_pu) if varies else table
        branch["off_load"] = not changer["load_tap_changing_capabilities"]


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
