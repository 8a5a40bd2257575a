"""What `[security.corrective]` means for a grid: which controls may act, and short-term limits."""

import numpy as np

from varflow_model.arrays import Bools
from varflow_model.bounds import Band, Bounds
from varflow_model.control_kinds import ControlKind
from varflow_model.controls import Controls
from varflow_model.errors import InputError, some
from varflow_model.limits import Corrective, ViolationKind
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.scope import Scope
from varflow_model.selection import Selection

_FIELD = "security.corrective.controls"
_WORDS = {f"{kind.name.lower()}s": kind for kind in ControlKind}


def corrective_controls(
    grid: ResolvedGrid, controls: Controls, corrective: Corrective, skipped: set[str] | None
) -> Bools:
    """By control. A name must be of a control or be `skipped`, unless that is None."""
    if isinstance(corrective.controls, Selection):
        return Scope.of(grid, corrective.controls, _FIELD).controls(grid, controls)
    allowed, unknown = np.zeros(len(controls), np.bool_), []
    columns = {
        key: i for keys in (controls.ids, controls.names) for i, key in enumerate(keys) if key
    }
    for name in corrective.controls or ("shunts",):
        if name == "all":
            allowed[:] = True
        elif name in _WORDS:
            allowed |= controls.kind == _WORDS[name]
        elif name in columns:
            allowed[columns[name]] = True
        elif skipped is not None and name not in skipped:
            unknown.append(name)
    if unknown:
        choices = f'"all", "shunts", "taps", "voltages", or some of {some(controls.names)}'
        raise InputError(_FIELD, f"{some(unknown)} is no control of the study: give {choices}")
    return allowed


def short_term_bounds(emergency: Bounds, corrective: Corrective) -> Bounds:
    """The limits between an outage and its corrective moves. None is tighter than afterwards."""
    bounds = {
        kind: Band(np.full_like(lower, -np.inf), np.full_like(upper, np.inf))
        for kind, (lower, upper) in emergency.items()
    }
    if band := corrective.short_term_voltage:
        lower, upper = emergency[ViolationKind.VOLTAGE]
        widened = np.minimum(lower, band.lower), np.maximum(upper, band.upper)
        bounds[ViolationKind.VOLTAGE] = Band(*widened)
    if scale := corrective.short_term_rating_scale:
        lower, upper = emergency[ViolationKind.BRANCH_FLOW]
        bounds[ViolationKind.BRANCH_FLOW] = Band(lower, upper * scale)
    return bounds
