"""`varflow contingencies`."""

import sys
from pathlib import Path

import click

from varflow._cli.files import file_options, writing_files
from varflow._cli.options import json_option, server_option
from varflow._cli.status import Exit


@click.command()
@click.argument("source", metavar="STUDY")
@click.option(
    "--result",
    type=click.Path(path_type=Path),
    metavar="RESULT.json",
    help="Check the new settings of `optimize`, from its --save-result or --json.",
)
@file_options
@server_option("power-flow service")
@json_option
def contingencies(
    source: str,
    result: Path | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Rank a study's outages, worst first. If it lists none, every branch is tried.

    The exit status is 3 if any outage violates a limit or does not solve.
    """
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._files.studies import load_grid_study
    from varflow._results.layout.power_flow import outage_blocks
    from varflow._results.layout.wording import rank_outages

    with varflow.connect(powerflow=server) as client:
        client._services.launch("powerflow")  # It loads while the files are read.
        if result:
            from varflow._results.saved import read_settings

            study = varflow.load_study(source)
            vector = read_settings(study, result)
        else:
            study, vector = load_grid_study(source), None
        terminal.warn(study.warnings)
        solution = client.contingencies(study, vector)
    ranked = rank_outages(solution)
    secure = solution.converged and all(outage.secure for outage in ranked)
    with writing_files(study, solution, report, save_result):
        if as_json:
            summary = json_forms.solution_json(solution, "buses", "generators", "branches")
            notes = {"secure": secure, "outages": ranked, "warnings": study.warnings}
            terminal.show_json(summary | notes)
        else:
            terminal.show(outage_blocks(solution))
    sys.exit(Exit.DONE if secure else Exit.UNSOLVED)
