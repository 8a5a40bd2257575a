"""The limits that a study holds, as numbers for each bus and branch."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from varflow_model.arrays import Bools, Floats, Table
from varflow_model.control_kinds import ControlKind
from varflow_model.controls import Controls
from varflow_model.errors import InputError, block_key, some
from varflow_model.limits import GeneratorQ, Limits, Range, Security, ViolationKind
from varflow_model.ratings import Ratings
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.selection import voltage_levels

MAY_LOSE = 0.25
"""Of a reserve or a soft margin that is short now. Almost any move takes a little of each."""
_FURTHEST_BAND = 1.3
"""No band is meant to lie wholly beyond this factor of its base voltage."""


class Band(NamedTuple):
    """By element, in the limit's own unit. Infinite where no limit is held."""

    lower: Floats
    upper: Floats


Bounds = dict[ViolationKind, Band]


def base_case_bounds(
    grid: ResolvedGrid, limits: Limits, controls: Controls, stated: Band, own_controls: Bools
) -> Bounds:
    """`stated` is from `stated_bands`. The range of a neighbour's set-point is no limit."""
    buses, topology, regulation = grid.grid.buses, grid.topology, grid.regulation
    voltage = _held(topology.live_bus, buses["vm_min_pu"], buses["vm_max_pu"])
    if limits.load_voltage:
        voltage.lower[regulation.pq_bus] = limits.load_voltage.lower
        voltage.upper[regulation.pq_bus] = limits.load_voltage.upper
    voltage = _replaced(voltage, stated)
    setpoints = (controls.kind == ControlKind.VOLTAGE) & own_controls
    rows = controls.row[setpoints]
    voltage.lower[rows] = np.fmax(controls.lower[setpoints], stated.lower[rows])
    voltage.upper[rows] = np.fmin(controls.upper[setpoints], stated.upper[rows])
    if len(apart := rows[voltage.lower[rows] > voltage.upper[rows]]):
        problem = f"the range of the set-point at bus {some(buses['number'][apart])} lies outside"
        raise InputError("limits.bands", f"{problem} its band")

    q_held = regulation.has_regulator & (limits.generator_q is not GeneratorQ.NONE)
    if limits.generator_q is GeneratorQ.EXCEPT_SLACK:
        q_held &= ~topology.slack
    return {
        ViolationKind.VOLTAGE: voltage,
        ViolationKind.GENERATOR_Q: _held(q_held, regulation.q_min_mvar, regulation.q_max_mvar),
        ViolationKind.SLACK_P: _held(topology.slack & limits.slack_p, *slack_p_range(grid)),
        ViolationKind.BRANCH_FLOW: _ratings(grid, limits, grid.ratings.limit_mva),
    }


def stated_bands(grid: ResolvedGrid, limits: Limits, key: str) -> Band:
    """In p.u., from each band's "range", "emergency" or "target". NaN where none gives that.

    A target is a band of no width.
    """
    buses = grid.grid.buses
    found = Band(*np.full((2, len(buses)), np.nan))
    in_kv = f"{key}_kv"
    for value, chosen, field in _stating(grid, limits, key, in_kv):
        span = value if isinstance(value, Range) else Range(value, value)
        in_pu = _in_per_unit(span, buses[chosen], field, in_kv=field.endswith(in_kv))
        found.lower[chosen], found.upper[chosen] = in_pu
    return found


def _stating(grid: ResolvedGrid, limits: Limits, *keys: str) -> Iterator[tuple[Any, Bools, str]]:
    """For each band that gives one of these keys: its value, its buses, and its place."""
    for number, band in enumerate(limits.bands):
        field = block_key("limits.bands", number, len(limits.bands))
        for key in keys:
            if (value := getattr(band, key)) is not None:
                yield value, band.of(grid.grid.buses, field) & _real_buses(grid), f"{field}.{key}"


def _real_buses(grid: ResolvedGrid) -> Bools:
    """Energised, and not added by a reader."""
    return np.asarray(grid.topology.live_bus & ~grid.grid.buses["internal"])


def _in_per_unit(span: Range, buses: Table, field: str, in_kv: bool) -> Band:
    unit = buses["base_kv"] if in_kv else np.ones(len(buses))
    if (unit <= 0).any():
        raise InputError(field, f"bus {some(buses['number'][unit <= 0])} has no base voltage")
    band = Band(span.lower / unit, span.upper / unit)
    if (odd := (band.lower >= _FURTHEST_BAND) | (band.upper <= 1 / _FURTHEST_BAND)).any():
        if not in_kv:
            raise InputError(field, "voltages are in p.u., as in 1.05: for kV, end the key in _kv")
        numbers, levels = some(buses["number"][odd]), some(voltage_levels(buses[odd]))
        problem = f"is far from the base voltage of bus {numbers}, which is {levels}"
        raise InputError(field, f"{problem}: select one level by kv")
    return band


