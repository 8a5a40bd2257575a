"""`varflow loadability`."""

import sys
from typing import TYPE_CHECKING

import click

from varflow._cli.options import json_option, q_limits_option, server_option
from varflow._cli.status import Exit

if TYPE_CHECKING:
    from varflow_api.loadability import Loadability

_CURVE_ROWS = 12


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
@click.option("--load-scale", type=float, metavar="X", help="First multiply every load by this.")
@server_option("power-flow service")
@json_option
def loadability(
    source: str,
    bus: int | None,
    p_only: bool | None,
    q_limits: bool | None,
    load_scale: float | None,
    server: str | None,
    as_json: bool,
) -> None:
    """Find how much load can be added before the voltage collapses.

    CASE is a case file, a study file or a bundled name. By default all loads and generation
    rise together.
    """
    import varflow
    from varflow._cli import terminal, views
    from varflow._study_files import load_grid_study

    with varflow.connect(powerflow=server) as client:
        client._services.launch("powerflow")  # It loads while the files are read.
        study = load_grid_study(source)
        terminal.warn(study.warnings)
        if load_scale is not None:
            study = study._with(load_scale=load_scale)
        found = client.loadability(study, bus=bus, p_only=p_only, q_limits=q_limits)
        unsolved = client.powerflow(study, q_limits=q_limits) if found.margin_mw is None else None
    if as_json:
        failure = unsolved and unsolved.failure
        terminal.show_json(vars(found) | {"failure": failure, "warnings": study.warnings})
    elif unsolved:
        views.show_failure(unsolved)
    else:
        _show(found)
    sys.exit(Exit.UNSOLVED if unsolved else Exit.DONE)


def _show(found: "Loadability") -> None:
    import numpy as np

    from varflow._cli.terminal import figure, say, show_table
    from varflow._wording import describe_end, describe_growth

    assert found.added_mw is not None
    assert found.vm_pu is not None
    say(f"Margin: {found.margin_mw:.4f} MW, raising {describe_growth(found.growth)}.", "bold")
    say(f"That load is now {found.load_mw:.4f} MW, and the L-index is {found.l_index:.4f}.")
    say(describe_end(found))
    say(f"Weakest buses: {', '.join(map(str, found.weakest_buses))}.")
    shown = np.unique(np.linspace(0, len(found.added_mw) - 1, _CURVE_ROWS).round().astype(int))
    show_table(
        ["Added, MW", *(f"V at {bus}" for bus in found.weakest_buses)],
        [[figure(found.added_mw[i], 2), *map(figure, found.vm_pu[i])] for i in shown.tolist()],
        text_columns=0,
    )
