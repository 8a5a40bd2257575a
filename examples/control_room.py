"""Send each new snapshot with a time limit and a cap on moves, and read back the set-points.

A PYPOWER case stands in for both the state estimator and the switchgear.
"""

from pathlib import Path
from typing import Any

from pypower.api import case14
from pypower.idx_brch import F_BUS, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, PD, QD
from pypower.idx_gen import GEN_BUS, VG

import varflow

RULES = Path(__file__).with_name("control_room.toml")


def apply(grid: dict[str, Any], control: str, value: float) -> None:
    kind, _, device = control.partition(":")
    if kind == "voltage":
        grid["gen"][grid["gen"][:, GEN_BUS] == int(device), VG] = value
    elif kind == "shunt":
        grid["bus"][grid["bus"][:, BUS_I] == int(device), BS] = value
    else:
        ends = [int(bus) for bus in device.split("-")]
        grid["branch"][(grid["branch"][:, [F_BUS, T_BUS]] == ends).all(axis=1), TAP] = value


grid = case14()
with varflow.connect() as client:  # In service: connect(optimizer="host:port").
    for snapshot, load_change in enumerate([1.0, 1.04, 1.03, 0.95], start=1):
        grid["bus"][:, [PD, QD]] *= load_change
        result = client.optimize(varflow.load_study(RULES, case=grid), time_limit_s=10)
        print(f"Snapshot {snapshot}: {result.before.loss_mw:.3f} -> {result.loss_mw:.3f} MW")
        if not result.feasible:
            print("  Nothing is sent: no settings within the limits were found.")
            continue
        for move in result.moves:
            print(f"  set {move.name} to {move.after:.4g}")
            apply(grid, move.name, move.after)
