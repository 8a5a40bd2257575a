"""The warning that new taps make reactive power circulate between transformers."""

import numpy as np

from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import some
from varflow_model.resolved import ResolvedStudy
from varflow_model.transformer_loops import NOTABLE_MVAR, find_loops


def added_circulation(resolved: ResolvedStudy, vector: Floats) -> tuple[str, ...]:
    """It names each loop in which more circulates than now, from the largest rise."""
    settings = resolved.controls.present, vector
    ratios = np.array([resolved.settings(ControlKind.TAP, each) for each in settings])
    grown = []
    for loop in find_loops(resolved, np.flatnonzero(ratios[0] != ratios[1]).tolist()):
        old, new = abs(loop.circulating_mvar(ratios[:, loop.transformers]))
        if new - old > NOTABLE_MVAR:
            names = " with ".join(map(resolved.names.branch_name, loop.transformers.tolist()))
            grown.append((old - new, f"{names} (about {old:.0f} to {new:.0f} MVAr)"))
    text = "the new taps make more reactive power circulate between parallel transformers"
    return (f"{text}: {some(each for _, each in sorted(grown))}",) if grown else ()
