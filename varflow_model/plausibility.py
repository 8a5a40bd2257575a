"""Values in the wrong unit. What cannot be meant is refused, and the improbable gets a warning.

These checks stand apart from the others so that a stored result opens whatever its study held.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import Faults, block_key, some
from varflow_model.limits import Range
from varflow_model.participation import Slack
from varflow_model.resolved import ResolvedStudy

HIGHEST_VOLTAGE_PU = 2.0
MOST_SCALE = 20
_LOWEST_CEILING_PU = 0.5
_LARGE_IMBALANCE = 0.1
"""Of the load: more than losses, or a tight limit on the slack, would explain."""
_IN_PU = "voltages are in p.u., as in 1.05, not in kV or percent"
_ADVICE = {
    ControlKind.VOLTAGE: _IN_PU,
    ControlKind.TAP: "taps are turns ratios, as in 1.025, not positions or percent",
    ControlKind.SHUNT: "shunts are in MVAr, not kVAr",
}
# Several times the largest bank built.
_LARGEST_BANK_MVAR = 2_000.0


class _Doubt(NamedTuple):
    field: str
    text: str
    """It stands alone, as a warning must."""
    impossible: bool


def check_units(resolved: ResolvedStudy) -> tuple[str, ...]:
    """Returns warnings, or raises an `InputError` that lists what cannot be meant."""
    faults, warnings = Faults(), []
    for check in (_scales, _imbalance, _bands, _grid_voltages, _ranges, _steps):
        for doubt in check(resolved):
            if doubt.impossible:
                faults.add(doubt.field, doubt.text)
            else:
                warnings.append(doubt.text)
        faults.raise_any()  # A wrong range would make its step look wrong too.
    return tuple(warnings)


def doubtful_settings(resolved: ResolvedStudy, vectors: Floats) -> tuple[str, ...]:
    """Warnings about control vectors, which are solved as given whatever they hold."""
    if (vectors == resolved.controls.present).all():
        return ()
    doubted, kinds = (
        np.asarray((_oddness(resolved, vectors) > 0).any(axis=0)),
        resolved.controls.kind,
    )
    names = np.array(resolved.controls.names if doubted.any() else ())
    return tuple(
        f"improbable settings of {some(names[doubted & (kinds == kind)])}: {_advice(kind)}"
        for kind in ControlKind
        if doubted[kinds == kind].any()
    )


def _advice(kind: ControlKind) -> str:
    return _ADVICE.get(kind, f"its unit is {kind.rules.unit}")


def _scales(resolved: ResolvedStudy) -> Iterator[_Doubt]:
    study = resolved.study
    for field, value, most in (
        ("load_scale", study.load_scale, MOST_SCALE),
        ("generation_scale", study.generation_scale, MOST_SCALE),
        ("security.rating_scale", study.security.rating_scale if study.security else 1, 10),
    ):
        if value > 2:
            text = f"{field} is {value:g}: it is a factor, not a percentage, so 110% is 1.1"
            yield _Doubt(field, text, value >= most)
    if (margin := study.limits.voltage_margin) > 0.05:
        text = f"limits.voltage_margin is {margin:g}, which leaves little room: {_IN_PU}"
        yield _Doubt("limits.voltage_margin", text, False)


def _imbalance(resolved: ResolvedStudy) -> Iterator[_Doubt]:
    """Scaling only one side leaves a single slack to move power across the whole grid."""
    study, topology, generators = resolved.study, resolved.topology, resolved.grid.generators
    if study.load_scale == study.generation_scale or study.slack is Slack.DISTRIBUTED:
        return
    at_slack = topology.slack[topology.generator_bus]
    slacks, others = (topology.live_generator & each for each in (at_slack, ~at_slack))
    load_mw = resolved.injections.load_mva.real[topology.live_bus].sum()
    mw = load_mw - generators["p_mw"][others].sum()
    beyond = max(
        generators["p_min_mw"][slacks].sum() - mw, mw - generators["p_max_mw"][slacks].sum()
    )
    if beyond > _LARGE_IMBALANCE * abs(load_mw):
        text = f"at these scales the slack must {'give' if mw > 0 else 'absorb'} about "
        text += f"{abs(mw):,.0f} MW, far beyond its limits, which distorts every flow: set "
        yield _Doubt("load_scale", f'{text}generation_scale too, or slack = "distributed"', False)


def _bands(resolved: ResolvedStudy) -> Iterator[_Doubt]:
    study = resolved.study
    bands: dict[str, Range | None] = {
        "limits.load_voltage": study.limits.load_voltage,
        "security.voltage": study.security.voltage if study.security else None,
    }
    for number, stated in enumerate(study.limits.bands):
        field = block_key("limits.bands", number, len(study.limits.bands))
        bands |= {f"{field}.range": stated.range, f"{field}.emergency": stated.emergency}
    for field, band in bands.items():
        if band:
            too_low = band.upper < _LOWEST_CEILING_PU or -np.inf < band.lower < 0
            impossible = too_low or band.lower >= HIGHEST_VOLTAGE_PU
            if impossible or HIGHEST_VOLTAGE_PU < band.upper < np.inf:
                yield _Doubt(
                    field, f"{field} is {band.lower:g} to {band.upper:g}: {_IN_PU}", impossible
                )


def _grid_voltages(resolved: ResolvedStudy) -> Iterator[_Doubt]:
    grid = resolved.grid
    for table, column, used in (
        ("buses", "vm_min_pu", resolved.topology.live_bus),
        ("generators", "vm_setpoint_pu", resolved.regulation.regulating),
    ):
        values = getattr(grid, table)[column]
        for row in np.flatnonzero(used & (values >= HIGHEST_VOLTAGE_PU)).tolist():
            text = f"{grid.describe(table, row)} has {column} {values[row]:g}: {_IN_PU}"
            yield _Doubt(f"grid.{table}[{row}].{column}", text, True)


def _oddness(resolved: ResolvedStudy, settings: Floats) -> Ints:
    """1 where a setting is improbable for its control, 2 where it is impossible, and else 0."""
    controls, grid, topology = resolved.controls, resolved.grid, resolved.topology
    least = np.fmin(controls.present, controls._device_range[:, 0])
    most = np.fmax(controls.present, controls._device_range[:, 1])
    beyond = np.maximum(settings / np.maximum(most, 1), np.minimum(least, 1) / settings.clip(1e-9))
    oddness = (beyond > 1.5) * 1 + (beyond > HIGHEST_VOLTAGE_PU)

    # A shunt as large as its bus's branch admittances would resonate with them.
    live, shunts = topology.live_branch, controls.kind == ControlKind.SHUNT
    admittance = grid.base_mva / np.hypot(grid.branches["r_pu"], grid.branches["x_pu"])[live]
    ends = np.append(topology.from_bus[live], topology.to_bus[live])
    stiffness = np.bincount(ends, np.tile(admittance, 2), len(grid.buses))[controls.row[shunts]]
    size = abs(settings[..., shunts])
    usual = np.minimum(np.where(stiffness > 0, stiffness, np.inf) / 4, _LARGEST_BANK_MVAR)
    usual = np.maximum(usual, 2 * np.maximum(-least, most)[shunts])
    oddness[..., shunts] = (size > usual) * 1 + (size > 4 * usual)
    return np.asarray(oddness)


def _ranges(resolved: ResolvedStudy) -> Iterator[_Doubt]:
    controls, doubted = resolved.controls, defaultdict(list)
    oddness = _oddness(resolved, np.array([controls.lower, controls.upper])).max(axis=0)
    for i in np.flatnonzero(oddness > 0).tolist():
        doubted[
            ControlKind(controls.kind[i]), controls.lower[i], controls.upper[i], oddness[i] > 1
        ].append(i)
    for (kind, lower, upper, impossible), chosen in doubted.items():
        names = some(controls.names[i] for i in chosen)
        text = f"a range of {lower:g} to {upper:g} is given for {names}: {_advice(kind)}"
        yield _Doubt(f"controls[{resolved.places[chosen[0]]}].lower", text, impossible)


def _steps(resolved: ResolvedStudy) -> Iterator[_Doubt]:
    """One small bank among many may be narrower than their common step. All of them cannot be."""
    controls = resolved.controls
    span = (controls.upper - controls.lower) * (1 + 1e-9)
    reach = np.maximum(controls.upper, controls.present) - np.minimum(
        controls.lower, controls.present
    )
    for field, room, effect in (
        ("step", span, "so only the low end can be reached"),
        ("min_change", reach * (1 + 1e-9), "so no move can be made"),
        ("max_change", 2 * reach, "so it limits nothing"),
    ):
        groups, values = defaultdict(list), list(map(attrgetter(field), resolved.study.controls))
        for i in compress(range(len(values)), values):
            control = resolved.study.controls[i]
            if span[i] and not (field == "step" and control.device_positions):
                groups[control.kind, values[i]].append(i)
        for (kind, value), chosen in groups.items():
            wider = [i for i in chosen if value > room[i]]
            everywhere, limits_moves = wider == chosen, field != "max_change"
            if everywhere or (wider and limits_moves):
                names = some(controls.names[i] for i in wider)
                text = f"a {field} of {value:g} is wider than the range of {names}, {effect}"
                if everywhere:
                    text += f": {_advice(kind)}"
                yield _Doubt(
                    f"controls[{resolved.places[wider[0]]}].{field}",
                    text,
                    everywhere and limits_moves,
                )
