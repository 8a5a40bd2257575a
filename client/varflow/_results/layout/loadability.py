"""A margin and its PV curve."""

import numpy as np

from varflow._results.layout.blocks import Block, Headline, Table, figure
from varflow._results.layout.wording import (
    describe_end,
    describe_growth,
    describe_q_limits,
    describe_status,
)
from varflow_api.loadability import Loadability

_CURVE_ROWS = 12


def loadability_blocks(found: Loadability) -> list[Block]:
    if found.margin_mw is None or found.added_mw is None or found.vm_pu is None:
        return [Headline(f"The power flow did not solve: {describe_status(found.status)}.", "bad")]
    shown = np.unique(np.linspace(0, len(found.added_mw) - 1, _CURVE_ROWS).round().astype(int))
    points = zip(found.added_mw[shown].tolist(), found.vm_pu[shown].tolist(), strict=True)
    how = ", ".join(
        filter(None, (describe_growth(found.growth), describe_q_limits(found.q_limits)))
    )
    return [
        Headline(f"Margin: {found.margin_mw:.4f} MW, raising {how}."),
        f"That load is now {found.load_mw:.4f} MW, and the L-index is {found.l_index:.4f}.",
        describe_end(found),
        f"Weakest buses: {', '.join(map(str, found.weakest_buses))}.",
        Table(
            ["Added, MW", *(f"V at {bus}" for bus in found.weakest_buses)],
            [[figure(added, 2), *map(figure, voltages)] for added, voltages in points],
            text_columns=0,
        ),
    ]
