"""`varflow contingencies`."""

import sys
from pathlib import Path

import click

from varflow._cli.files import cards_option, file_options, writing_files
from varflow._cli.options import (
    json_option,
    moves_option,
    out_of_service_option,
    outages_option,
    server_option,
    start_embedded,
)
from varflow._status import Exit


@click.command()
@click.argument("source", metavar="STUDY")
@click.option(
    "--result",
    type=click.Path(path_type=Path),
    metavar="RESULT.json",
    help="Check the new settings of `optimize`, from its --save-result or --json.",
)
@moves_option("Check the grid with these moves made, as --save-moves writes them.")
@outages_option
@out_of_service_option
@cards_option
@file_options
@server_option("power-flow service")
@json_option
def contingencies(
    source: str,
    result: Path | None,
    moves: Path | None,
    outages: tuple[str, ...],
    out_of_service: tuple[str, ...],
    save_cards: Path | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Rank a study's outages, worst first. If it lists none, every branch is tried.

    The exit status is 3 if any outage violates a limit or does not solve.
    """
    start_embedded(server, "powerflow")
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._cli.study_flags import with_flags, without_devices
    from varflow._files.studies import load_grid_study
    from varflow._files.studies.moves import read_moves
    from varflow._results.layout.outages import outage_blocks, outage_counts
    from varflow._results.layout.wording import rank_outages

    if result and moves:
        raise click.UsageError("give --result or --moves, not both")
    with varflow.connect(powerflow=server) as client:
        study = varflow.load_study(source) if result or moves else load_grid_study(source)
        study = with_flags(study, outages=outages)
        vector, warnings = read_moves(study, moves) if moves else (None, ())
        if result:
            from varflow._results.saved import read_settings

            vector = read_settings(study, result)
        shown = without_devices(study, out_of_service)
        terminal.warn(warnings := shown.warnings + warnings)
        solution = client.contingencies(study, vector, diagnose=True, out_of_service=out_of_service)
    ranked = rank_outages(solution)
    secure = solution.converged and all(outage.secure for outage in ranked)
    with writing_files(shown, solution, report, save_result, save_cards=save_cards):
        if as_json:
            summary = json_forms.solution_json(solution, "buses", "generators", "branches")
            notes = {"secure": secure, "outages": ranked, "warnings": warnings}
            unchecked = [each for each in shown._resolved.skipped if each.unchecked]
            notes |= {"counts": outage_counts(ranked), "unchecked": unchecked}
            terminal.show_json(summary | notes)
        else:
            terminal.show(outage_blocks(solution, shown))
    sys.exit(Exit.DONE if secure else Exit.UNSOLVED)
