"""A paper's claims beside what varflow finds."""

from collections.abc import Sequence
from typing import Any

from varflow._cli.dispatch_views import dispatch_json
from varflow._cli.terminal import figure, say, show_table
from varflow._cli.views import result_json
from varflow._reproduction.results import (
    DispatchExperiment,
    GridExperiment,
    OutOfRange,
    Reproduction,
)
from varflow._wording import describe_limit
from varflow_api.errors import some
from varflow_api.search import Result

LEGEND = (
    "Printed: the paper's own settings, solved again.",
    "Loose: our best with no generator Q limits, and ranges that hold the printed settings.",
    "Full: our best within all of the bundled study's limits.",
    "*: no point within the limits was found; this one breaks them least.",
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


def show_reproduction(paper: Reproduction) -> None:
    say(paper.citation, "bold")
    say(f"Best of {paper.trials} trials, seed {paper.seed}. {paper.note}".strip())
    if paper.grids:
        _show_losses(paper.grids)
    if any(row.margins for row in paper.grids):
        _show_margins(paper.grids)
    if paper.dispatches:
        _show_dispatches(paper.dispatches)
    say()


def _show_losses(rows: Sequence[GridExperiment]) -> None:
    show_table(
        ["Losses, MW", "Method", "Base", "Claimed", "Printed", "Loose", "Full"],
        [
            [
                _grid(row),
                row.method,
                figure(row.full.before.loss_mw, 3),
                f"{row.claimed_loss_mw:g}" if row.claimed_loss_mw else "-",
                figure(row.printed.loss_mw) if row.printed else "-",
                *(_marked(figure(ours.loss_mw), ours) for ours in (row.loose, row.full)),
            ]
            for row in rows
        ],
        text_columns=2,
    )
    for row in rows:
        if row.printed:
            limits = [
                f"{describe_limit(v)} ({v.value:.4g} {v.unit}, limit {v.limit:g})"
                for v in row.printed.violations
            ]
            _show_broken(f"{row.method} on {row.study}", row.out_of_range, limits)


def _show_margins(rows: Sequence[GridExperiment]) -> None:
    show_table(
        ["Nose load, MW", "Bus", "Claimed before", "Before", "Claimed after", "Loose", "Full"],
        [
            [
                _grid(row),
                str(m.bus),
                *(figure(mw, 2) for mw in (m.claimed_before_mw, m.before_mw, m.claimed_after_mw)),
                _marked(figure(m.loose_mw, 2), row.loose),
                _marked(figure(m.full_mw, 2), row.full),
            ]
            for row in rows
            if (m := row.margins)
        ],
    )


def _show_dispatches(rows: Sequence[DispatchExperiment]) -> None:
    show_table(
        ["Objective", "Method", "Claimed", "Printed", "Full", "Mean"],
        [
            [
                f"{row.units}, weight {row.weight:g}",
                row.method,
                figure(row.claimed_objective, 5),
                figure(row.printed.objective, 5) if row.printed else "-",
                figure(row.result.objective, 5),
                figure(row.result.search.statistics.mean),
            ]
            for row in rows
        ],
        text_columns=2,
    )
    for row in rows:
        if row.printed:
            _show_broken(f"{row.method} at weight {row.weight:g}", row.printed.out_of_range, [])


def _show_broken(what: str, out_of_range: Sequence[OutOfRange], limits: list[str]) -> None:
    ranges = [f"the range of {r.name} ({r.value:g}, limit {r.limit:g})" for r in out_of_range]
    broken = "; and ".join(some(kind) for kind in (limits, ranges) if kind)
    say(f"The printed {what} breaks {broken or 'no limit'}.")


def _grid(row: GridExperiment) -> str:
    return row.study if row.load_scale == 1 else f"{row.study} at {row.load_scale:.0%}"


def _marked(text: str, result: Result) -> str:
    return text if result.feasible else f"*{text}"
