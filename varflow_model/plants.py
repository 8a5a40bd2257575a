"""Plants: generating units that feed one bus, each through its own step-up transformer."""

from collections import defaultdict

import numpy as np

from varflow_model.arrays import Bools, Ints
from varflow_model.resolved_grid import ResolvedGrid


def has_q_range(grid: ResolvedGrid) -> Bools:
    """By bus: real generators regulate there, within a finite range of Q."""
    regulation = grid.regulation
    span = regulation.q_max_mvar - regulation.q_min_mvar
    return np.asarray(_has_real_regulator(grid) & (span > 0) & np.isfinite(span))


def _has_real_regulator(grid: ResolvedGrid) -> Bools:
    is_real = grid.regulation.regulating & ~grid.grid.generators["equivalent"]
    return grid.topology.by_bus(is_real) > 0


def find_plants(grid: ResolvedGrid) -> list[Ints]:
    """The buses of the units of each plant that has several. Each unit holds its own bus.

    Units that regulate one bus together already share their Q, and have one set-point.
    """
    topology, size = grid.topology, len(grid.grid.buses)
    live = np.flatnonzero(topology.live_branch)
    own = np.append(topology.from_bus[live], topology.to_bus[live])
    other = np.append(topology.to_bus[live], topology.from_bus[live])
    kv = grid.grid.buses["base_kv"]
    # Some files give a step-up transformer at its nominal ratio as a line.
    is_step_up = np.tile(grid.is_transformer[live], 2) | (kv[own] < kv[other])

    is_unit = _has_real_regulator(grid) & (grid.regulation.regulated == np.arange(size))
    is_unit &= ~grid.regulation.in_group & ~grid.regulation.compensated
    fed = np.full(size, -1)
    fed[own] = other
    is_unit[own[~is_step_up | (other != fed[own])]] = False
    plants = defaultdict(list)
    for bus in np.flatnonzero(is_unit & (fed >= 0)).tolist():
        plants[fed[bus]].append(bus)
    return [np.array(buses) for buses in plants.values() if len(buses) > 1]
