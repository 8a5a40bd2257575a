"""`varflow bound`."""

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
    time_limit_option,
)
from varflow._status import Exit


@click.command()
@click.argument("source", metavar="STUDY")
@q_limits_option
@load_scale_option
@time_limit_option
@file_options
@server_option("optimizer")
@json_option
def bound(
    source: str,
    q_limits: bool | None,
    load_scale: float | None,
    time_limit_s: float | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Prove a level of losses that no settings within the limits can go below.

    It ends within 60 s, unless given another time limit. Ctrl-C shows the best bound so far.
    The exit status is 3 if no such settings exist, or if nothing could be proven.
    """
    start_embedded(server, "optimizer", "powerflow")
    import varflow
    from varflow._cli import terminal
    from varflow._cli.following import follow
    from varflow._cli.study_flags import with_flags
    from varflow._results.layout.bound import bound_blocks

    with varflow.connect(optimizer=server) as client:
        study = with_flags(varflow.load_study(source), load_scale=load_scale, q_limits=q_limits)
        terminal.warn(study.warnings)
        job = follow(client, lambda: client._submit_bound(study, time_limit_s), "proving a bound")
    result = job.bound_result
    assert result is not None
    with writing_files(study, result, report, save_result):
        if as_json:
            notes = {"assumptions": study.assumptions, "warnings": study.warnings}
            terminal.show_json(vars(result) | notes)
        else:
            terminal.show(bound_blocks(result))
    sys.exit(Exit.UNSOLVED if result.loss_mw is None else Exit.DONE)
