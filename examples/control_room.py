"""Send each new snapshot with a time limit and a cap on moves, and read back the set-points.

A PYPOWER case stands in for both the state estimator and the switchgear.
"""

from pathlib import Path

from pypower.api import case14
from pypower.idx_bus import PD, QD

import varflow

RULES = Path(__file__).with_name("control_room.toml")


grid = case14()
with varflow.connect() as client:  # In service: connect(optimizer="host:port").
    for snapshot, load_change in enumerate([1.0, 1.04, 1.03, 0.95], start=1):
        grid["bus"][:, [PD, QD]] *= load_change
        study = varflow.load_study(RULES, case=grid)
        result = client.optimize(study, time_limit_s=10, explain=False)
        print(f"Snapshot {snapshot}: {result.before.loss_mw:.3f} -> {result.loss_mw:.3f} MW")
        if not result.feasible:
            print("  Nothing is sent: no settings within the limits were found.")
            continue
        for move in result.moves:
            print(f"  set {move.name} to {move.after:.4g}")
        varflow.apply_result(study, result, grid)
