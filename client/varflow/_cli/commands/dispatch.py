"""`varflow dispatch`."""

from typing import Any

import click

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
@server_option("optimizer")
@json_option
def dispatch(
    source: str,
    demand_mw: float | None,
    weight: float | None,
    emission_price: float | None,
    sweep: int | None,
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
    from varflow._cli import dispatch_views as views
    from varflow._cli import terminal
    from varflow._cli.following import follow, progress_bar

    if sweep and weight is not None:
        raise click.UsageError("--sweep chooses the weights itself: leave out --weight.")
    units = views.load(source, demand_mw, weight, emission_price)
    notes = {"warnings": units.warnings}
    with varflow.connect(optimizer=server) as client:
        if sweep:
            with progress_bar(f"Dispatching at {sweep} weights") as progress:
                front = client.dispatch_front(units, sweep, progress=progress, **options)
            if as_json:
                terminal.show_json(views.front_json(front) | notes)
            else:
                views.show_front(front)
            return
        result = follow(client, lambda: client.submit(units, **options)).dispatch_result
    assert result is not None
    if as_json:
        terminal.show_json(views.dispatch_json(result) | notes)
    else:
        views.show_dispatch(result, units)