def slack_p_range(grid: ResolvedGrid) -> Band:
    """The real limits of each slack's generators together, whether or not a study holds them."""
    topology, generators = grid.topology, grid.grid.generators
    return _held(
        topology.slack, *(topology.by_bus(generators[end]) for end in ("p_min_mw", "p_max_mw"))
    )


def emergency_bounds(
    grid: ResolvedGrid,
    limits: Limits,
    security: Security | None,
    base_case: Bounds,
    stated: Band,
    ratings: Ratings,
) -> Bounds:
    """The limits after an outage. `stated` has the bands that the study gives before one."""
    security = security or Security("all")
    if security.voltage:
        voltage = _held(grid.topology.live_bus, security.voltage.lower, security.voltage.upper)
    else:
        voltage = _emergency_voltages(grid, limits, base_case[ViolationKind.VOLTAGE], stated)
    voltage = _replaced(voltage, stated_bands(grid, limits, "emergency"))
    rating = ratings.limit_mva * security.rating_scale
    return {
        ViolationKind.VOLTAGE: voltage,
        ViolationKind.BRANCH_FLOW: _ratings(grid, limits, rating),
        ViolationKind.VOLTAGE_DROP: _voltage_drops(grid, limits, security),
    }


def _voltage_drops(grid: ResolvedGrid, limits: Limits, security: Security) -> Band:
    most_pu = np.where(_real_buses(grid), security.max_drop or np.inf, np.inf)
    for max_drop, chosen, _ in _stating(grid, limits, "max_drop"):
        most_pu[chosen] = max_drop
    return Band(np.full(len(most_pu), -np.inf), most_pu)


def _emergency_voltages(grid: ResolvedGrid, limits: Limits, normal: Band, stated: Band) -> Band:
    """The grid's own widen the normal band, except where the study states that band itself."""
    lowest, highest = (grid.grid.buses[f"emergency_vm_{side}_pu"] for side in ("min", "max"))
    is_grids = np.isnan(stated.lower)
    if limits.load_voltage:
        is_grids &= ~grid.regulation.pq_bus
    return Band(
        np.where(is_grids & (lowest > 0), np.minimum(lowest, normal.lower), normal.lower),
        np.where(is_grids & (highest > 0), np.maximum(highest, normal.upper), normal.upper),
    )


def with_margins(bounds: Bounds, limits: Limits, own_buses: Bools) -> Bounds:
    """A band narrower than its two margins closes to its middle. Neighbours have no margins."""
    voltage, q = bounds[ViolationKind.VOLTAGE], bounds[ViolationKind.GENERATOR_Q]
    margin = np.minimum(limits.voltage_margin, (voltage.upper - voltage.lower) / 2)
    q_margin = limits.q_margin * np.nan_to_num(q.upper - q.lower, posinf=0.0)
    margin, q_margin = np.where(own_buses, [margin, q_margin], 0.0)
    return bounds | {
        ViolationKind.VOLTAGE: Band(voltage.lower + margin, voltage.upper - margin),
        ViolationKind.GENERATOR_Q: Band(q.lower + q_margin, q.upper - q_margin),
    }


def outside_margin(limits: Band, within_margin: Band, vm_pu: Floats, may_lose: float) -> Band:
    """`within_margin`, widened for each voltage that is near its limit now, or beyond it."""
    lowest, highest = np.array([vm_pu.min(axis=0), vm_pu.max(axis=0)]).clip(*limits)
    return Band(
        np.fmin(within_margin.lower, lowest + may_lose * (limits.lower - lowest)),
        np.fmax(within_margin.upper, highest + may_lose * (limits.upper - highest)),
    )


def _ratings(grid: ResolvedGrid, limits: Limits, rating: Floats) -> Band:
    return _held(grid.topology.live_branch & (rating > 0) & limits.branch_flow, -np.inf, rating)


def _replaced(usual: Band, stated: Band) -> Band:
    return Band(*np.where(np.isnan(stated), usual, stated))


def _held(held: Bools, lower: Floats | float, upper: Floats | float) -> Band:
    return Band(np.where(held, lower, -np.inf), np.where(held, upper, np.inf))
