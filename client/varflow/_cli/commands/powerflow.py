"""`varflow powerflow`."""

import sys
from pathlib import Path

import click

from varflow._cli.files import file_options, writing_files
from varflow._cli.options import (
    cross_check_option,
    json_option,
    load_scale_option,
    moves_option,
    out_of_service_option,
    q_limits_option,
    regulators_option,
    server_option,
    start_embedded,
)
from varflow._status import Exit


@click.command()
@click.argument("source", metavar="CASE")
@moves_option("First make these moves, as `optimize --save-moves` writes them.")
@out_of_service_option
@q_limits_option
@regulators_option
@load_scale_option
@cross_check_option
@file_options
@server_option("power-flow service")
@json_option
def powerflow(
    source: str,
    moves: Path | None,
    out_of_service: tuple[str, ...],
    q_limits: bool | None,
    regulators: str | None,
    load_scale: float | None,
    cross_check: bool,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Solve one AC power flow at the present settings, or after some moves.

    CASE is a case file, a study file or a bundled name. Limits that are violated are listed;
    the exit status is 3 only if there is no solution.
    """
    if cross_check and out_of_service:
        raise click.UsageError("--cross-check solves the file, so it cannot take --out-of-service.")
    start_embedded(server, "powerflow")
    import varflow
    from varflow import _cross_check as peer
    from varflow._cli import json_forms, terminal
    from varflow._cli.study_flags import with_flags, without_devices
    from varflow._files.studies import load_grid_study
    from varflow._files.studies.moves import read_moves
    from varflow._results.layout.cross_check import cross_check_blocks
    from varflow._results.layout.power_flow import solution_blocks

    with varflow.connect(powerflow=server) as client:
        study = varflow.load_study(source) if moves else load_grid_study(source)
        study = with_flags(study, load_scale=load_scale, regulators=regulators)
        vector, doubts = read_moves(study, moves) if moves else (None, ())
        shown = without_devices(study, out_of_service)
        if cross_check:
            peer.check_possible(study, with_moves=bool(moves))
        solution = client.powerflow(study, vector, q_limits=q_limits, out_of_service=out_of_service)
    checks = []
    if cross_check:
        checks.append(peer.cross_check(with_flags(study, q_limits=q_limits), vector, solution))
        shown = peer.qualified(shown, checks)
    warnings = list(dict.fromkeys(shown.warnings + doubts + solution.warnings))
    terminal.warn(warnings)
    with writing_files(shown, solution, report, save_result):
        if as_json:
            notes = {"warnings": warnings} | peer.as_json(checks)
            terminal.show_json(json_forms.solution_json(solution) | notes)
        else:
            terminal.show([*solution_blocks(solution, shown), *cross_check_blocks(checks)])
    sys.exit(Exit.DONE if solution.converged else Exit.UNSOLVED)
