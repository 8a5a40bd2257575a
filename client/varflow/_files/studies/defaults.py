"""For each kind of control: which devices "all" means, and their range if none is given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Bools
from varflow_model.control_kinds import ControlKind, Device
from varflow_model.limits import Range
from varflow_model.plausibility import HIGHEST_VOLTAGE_PU
from varflow_model.resolved_grid import ResolvedGrid

USUAL_RANGE = Range(0.9, 1.1)
"""For a turns ratio, and for a voltage whose bus has no limits."""
_OUTSIDE = "taps now outside 0.9 to 1.1 are brought within it, if that does no harm: {names}"
_NO_LIMITS = (
    "where the case has no voltage limit, set-points stay within 0.9 to 1.1 p.u.: bus {names}"
)


class DefaultRange(NamedTuple):
    range: Range | None
    """None if the study must give one."""
    notes: tuple[str, ...] = ()
    """Templates of the assumptions to state, with {count}, {s}, {how} and {names}."""


class KindDefaults(NamedTuple):
    every: Callable[[ResolvedGrid], Bools]
    """By bus or branch."""
    described: Callable[[ResolvedGrid], list[int]]
    """The energised buses or branches for which the file lists positions."""
    range: Callable[[ResolvedGrid, Device, float], DefaultRange]
    """Of a device with no positions, given its present setting."""


def _every_voltage(grid: ResolvedGrid) -> Bools:
    regulation = grid.regulation
    own = regulation.regulating & ~grid.grid.generators["equivalent"]
    held = regulation.regulated[grid.topology.generator_bus[own]]
    return np.isin(np.arange(len(grid.grid.buses)), held)


def _voltage_range(grid: ResolvedGrid, device: Device, present: float) -> DefaultRange:
    lower, upper = grid.grid.buses[["vm_min_pu", "vm_max_pu"]][device.row].item()
    lower = lower if lower >= 1 / HIGHEST_VOLTAGE_PU else 0.0  # A placeholder, like a huge maximum.
    if lower > 0 and upper <= HIGHEST_VOLTAGE_PU:
        note = "{count} generator voltage{s} may move within the case's bus limits"
        return DefaultRange(Range(lower, upper), (note,))
    upper = upper if 0 < upper <= HIGHEST_VOLTAGE_PU else max(USUAL_RANGE.upper, lower)
    lower = lower if lower > 0 else min(USUAL_RANGE.lower, upper)
    return DefaultRange(Range(lower, upper), (_NO_LIMITS,))


def _every_tap(grid: ResolvedGrid) -> Bools:
    ratio = grid.grid.branches["tap_ratio"]
    return np.asarray((ratio != 0) & (ratio != 1) & grid.topology.live_branch)


def _described_taps(grid: ResolvedGrid) -> list[int]:
    on_load = grid.grid.tap_changers["branch"][~grid.grid.tap_changers["off_load"]]
    return [row for row in sorted(on_load.tolist()) if grid.topology.live_branch[row]]


def _tap_range(grid: ResolvedGrid, device: Device, present: float) -> DefaultRange:
    outside = not USUAL_RANGE.lower <= present <= USUAL_RANGE.upper
    notes = "{count} tap{s} may move from 0.9 to 1.1{how}", *([_OUTSIDE] if outside else [])
    return DefaultRange(USUAL_RANGE, notes)


def _described_shunts(grid: ResolvedGrid) -> list[int]:
    tables = grid.grid.shunts["positions"]
    return [
        row
        for row, shunts in sorted(grid.shunts.items())
        if grid.topology.live_bus[row] and any(tables[shunts])
    ]


def _shunt_range(grid: ResolvedGrid, device: Device, present: float) -> DefaultRange:
    note = "{count} shunt{s} may move between 0 and the case's value{how}"
    off = device.fixed_mvar
    return DefaultRange(Range(*sorted((off, present))) if present != off else None, (note,))


DEFAULTS = {
    ControlKind.VOLTAGE: KindDefaults(_every_voltage, lambda grid: [], _voltage_range),
    ControlKind.TAP: KindDefaults(_every_tap, _described_taps, _tap_range),
    ControlKind.SHUNT: KindDefaults(
        lambda grid: (grid.shunt_mvar != 0) & grid.topology.live_bus,
        _described_shunts,
        _shunt_range,
    ),
}
