"""`varflow loadability`."""

import sys
from pathlib import Path

import click

from varflow._cli.files import file_options, writing_files
from varflow._cli.options import (
    json_option,
    load_scale_option,
    q_limits_option,
    server_option,
    start_embedded,
)
from varflow._status import Exit


@click.command()
@click.argument("source", metavar="CASE")
@click.option(
    "--bus",
    type=click.IntRange(0, 2**63 - 1),
    metavar="N",
    help="Raise only this bus's load, at its power factor.",
)
@click.option("--p-only", is_flag=True, default=None, help="Leave reactive load as it is.")
@q_limits_option
@load_scale_option
@file_options
@server_option("power-flow service")
@json_option
def loadability(
    source: str,
    bus: int | None,
    p_only: bool | None,
    q_limits: bool | None,
    load_scale: float | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Find how much load can be added before the voltage collapses.

    CASE is a case file, a study file or a bundled name. By default all loads and generation
    rise together.
    """
    start_embedded(server, "powerflow")
    import varflow
    from varflow._cli import terminal
    from varflow._cli.study_flags import with_flags
    from varflow._files.studies import load_grid_study
    from varflow._results.layout.loadability import loadability_blocks
    from varflow._results.layout.power_flow import failure_blocks

    with varflow.connect(powerflow=server) as client:
        study = load_grid_study(source)
        study = with_flags(study, load_scale=load_scale)
        terminal.warn(study.warnings)
        found = client.loadability(study, bus=bus, p_only=p_only, q_limits=q_limits)
        unsolved = client.powerflow(study, q_limits=q_limits) if found.margin_mw is None else None
    with writing_files(study, unsolved or found, report, save_result):
        if as_json:
            failure = unsolved and unsolved.failure
            terminal.show_json(vars(found) | {"failure": failure, "warnings": study.warnings})
        else:
            terminal.show(failure_blocks(unsolved) if unsolved else loadability_blocks(found))
    sys.exit(Exit.UNSOLVED if unsolved else Exit.DONE)
