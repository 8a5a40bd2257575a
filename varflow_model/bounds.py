"""The limits that a study holds, as numbers for each bus and branch."""

from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Bools, Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.controls import Controls
from varflow_model.limits import GeneratorQ, Limits, Security, ViolationKind
from varflow_model.ratings import Ratings
from varflow_model.resolved_grid import ResolvedGrid


class Band(NamedTuple):
    """By element, in the limit's own unit. Infinite where no limit is held."""

    lower: Floats
    upper: Floats


Bounds = dict[ViolationKind, Band]


def base_case_bounds(grid: ResolvedGrid, limits: Limits, controls: Controls) -> Bounds:
    buses, topology, regulation = grid.grid.buses, grid.topology, grid.regulation
    voltage = _held(topology.live_bus, buses["vm_min_pu"], buses["vm_max_pu"])
    if limits.load_voltage:
        voltage.lower[regulation.pq_bus] = limits.load_voltage.lower
        voltage.upper[regulation.pq_bus] = limits.load_voltage.upper
    setpoints = controls.kind == ControlKind.VOLTAGE
    voltage.lower[controls.row[setpoints]] = controls.lower[setpoints]
    voltage.upper[controls.row[setpoints]] = controls.upper[setpoints]

    q_held = regulation.has_regulator & (limits.generator_q is not GeneratorQ.NONE)
    if limits.generator_q is GeneratorQ.EXCEPT_SLACK:
        q_held &= ~topology.slack
    return {
        ViolationKind.VOLTAGE: voltage,
        ViolationKind.GENERATOR_Q: _held(q_held, regulation.q_min_mvar, regulation.q_max_mvar),
        ViolationKind.SLACK_P: _held(topology.slack & limits.slack_p, *slack_p_range(grid)),
        ViolationKind.BRANCH_FLOW: _ratings(grid, limits, grid.ratings.limit_mva),
    }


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
    ratings: Ratings,
) -> Bounds:
    """The limits after an outage."""
    security = security or Security("all")
    if security.voltage:
        voltage = _held(grid.topology.live_bus, security.voltage.lower, security.voltage.upper)
    else:
        voltage = _emergency_voltages(grid, limits, base_case[ViolationKind.VOLTAGE])
    rating = ratings.limit_mva * security.rating_scale
    return {
        ViolationKind.VOLTAGE: voltage,
        ViolationKind.BRANCH_FLOW: _ratings(grid, limits, rating),
    }


def _emergency_voltages(grid: ResolvedGrid, limits: Limits, normal: Band) -> Band:
    """The grid's own widen the normal band, except where the study states that band itself."""
    lowest, highest = (grid.grid.buses[f"emergency_vm_{side}_pu"] for side in ("min", "max"))
    is_grids = (
        np.ones(len(lowest), np.bool_) if not limits.load_voltage else ~grid.regulation.pq_bus
    )
    return Band(
        np.where(is_grids & (lowest > 0), np.minimum(lowest, normal.lower), normal.lower),
        np.where(is_grids & (highest > 0), np.maximum(highest, normal.upper), normal.upper),
    )


def with_margins(bounds: Bounds, limits: Limits) -> Bounds:
    """A band narrower than its two margins closes to its middle."""
    voltage, q = bounds[ViolationKind.VOLTAGE], bounds[ViolationKind.GENERATOR_Q]
    margin = np.minimum(limits.voltage_margin, (voltage.upper - voltage.lower) / 2)
    q_margin = limits.q_margin * np.nan_to_num(q.upper - q.lower, posinf=0.0)
    return bounds | {
        ViolationKind.VOLTAGE: Band(voltage.lower + margin, voltage.upper - margin),
        ViolationKind.GENERATOR_Q: Band(q.lower + q_margin, q.upper - q_margin),
    }


def _ratings(grid: ResolvedGrid, limits: Limits, rating: Floats) -> Band:
    return _held(grid.topology.live_branch & (rating > 0) & limits.branch_flow, -np.inf, rating)


def _held(held: Bools, lower: Floats | float, upper: Floats | float) -> Band:
    return Band(np.where(held, lower, -np.inf), np.where(held, upper, np.inf))
