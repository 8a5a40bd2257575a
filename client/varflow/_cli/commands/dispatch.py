"""`varflow dispatch`."""

from pathlib import Path
from typing import Any

import click

from varflow._cli.files import file_options, writing_files
from varflow._cli.options import dispatch_options, json_option, search_options, server_option


@click.command()
@click.argument("source", metavar="UNITS")
@dispatch_options
@click.option(
    "--sweep",
    type=click.IntRange(2, 1_001),
    metavar="N",
    help="Give the cost-emission front, at N weights from 0 to 1.",
)
@search_options
@file_options
@server_option("optimizer")
@json_option
def dispatch(
    source: str,
    demand_mw: float | None,
    weight: float | None,
    emission_price: float | None,
    sweep: int | None,
    report: Path | None,
    save_result: Path | None,
    server: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Share a demand among generating units at least cost or emission.

    UNITS is ceed30, or a CSV file with the columns unit, pmin_mw, pmax_mw, a, b and c. It may
    add d and e for valve points; alpha, beta, eta, xi and lambda for emission; and b1, b2...,
    b0 and b00 for losses. A file needs --demand.
    """
    import varflow
    from varflow._cli import json_forms, terminal
    from varflow._cli.following import follow, progress_bar
    from varflow._cli.units import read_units
    from varflow._results.layout.dispatch import dispatch_blocks, front_blocks
    from varflow._results.layout.result import search_blocks
    from varflow._results.tables import Outcome

    if sweep and weight is not None:
        raise click.UsageError("--sweep chooses the weights itself: leave out --weight.")
    units = read_units(source, demand_mw, weight, emission_price)
    outcome: Outcome
    with varflow.connect(optimizer=server) as client:
        if sweep:
            with progress_bar(f"Dispatching at {sweep} weights") as progress:
                outcome = client.dispatch_front(units, sweep, progress=progress, **options)
            form, blocks = json_forms.front_json(outcome), front_blocks(outcome)
        else:
            result = follow(client, lambda: client.submit(units, **options)).dispatch_result
            assert result is not None
            outcome, form = result, json_forms.dispatch_json(result)
            blocks = dispatch_blocks(result, units) + search_blocks(result)
    with writing_files(units, outcome, report, save_result):
        if as_json:
            terminal.show_json(form | {"warnings": units.warnings})
        else:
            terminal.show(blocks)
