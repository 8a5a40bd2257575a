"""`varflow optimize`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from varflow._cli.files import file_options, output_option, write_files
from varflow._cli.options import json_option, search_options, server_option
from varflow._cli.status import Exit

if TYPE_CHECKING:
    from varflow import Client, Result, Study
    from varflow._results.reports.pages import Curves


@click.command()
@click.argument("source", metavar="STUDY")
@search_options
@output_option("--save-case", "OUT.m", "Write the optimised grid.")
@output_option("--save-moves", "OUT.csv", "Write the moves to make.")
@file_options
@server_option("optimizer")
@json_option
def optimize(
    source: str,
    save_case: Path | None,
    save_moves: Path | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the settings with least losses within all limits.

    STUDY is a study file, a case file, or one of ieee14, ieee30, ieee57 and ieee118.
    Ctrl-C stops the search and shows the best so far.
    """
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._cli.following import follow
    from varflow._results.layout.result import result_blocks

    with varflow.connect(optimizer=server) as client:
        client._services.launch("optimizer")  # It loads while the files are read.
        study = varflow.load_study(source)
        terminal.warn(study.warnings)
        result = follow(client, lambda: client.submit(study, **options)).result
        assert result is not None
        if as_json:
            notes = {"assumptions": study.assumptions, "warnings": study.warnings}
            terminal.show_json(json_forms.result_json(result) | notes)
        else:
            terminal.show(result_blocks(result, study))
        if save_case:
            varflow.save_case(study, result, save_case)
        if save_moves:
            varflow.save_moves(result, save_moves)
        write_files(study, result, None, save_result)
        if report:
            varflow.save_report(study, result, report, pv_curves=_curves(client, study, result))
    sys.exit(Exit.DONE if result.feasible else Exit.UNSOLVED)


def _curves(client: "Client", study: "Study", result: "Result") -> "Curves | None":
    from varflow_model.errors import InputError

    try:
        return client.loadability(study), client.loadability(study, result.vector)
    except InputError:  # The grid has no load to raise.
        return None
