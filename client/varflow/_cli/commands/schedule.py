"""`varflow schedule`."""

import sys
from pathlib import Path

import click

from varflow._cli.files import file_options, output_option, writing_files
from varflow._cli.options import (
    all_option,
    explain_option,
    json_option,
    outages_option,
    preset_option,
    q_limits_option,
    server_option,
    start_embedded,
    time_limit_option,
    verbose_option,
)
from varflow._cli.status import Exit


@click.command()
@click.argument("source", metavar="STUDY")
@click.argument("profile", metavar="PROFILE.csv", type=click.Path(path_type=Path))
@preset_option
@q_limits_option
@outages_option
@time_limit_option
@explain_option
@verbose_option
@output_option("--save-moves", "OUT.csv", "Write the switching list, by time.")
@file_options
@server_option("optimizer")
@all_option
@json_option
def schedule(
    source: str,
    profile: Path,
    preset: str | None,
    q_limits: bool | None,
    outages: tuple[str, ...],
    time_limit_s: float | None,
    explain: bool,
    verbose: bool,
    save_moves: Path | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    everything: bool,
    as_json: bool,
) -> None:
    """Find settings for every period of a profile, with the least energy lost.

    PROFILE.csv has a "time" column, and any of load_scale, generation_scale, load_mw:BUS,
    load_mvar:BUS and generation_mw:BUS. Each device keeps within its max_operations.
    Ctrl-C stops the search and shows the best so far.
    """
    start_embedded(server, "optimizer", "powerflow")
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._cli.following import follow
    from varflow._cli.study_flags import with_flags
    from varflow._client.requests import Options
    from varflow._files.profiles import load_profile
    from varflow._results.layout.schedule import schedule_blocks
    from varflow._results.layout.steps import step_lines

    with varflow.connect(optimizer=server) as client:
        study = with_flags(
            varflow.load_study(source), q_limits=q_limits, outages=outages, preset=preset
        )
        periods, doubts = load_profile(study, profile)
        terminal.warn(study.warnings + doubts)
        options = Options(time_limit_s=time_limit_s, explain=explain, verbose=verbose)
        job = follow(client, lambda: client._submit_schedule(study, periods, options))
    result = job.schedule_result
    assert result is not None
    with writing_files(study, result, report, save_result, save_moves):
        terminal.log(step_lines(result.search))
        if as_json:
            notes = {"assumptions": study.assumptions, "warnings": study.warnings + doubts}
            terminal.show_json(json_forms.schedule_json(result) | notes)
        else:
            terminal.show(schedule_blocks(result), everything, "--all shows")
    sys.exit(Exit.DONE if result.feasible else Exit.UNSOLVED)
