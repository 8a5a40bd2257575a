"""`varflow optimize`."""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from varflow._cli.files import cards_option, file_options, output_option, writing_files
from varflow._cli.options import (
    all_option,
    bound_option,
    cross_check_option,
    explain_option,
    json_option,
    load_scale_option,
    outages_option,
    preset_option,
    q_limits_option,
    regulators_option,
    repair_option,
    search_options,
    server_option,
    start_embedded,
    verbose_option,
)
from varflow._status import Exit

if TYPE_CHECKING:
    from varflow import Client, Result, Study
    from varflow._results.reports.pages import Curves


@click.command()
@click.argument("source", metavar="STUDY")
@click.option(
    "--max-moves", type=click.IntRange(0, 2**32 - 1), metavar="N", help="Change at most N controls."
)
@preset_option
@q_limits_option
@regulators_option
@load_scale_option
@outages_option
@search_options
@bound_option
@explain_option
@repair_option
@verbose_option
@click.option(
    "--start",
    type=click.Path(path_type=Path),
    metavar="RESULT.json",
    help="Begin from a result that --save-result kept, such as the last snapshot's.",
)
@output_option("--save-case", "OUT.EXT", "Write the optimised grid, in its own format or as .m.")
@output_option("--save-moves", "OUT.csv", "Write the moves to make, in order.")
@cards_option
@cross_check_option
@file_options
@server_option("optimizer")
@click.option("--brief", is_flag=True, help="Show only the verdict and the leading moves.")
@all_option
@json_option
def optimize(
    source: str,
    max_moves: int | None,
    preset: str | None,
    q_limits: bool | None,
    regulators: str | None,
    load_scale: float | None,
    outages: tuple[str, ...],
    start: Path | None,
    brief: bool,
    everything: bool,
    save_case: Path | None,
    save_moves: Path | None,
    save_cards: Path | None,
    cross_check: bool,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the settings with least losses that leave no limit worse than it is now.

    STUDY is a study file, a case file, or one of ieee14, ieee30, ieee57 and ieee118.
    The study's security.tolerance can let an existing violation after an outage grow.
    Ctrl-C stops the search and shows the best so far.
    """
    start_embedded(server, "optimizer", "powerflow")
    import varflow
    from varflow import _cross_check as peer
    from varflow._cli import json_forms, terminal
    from varflow._cli.following import follow
    from varflow._cli.study_flags import with_flags
    from varflow._files.studies.write_back import check_savable, keeps_own_format
    from varflow._results.layout.cross_check import cross_check_blocks
    from varflow._results.layout.result import brief_blocks, result_blocks
    from varflow._results.layout.steps import step_lines

    with varflow.connect(optimizer=server) as client:
        study = with_flags(
            varflow.load_study(source),
            load_scale=load_scale,
            q_limits=q_limits,
            max_moves=max_moves,
            outages=outages,
            preset=preset,
            regulators=regulators,
        )
        if save_case:
            check_savable(study, save_case)
            scales = {"loads": study.load_scale, "generation": study.generation_scale}
            scaled = " and ".join(name for name, scale in scales.items() if scale != 1)
            if scaled and keeps_own_format(study._case.source, save_case):
                note = f"{save_case.name} will keep the file's own {scaled}, not the scaled ones"
                terminal.warn([note])
        if cross_check:
            peer.check_possible(study, with_moves=True)
        terminal.warn(known := study.warnings)
        if start:
            options["start"] = varflow.load_result(start).result
            if not isinstance(options["start"], varflow.Result):
                raise varflow.InputError(str(start), "is not a result of `varflow optimize`")
        result = follow(client, lambda: client.submit(study, **options)).result
        assert result is not None
        states = (None, result.before, ()), (result.vector, result.after, result.moves)
        checks = [peer.cross_check(study, *state) for state in states] if cross_check else []
        study = peer.qualified(study, checks)
        said = dict.fromkeys(study.warnings + result.before.warnings + result.after.warnings)
        further = tuple(text for text in said if text not in known)
        files = report, save_result, save_moves, save_case
        curves = partial(_curves, client, study, result)
        with writing_files(study, result, *files, curves, save_cards):
            terminal.log(step_lines(result.search))
            terminal.warn(further)
            if as_json:
                notes = {"assumptions": study.assumptions, "warnings": known + further}
                terminal.show_json(json_forms.result_json(result) | notes | peer.as_json(checks))
            else:
                blocks = (
                    brief_blocks(result, study)
                    if brief
                    else result_blocks(result, study, everything)
                )
                terminal.show([*blocks, *cross_check_blocks(checks)], everything, "--all shows")
    sys.exit(Exit.DONE if result.feasible else Exit.UNSOLVED)


def _curves(client: "Client", study: "Study", result: "Result") -> "Curves | None":
    from varflow_model.errors import InputError

    # A study that holds generators to their Q limits means that they have them.
    definition = study._definition
    q_limits = definition.q_limits or (
        definition.limits.generator_q != "none" and not definition.needs_margin
    )
    try:
        return client.loadability(study, q_limits=q_limits), client.loadability(
            study, result.vector, q_limits=q_limits
        )
    except InputError:  # The grid has no load to raise.
        return None
