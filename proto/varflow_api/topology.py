"""What a grid's statuses and bus types mean: what is energised, and who holds a voltage."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from varflow_api.arrays import Bools, Floats, Ints
from varflow_api.errors import InputError, some
from varflow_api.grid import ISOLATED, PV, SLACK, Grid


@dataclass(frozen=True, eq=False)
class Topology:
    """Arrays in the grid's row order. Buses are given by row, not by number."""

    from_bus: Ints
    to_bus: Ints
    generator_bus: Ints
    live_bus: Bools
    live_branch: Bools
    live_generator: Bools
    island: Ints
    slack: Bools
    holds_voltage: Bools
    """Slack buses, and PV buses with a live generator."""
    setpoint_pu: Floats
    """NaN where no voltage is held."""
    warnings: tuple[str, ...]

    @property
    def load_bus(self) -> Bools:
        return self.live_bus & ~self.holds_voltage

    def by_bus(self, values: Floats) -> Floats:
        """A generator column, summed over each bus's live generators."""
        live = self.live_generator
        total = np.bincount(self.generator_bus[live], values[live], len(self.live_bus))
        return total.astype(np.float64)


def find_topology(grid: Grid, load_scale: float = 1.0) -> Topology:
    kind, size = grid.buses["type"], len(grid.buses)
    from_bus = grid.bus_rows(grid.branches["from_bus"])
    to_bus = grid.bus_rows(grid.branches["to_bus"])
    generator_bus = grid.bus_rows(grid.generators["bus"])
    switched_on = kind != ISOLATED
    closed = ~grid.branches["out_of_service"] & switched_on[from_bus] & switched_on[to_bus]
    running = ~grid.generators["out_of_service"]
    island = find_islands(size, from_bus[closed], to_bus[closed])

    warnings: list[str] = []
    regulating = np.isin(np.arange(size), generator_bus[running]) & np.isin(kind, (PV, SLACK))
    slack = _choose_slacks(grid, island, regulating, warnings)
    live_bus = np.isin(island, island[slack])
    warnings += _describe_dead_islands(grid, island, switched_on & ~live_bus, load_scale)

    holds_voltage = regulating & live_bus
    holders = running & holds_voltage[generator_bus]
    setpoint = _choose_setpoints(grid, generator_bus, holders, warnings)
    return Topology(
        from_bus=from_bus,
        to_bus=to_bus,
        generator_bus=generator_bus,
        live_bus=live_bus,
        live_branch=closed & live_bus[from_bus],
        live_generator=running & live_bus[generator_bus],
        island=island,
        slack=slack,
        holds_voltage=holds_voltage,
        setpoint_pu=setpoint,
        warnings=tuple(warnings),
    )


def find_islands(size: int, from_bus: Ints, to_bus: Ints) -> Ints:
    """A label for each of `size` buses, equal for those that the branches connect."""
    links = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(size, size))
    return np.asarray(connected_components(links, directed=False)[1], np.int64)


def _choose_slacks(grid: Grid, island: Ints, regulating: Bools, warnings: list[str]) -> Bools:
    """As in MATPOWER, the first PV bus stands in for a slack whose generators are all off."""
    numbers, marked = grid.buses["number"], grid.buses["type"] == SLACK
    slack: Bools = marked & regulating
    balanced = set(island[slack].tolist())
    candidates = np.flatnonzero(regulating)[::-1]
    first_holder = dict(zip(island[candidates].tolist(), candidates.tolist(), strict=True))
    for row in np.flatnonzero(marked & ~regulating):
        text = f"slack bus {numbers[row]} has no generator in service, so it is a load bus"
        if island[row] not in balanced and island[row] in first_holder:
            balanced.add(island[row])
            slack[first_holder[island[row]]] = True
            text += f" and bus {numbers[first_holder[island[row]]]} is the slack"
        warnings.append(text)
    if not slack.any():
        raise InputError("grid.buses", "no slack bus (type 3) has a generator in service")
    return slack


def _describe_dead_islands(grid: Grid, island: Ints, dead: Bools, load_scale: float) -> list[str]:
    rows = np.flatnonzero(dead)
    rows = rows[np.argsort(island[rows], kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(island[rows])) + 1) if len(rows) else []
    return [
        f"the island of bus{'es' if len(group) > 1 else ''} {some(grid.buses['number'][group])} "
        f"has no slack and is not energised: "
        f"{grid.buses['load_mw'][group].sum() * load_scale:g} MW of load is lost"
        for group in groups
    ]


def _choose_setpoints(grid: Grid, bus: Ints, holders: Bools, warnings: list[str]) -> Floats:
    last = np.full(len(grid.buses), -1)
    np.maximum.at(last, bus[holders], np.flatnonzero(holders))
    asked = grid.generators["vm_setpoint_pu"]
    setpoint: Floats = np.where(last >= 0, asked[last], np.nan)
    if len(conflicts := np.unique(bus[holders & (asked != setpoint[bus])])):
        warnings.append(
            f"generators at bus {some(grid.buses['number'][conflicts])} ask for different "
            "voltages: the last one's set-point is used"
        )
    return setpoint
