"""A paper's claims beside what varflow finds."""

from typing import Any

from varflow._cli.dispatch_views import dispatch_json
from varflow._cli.views import result_json
from varflow._reproduction.results import (
    GridExperiment,
    Reproduction,
)


def reproduction_json(paper: Reproduction) -> dict[str, Any]:
    def grid(row: GridExperiment) -> dict[str, Any]:
        shown = "loss_mw", "feasible", "average_voltage_pu", "violations"
        printed = row.printed and {key: getattr(row.printed, key) for key in shown}
        ours = {"loose": result_json(row.loose), "full": result_json(row.full)}
        return vars(row) | {"printed": printed} | ours

    return vars(paper) | {
        "grids": [grid(row) for row in paper.grids],
        "dispatches": [vars(r) | {"result": dispatch_json(r.result)} for r in paper.dispatches],
    }
