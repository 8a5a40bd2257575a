"""`varflow schedule`."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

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
from varflow._status import Exit


@click.command()
@click.argument("source", metavar="STUDY")
@click.argument("profile", metavar="PROFILE|FOLDER", type=click.Path(path_type=Path))
@click.option("--day", metavar="YYYY-MM-DD", help="Take only this day from the profile.")
@click.option("--column", metavar="TEXT", help="Take this column, as the system's load in MW.")
@click.option(
    "--peak",
    type=float,
    metavar="SHARE",
    help="Scale loads in MW to peak at this share of the case's.",
)
@click.option(
    "--numbers", type=click.Choice(["areas", "buses"]), help="What headings such as 1, 2, 3 are."
)
@click.option("--sheet", metavar="TITLE", help="Take this sheet of a workbook.")
@preset_option
@q_limits_option
@outages_option
@time_limit_option
@explain_option
@verbose_option
@output_option("--save-moves", "OUT.csv", "Write the switching list, by time.")
@click.option(
    "--save-case",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Write each snapshot, with its settings, into this new folder.",
)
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
    save_case: Path | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    everything: bool,
    as_json: bool,
    **choices: Any,
) -> None:
    """Find settings for every period of a day, with the least energy lost.

    PROFILE is a CSV file or a workbook with a time column, and loads: as load_scale, as MW for the
    system or by area, or as load_mw:BUS. FOLDER has a grid file for each period instead.
    Each device keeps within its max_operations. Ctrl-C stops the search and shows the best so far.
    """
    start_embedded(server, "optimizer", "powerflow")
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._cli.following import follow
    from varflow._cli.study_flags import with_flags
    from varflow._client.requests import Options
    from varflow._files.profiles import ProfileFile, load_profile
    from varflow._files.save_snapshots import check_writable, write_snapshots
    from varflow._files.snapshots import is_folder, load_snapshots
    from varflow._results.layout.schedule import schedule_blocks
    from varflow._results.layout.steps import step_lines

    adjusted = partial(with_flags, q_limits=q_limits, outages=outages, preset=preset)
    given, snapshots = [name for name, value in choices.items() if value is not None], None
    if is_folder(profile) and given:
        raise click.UsageError(f"--{given[0]} is for a profile, not for a folder of snapshots.")
    if save_case and not is_folder(profile):
        raise click.UsageError("--save-case needs a folder of snapshots to write back.")
    with varflow.connect(optimizer=server) as client:
        if is_folder(profile):
            _, studies, periods, warnings = snapshots = load_snapshots(source, profile, adjusted)
            if save_case:
                check_writable(snapshots, save_case)
        else:
            studies = (adjusted(varflow.load_study(source)),)
            periods, doubts = load_profile(studies[0], ProfileFile(profile, **choices))
            warnings = studies[0].warnings + doubts
        terminal.warn(warnings)
        options = Options(time_limit_s=time_limit_s, explain=explain, verbose=verbose)
        job = follow(client, lambda: client._submit_schedule(studies, periods, options))
    result = job.schedule_result
    assert result is not None
    others = (
        [partial(write_snapshots, snapshots, result, save_case)] if snapshots and save_case else []
    )
    with writing_files(studies[0], result, report, save_result, save_moves, others=others):
        terminal.log(step_lines(result.search))
        if as_json:
            notes = {"assumptions": studies[0].assumptions, "warnings": warnings}
            terminal.show_json(json_forms.schedule_json(result) | notes)
        else:
            terminal.show(schedule_blocks(result), everything, "--all shows")
    sys.exit(Exit.DONE if result.feasible else Exit.UNSOLVED)
