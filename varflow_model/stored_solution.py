"""Whether a grid's stored voltages are a solved power flow, and if so with Q limits or without."""

from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Bools, Complexes
from varflow_model.injections import scheduled_injections
from varflow_model.resolved_grid import ResolvedGrid

# Files print few digits, so a stiff bus of a solved grid can seem far out of balance.
_BALANCED_PU, _ROUNDING_PU, _MOST_BUSES = 5e-3, 1e-4, 0.8
_OFF_SETPOINT_PU = 1e-3


class StoredSolution(NamedTuple):
    is_solved: bool
    has_q_limits: bool
    """Generators stand at a Q limit, with their voltage off its set-point."""


def inspect_stored_solution(resolved: ResolvedGrid) -> StoredSolution:
    grid, topology, regulation = resolved.grid, resolved.topology, resolved.regulation
    vm, live = grid.buses["vm_pu"], topology.live_bus
    if not np.ptp(grid.buses["va_deg"][live]):
        return StoredSolution(False, False)
    generated, tolerance = _generated_pu(resolved)
    scheduled_p = topology.by_bus(grid.generators["p_mw"]) / grid.base_mva
    least, most = regulation.q_min_mvar / grid.base_mva, regulation.q_max_mvar / grid.base_mva
    balanced: Bools = topology.slack | (abs(generated.real - scheduled_p) < tolerance)
    balanced &= regulation.has_regulator | (
        abs(generated.imag - np.where(regulation.has_regulator, 0, least)) < tolerance
    )
    if balanced[live].mean() < _MOST_BUSES:
        return StoredSolution(False, False)
    gap = (regulation.setpoint_pu - vm)[regulation.regulated]
    off = regulation.has_regulator & (abs(gap) > _OFF_SETPOINT_PU)
    at_limit = abs(generated.imag - np.where(gap > 0, most, least)) < tolerance
    return StoredSolution(True, bool(2 * (off & at_limit).sum() > off.sum()))


def _generated_pu(resolved: ResolvedGrid) -> tuple[Complexes, np.ndarray]:
    """What each bus's generators must give at the stored voltages, and how well that is known."""
    grid, topology, lines = resolved.grid, resolved.topology, resolved.topology.live_branch
    vm, angle = grid.buses["vm_pu"], np.radians(grid.buses["va_deg"])
    voltage, model = vm * np.exp(1j * angle), resolved.branch_model(np.flatnonzero(lines))
    ends, (from_from, from_to, to_from, to_to) = (
        (topology.from_bus[lines], topology.to_bus[lines]),
        model.admittances(),
    )
    v_from, v_to = (voltage[end] for end in ends)
    flows = (
        v_from * (from_from * v_from + from_to * v_to).conj(),
        v_to * (to_from * v_from + to_to * v_to).conj(),
    )
    shunts = (resolved.shunt_mw - 1j * resolved.shunt_mvar) * vm**2
    power = (scheduled_injections(grid).consumed_mva(vm) + shunts) / grid.base_mva
    np.add.at(power, np.concatenate(ends), np.concatenate(flows))
    np.add.at(power, resolved.converters.bus, resolved.converters.drawn(angle)[0])
    stiffness = np.bincount(np.concatenate(ends), np.tile(abs(model.series), 2), len(vm))
    return power, _BALANCED_PU * 100 / grid.base_mva + _ROUNDING_PU * stiffness
