"""`varflow contingencies`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from varflow._cli.options import json_option, server_option
from varflow._cli.status import Exit

if TYPE_CHECKING:
    from varflow_api.solution import OutageResult, Solution

_MOST_ROWS = 30


@click.command()
@click.argument("source", metavar="STUDY")
@click.option(
    "--result",
    type=click.Path(path_type=Path),
    metavar="RESULT.json",
    help="Check the new settings in this output of `optimize`, not the present ones.",
)
@server_option("power-flow service")
@json_option
def contingencies(source: str, result: Path | None, server: str | None, as_json: bool) -> None:
    """Rank a study's outages, worst first. If it lists none, every branch is tried.

    The exit status is 3 if any outage breaks a limit or does not solve.
    """
    import varflow
    from varflow._cli import terminal, views
    from varflow._study_files import load_grid_study
    from varflow._wording import rank_outages

    with varflow.connect(powerflow=server) as client:
        client._services.launch("powerflow")  # It loads while the files are read.
        if result:
            from varflow._saved import read_settings

            study = varflow.load_study(source)
            vector = read_settings(study, result)
        else:
            study, vector = load_grid_study(source), None
        terminal.warn(study.warnings)
        solution = client.contingencies(study, vector)
    ranked = rank_outages(solution)
    secure = solution.converged and all(outage.secure for outage in ranked)
    if as_json:
        summary = views.solution_json(solution, "buses", "generators", "branches")
        notes = {"secure": secure, "outages": ranked, "warnings": study.warnings}
        terminal.show_json(summary | notes)
    elif solution.converged:
        _show(solution, ranked)
    else:
        views.show_failure(solution)
    sys.exit(Exit.DONE if secure else Exit.UNSOLVED)


def _show(solution: "Solution", ranked: "list[OutageResult]") -> None:
    from varflow._cli.terminal import figure, say, show_table
    from varflow._cli.views import show_violations
    from varflow._wording import describe_element

    if insecure := sum(not outage.secure for outage in ranked):
        say(f"{insecure:,} of {len(ranked):,} outages break a limit or do not solve.", "bold red")
    else:
        say(f"The emergency limits hold after each of {len(ranked):,} outages.", "bold green")
    notable = [outage for outage in ranked if not outage.secure or outage.lost_load_mw]
    rows = []
    for outage in notable[:_MOST_ROWS]:
        cells = ["", "", "", ""]
        for worst in outage.violations[:1]:
            cells = [describe_element(worst), worst.unit, figure(worst.value), figure(worst.limit)]
        rows.append([outage.name, *cells, figure(outage.lost_load_mw, 1)])
    if rows:
        show_table(["Outage", "Worst", "Unit", "Value", "Limit", "Lost load, MW"], rows, 3)
    if unlisted := len(notable[_MOST_ROWS:]):
        say(f"and {unlisted:,} more, which --json lists")
    show_violations("Broken with no outage", tuple(v for v in solution.violations if not v.outage))
