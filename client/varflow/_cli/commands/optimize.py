"""`varflow optimize`."""

import sys
from pathlib import Path
from typing import Any

import click

from varflow._cli.options import OutputPath, json_option, search_options, server_option
from varflow._cli.status import Exit


@click.command()
@click.argument("source", metavar="STUDY")
@search_options
@click.option("--save-case", type=OutputPath(), metavar="OUT.m", help="Write the optimised grid.")
@server_option("optimizer")
@json_option
def optimize(
    source: str, save_case: Path | None, server: str | None, as_json: bool, **options: Any
) -> None:
    """Find the settings with least losses within all limits.

    STUDY is a study file, a case file, or one of ieee14, ieee30, ieee57 and ieee118.
    Ctrl-C stops the search and shows the best so far.
    """
    import varflow
    from varflow._cli import terminal, views
    from varflow._cli.following import follow

    with varflow.connect(optimizer=server) as client:
        client._services.launch("optimizer")  # It loads while the files are read.
        study = varflow.load_study(source)
        terminal.warn(study.warnings)
        result = follow(client, lambda: client.submit(study, **options)).result
    assert result is not None
    if as_json:
        notes = {"assumptions": study.assumptions, "warnings": study.warnings}
        terminal.show_json(views.result_json(result) | notes)
    else:
        views.show_result(result, study)
    if save_case:
        varflow.save_case(study, result, save_case)
    sys.exit(Exit.DONE if result.feasible else Exit.UNSOLVED)
