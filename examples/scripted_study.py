"""Optimise a study, check its margin, and keep the result, the moves, a report and a case."""

from pathlib import Path

import varflow

study = varflow.load_study(Path(__file__).with_name("winter.toml"))
with varflow.connect() as client:
    result = client.optimize(study)
    curves = client.loadability(study), client.loadability(study, result.vector)

print(result)
print(f"Margin: {curves[0].margin_mw:.1f} MW before, {curves[1].margin_mw:.1f} MW after.")
varflow.save_result(study, result, "winter.json")
varflow.save_moves(result, "winter.csv")
varflow.save_report(study, result, "winter.html", pv_curves=curves)
varflow.save_case(study, result, "winter.m")
