"""Telling whether two studies pose the same problem, whatever their present settings and state.

Writing a result into a grid changes more than its settings. A shunt's default range ends at its
present value, and "all" leaves out a shunt at 0 and a tap at 1. So taps and shunts are not in
`study_digest`. Each has a `ControlRange`, and `has_same_controls` compares those.
"""

import dataclasses
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from varflow_model.control_kinds import ControlKind
from varflow_model.resolved import ResolvedStudy

_SAME_SETTING_PU = 1e-5
"""A file may keep a setting to fewer digits than the result gave it."""
_POSITION_DECIMALS = 6
"""A shunt's totals are sums that begin from its present value, so their last digits vary."""
_NEUTRAL_SETTINGS = (0.0, 1.0)
"""A shunt of 0 MVAr and a ratio of 1, at which a device is no longer a default control."""
_DIGEST_BYTES = 8

_NOT_STATED = ("grid", "controls", "security", "load_scale", "generation_scale")
"""The fields of a study that are hashed in another form, or that are part of the state."""
_COLUMNS = {
    "buses": ("number", "vm_min_pu", "vm_max_pu", "emergency_vm_min_pu", "emergency_vm_max_pu"),
    "generators": (
        "bus",
        "q_min_mvar",
        "q_max_mvar",
        "p_min_mw",
        "p_max_mw",
        "q_share",
        "slack_weight",
        "slope_pu_per_mvar",
    ),
    "branches": ("from_bus", "to_bus", "shift_deg", "emergency_rating_mva", "to_current_pu"),
    "temporary_limits": ("branch", "at_to_bus", "duration_s", "rating_mva"),
    "dc_links": ("from_bus", "to_bus", "droop_mw_per_deg", "max_forward_mw", "max_backward_mw"),
}


@dataclass(frozen=True)
class ControlRange:
    """The range over which a tap or a shunt was searched, and a hash of the rest of the control."""

    name: str
    lower: float
    upper: float
    digest: str


def study_digest(resolved: ResolvedStudy, method: str) -> str:
    """A hash of the method, network, limits, objective, outages and voltage controls.

    Settings, loads and generation are left out: a change in those shows in the objective.
    """
    study, controls = resolved.study, resolved.controls
    stated = {name: value for name, value in vars(study).items() if name not in _NOT_STATED}
    if study.security:
        outages = sorted((outage.name, outage.trip) for outage in resolved.outages)
        lists = dict.fromkeys(("contingencies", "file", "subsystems"))
        stated["security"] = vars(study.security) | lists | {"outages": outages}
    stated["voltages"] = {
        controls.names[i]: (controls.lower[i], controls.upper[i], _control_digest(resolved, i))
        for i in np.flatnonzero(controls.kind == ControlKind.VOLTAGE).tolist()
    }
    return _hash((method, stated), *_network(resolved))


def control_ranges(resolved: ResolvedStudy) -> tuple[ControlRange, ...]:
    """One for each control that `study_digest` leaves out."""
    controls = resolved.controls
    lower, upper = controls.lower.tolist(), controls.upper.tolist()
    return tuple(
        ControlRange(controls.names[i], lower[i], upper[i], _control_digest(resolved, i))
        for i in _ranged_columns(resolved)
    )


def has_same_controls(
    resolved: ResolvedStudy, ranges: Sequence[ControlRange], settings: Mapping[str, float]
) -> bool:
    """Whether the taps and shunts are those of an earlier search, which ended at `settings`.

    Two differences are allowed, since writing those settings into the grid causes them: a range may
    have narrowed to its present setting, and a control at a neutral setting may be gone. Neither
    offers a setting that the earlier search lacked.
    """
    controls, earlier = resolved.controls, {each.name: each for each in ranges}
    tolerances = _SAME_SETTING_PU * resolved.control_base
    for i, new in zip(_ranged_columns(resolved), control_ranges(resolved), strict=True):
        old = earlier.pop(new.name, None)
        if old is None or old.digest != new.digest:
            return False
        if not _is_same_range(old, new, controls.present[i], controls.step[i], tolerances[i]):
            return False
    return all(_is_neutral(settings.get(name, math.nan)) for name in earlier)


def _is_same_range(
    old: ControlRange, new: ControlRange, present: float, step: float, tolerance: float
) -> bool:
    for old_end, new_end in (old.lower, new.lower), (old.upper, new.upper):
        is_inside = old.lower <= new_end <= old.upper
        follows_setting = is_inside and abs(new_end - present) <= tolerance
        if not (follows_setting or abs(new_end - old_end) <= tolerance):
            return False
    # Positions count from the low end, so that may move only by whole steps.
    shift = new.lower - old.lower
    return not step or (math.isfinite(shift) and abs(math.remainder(shift, step)) <= tolerance)


def _is_neutral(setting: float) -> bool:
    return any(abs(setting - neutral) <= _SAME_SETTING_PU for neutral in _NEUTRAL_SETTINGS)


def _ranged_columns(resolved: ResolvedStudy) -> list[int]:
    return list(np.flatnonzero(resolved.controls.kind != ControlKind.VOLTAGE).tolist())


def _control_digest(resolved: ResolvedStudy, column: int) -> str:
    """Of all but its range."""
    control, table = resolved.study.controls[column], resolved.devices[column].positions
    # The resolved name stands for the device, however the study spells it.
    left_out = "lower", "upper", control.kind.rules.field
    fields = (field.name for field in dataclasses.fields(control) if field.name not in left_out)
    stated = {name: getattr(control, name) for name in fields}
    if control.device_positions and table:
        return _hash(stated, np.round(table.settings, _POSITION_DECIMALS))
    return _hash(stated)


def _network(resolved: ResolvedStudy) -> Iterator[ArrayLike]:
    grid, topology = resolved.grid, resolved.topology
    yield grid.base_mva
    for table, columns in _COLUMNS.items():
        yield from (getattr(grid, table)[column] for column in columns)
    yield from (topology.live_bus, topology.live_branch, topology.live_generator, topology.slack)
    yield from (resolved.regulation.regulating, resolved.regulation.regulated)
    # In several formats a transformer's impedance follows its tap, so it counts as a setting.
    is_transformer = resolved.is_transformer.copy()
    is_transformer[resolved.controls.row[resolved.controls.kind == ControlKind.TAP]] = True
    for column in "r_pu", "x_pu", "b_pu":
        yield np.where(is_transformer, 0.0, grid.branches[column])
    # A ratio between positions is written as a rated voltage, which moves the rated current at the
    # tap's end. The other end's limit stands for both.
    follows_tap = is_transformer & (grid.branches["to_current_pu"] > 0)
    yield np.where(follows_tap, 0.0, grid.branches["from_current_pu"])
    yield np.where(resolved.ratings.by_current, 0.0, grid.branches["rating_mva"])


def _hash(stated: object, *arrays: ArrayLike) -> str:
    digest = hashlib.blake2b(_text(stated).encode(errors="replace"), digest_size=_DIGEST_BYTES)
    for array in map(np.asarray, arrays):
        if array.dtype.kind == "f":
            # Single precision drops the digits that a file may not keep. Adding 0 makes -0 into 0.
            with np.errstate(over="ignore"):  # A limit that large is as good as infinite.
                data = (array + 0.0).astype("<f4").tobytes()
        else:
            data = array.astype("<i8").tobytes()
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()


def _text(value: object) -> str:
    """The same for equal values, whether a number is given as 1, 1.0 or a NumPy scalar."""
    if value is None or isinstance(value, str):
        return repr(value and str(value))
    if isinstance(value, int | float | np.number | np.bool_):
        return f"{float(value):z.10g}"
    if isinstance(value, tuple | list):
        return f"[{','.join(map(_text, value))}]"
    items = value if isinstance(value, dict) else vars(value)
    return f"{{{','.join(f'{key}:{_text(item)}' for key, item in sorted(items.items()))}}}"
