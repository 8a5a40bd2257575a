"""Islands: which elements are energised, and which bus is the slack of each island."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.devices import ISOLATED, PV, SLACK
from varflow_model.errors import InputError, some
from varflow_model.grid import Grid

_BALANCED = 0.1
"""A converter balances an area only if its set power does so to within this share."""


@dataclass(frozen=True, eq=False)
class Topology:
    """Arrays in the order of the grid's tables. Buses are given by index, not by number."""

    from_bus: Ints
    to_bus: Ints
    generator_bus: Ints
    live_bus: Bools
    """Energised, as are the next two."""
    live_branch: Bools
    live_generator: Bools
    live_dc_link: Bools
    """It follows the angle between its ends, which needs both in one energised island."""
    converters: Ints
    """A row for each DC link that has converters: those two generators."""
    island: Ints
    slack: Bools
    warnings: tuple[str, ...]

    def at_either_end(self, buses: Bools) -> Bools:
        """By branch: one of its ends is at one of these buses."""
        return np.asarray(buses[self.from_bus] | buses[self.to_bus])

    def by_bus(self, values: Floats | Bools) -> Floats:
        """A generator column, summed over each bus's energised generators."""
        live = self.live_generator
        total = np.bincount(self.generator_bus[live], values[live], len(self.live_bus))
        return total.astype(np.float64)

    def rows_by_bus(self, rows: Floats, buses: Ints) -> Floats:
        """`by_bus` for rows of values, at some buses."""
        return np.asarray(self._generators_by_bus @ rows.T)[buses].T

    @cached_property
    def _generators_by_bus(self) -> csr_array:
        live = np.flatnonzero(self.live_generator)
        shape = len(self.live_bus), len(self.live_generator)
        return csr_array((np.ones(len(live)), (self.generator_bus[live], live)), shape)


def can_regulate(grid: Grid) -> Bools:
    """By generator: whether it regulates a voltage once its bus is energised."""
    generators = grid.generators
    bus_type = grid.buses["type"][grid.bus_rows(generators["bus"])]
    unable = generators["out_of_service"] | generators["fixed_q"]
    return np.asarray(~unable & np.isin(bus_type, (PV, SLACK)))


def find_topology(grid: Grid) -> Topology:
    size = len(grid.buses)
    from_bus = grid.bus_rows(grid.branches["from_bus"])
    to_bus = grid.bus_rows(grid.branches["to_bus"])
    generator_bus = grid.bus_rows(grid.generators["bus"])
    switched_on = grid.buses["type"] != ISOLATED
    closed = ~grid.branches["out_of_service"] & switched_on[from_bus] & switched_on[to_bus]
    island = find_islands(size, from_bus[closed], to_bus[closed])

    warnings: list[str] = []
    has_regulator = np.isin(np.arange(size), generator_bus[can_regulate(grid)])
    slack = _choose_slacks(grid, island, has_regulator, warnings)
    links = grid.generators["dc_link"]
    rows = np.flatnonzero(links != "")
    converters = rows[np.argsort(links[rows], stable=True)].reshape(-1, 2)
    _add_slacks_beyond_dc(grid, converters, island, slack, warnings)
    live_bus = np.isin(island, island[slack])
    live_generator = ~grid.generators["out_of_service"] & live_bus[generator_bus]
    ends = np.array([grid.bus_rows(grid.dc_links[end]) for end in ("from_bus", "to_bus")])
    blocked = np.isin(grid.dc_links["id"], links[converters[~live_generator[converters]]])
    return Topology(
        from_bus=from_bus,
        to_bus=to_bus,
        generator_bus=generator_bus,
        live_bus=live_bus,
        live_branch=closed & live_bus[from_bus],
        live_generator=live_generator,
        live_dc_link=live_bus[ends[0]] & (island[ends[0]] == island[ends[1]]) & ~blocked,
        converters=converters,
        island=island,
        slack=slack,
        warnings=tuple(warnings),
    )


def find_islands(size: int, from_bus: Ints, to_bus: Ints) -> Ints:
    """A label for each of `size` buses, equal for those that the branches connect."""
    links = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(size, size))
    return np.asarray(connected_components(links, directed=False)[1], np.int64)


def describe_dead_islands(grid: Grid, topology: Topology, load_mw: Floats) -> tuple[str, ...]:
    """One warning for all of them, and none for those with neither load nor generation."""
    dead = (grid.buses["type"] != ISOLATED) & ~topology.live_bus
    used = dead & (load_mw != 0)
    running = grid.generators[~grid.generators["out_of_service"] & (grid.generators["p_mw"] != 0)]
    used |= dead & np.isin(grid.buses["number"], running["bus"])
    if not len(islands := np.unique(topology.island[used])):
        return ()
    rows = np.flatnonzero(dead & np.isin(topology.island, islands))
    buses = f"bus{'es' if len(rows) > 1 else ''} {some(grid.buses['number'][rows])}"
    subject = f"the island of {buses} has no slack and is"
    if len(islands) > 1:
        subject = f"{len(islands):,} islands, of {buses}, have no slack and are"
    return (f"{subject} not energised: {load_mw[rows].sum():g} MW of load is lost",)


def _choose_slacks(grid: Grid, island: Ints, has_regulator: Bools, warnings: list[str]) -> Bools:
    """As in MATPOWER, the first PV bus replaces a slack whose generators are all off."""
    numbers, marked = grid.buses["number"], grid.buses["type"] == SLACK
    slack: Bools = marked & has_regulator
    balanced = set(island[slack].tolist())
    candidates = np.flatnonzero(has_regulator)[::-1]
    first_pv = dict(zip(island[candidates].tolist(), candidates.tolist(), strict=True))
    for row in np.flatnonzero(marked & ~has_regulator):
        text = f"slack bus {numbers[row]} has no generator in service, so it is a load bus"
        if island[row] not in balanced and island[row] in first_pv:
            balanced.add(island[row])
            slack[first_pv[island[row]]] = True
            text += f" and bus {numbers[first_pv[island[row]]]} is the slack"
        warnings.append(text)
    if not slack.any():
        raise InputError("grid.buses", "no slack bus (type 3) has a generator in service")
    return slack


def _add_slacks_beyond_dc(
    grid: Grid, converters: Ints, island: Ints, slack: Bools, warnings: list[str]
) -> None:
    """Give a slack to each area that DC links join to one that has a slack."""
    generators, bus = grid.generators, grid.bus_rows(grid.generators["bus"])
    running = ~generators["out_of_service"] & (grid.buses["type"][bus] != ISOLATED)
    links = converters[running[converters].all(axis=1)]
    tried = set(island[slack].tolist())
    while True:
        is_live = np.isin(island[bus[links]], island[slack])
        beyond = links[~is_live & is_live[:, ::-1]].tolist()
        if (end := next((g for g in beyond if island[bus[g]] not in tried), None)) is None:
            return
        tried.add(area := island[bus[end]])
        if (chosen := _balancing_unit(grid, running & (island[bus] == area), island == area)) >= 0:
            slack[bus[chosen]] = True
            warnings.append(
                f"bus {generators['bus'][chosen]} is the slack of an area that only DC links join"
            )


def _balancing_unit(grid: Grid, running: Bools, buses: Bools) -> int:
    """The area's largest generator that regulates or, as for a wind farm, a converter. Or -1."""
    generators, able = grid.generators, running & can_regulate(grid)
    is_converter = generators["dc_link"] != ""
    if not (chosen := able & ~is_converter & (generators["p_max_mw"] > 0)).any():
        surplus = (
            generators["p_mw"][running].sum() - grid.bus_total(grid.loads, "p_mw")[buses].sum()
        )
        chosen = able & is_converter & (abs(surplus) < _BALANCED * abs(generators["p_mw"]))
    return int(np.argmax(np.where(chosen, generators["p_max_mw"], -np.inf))) if chosen.any() else -1
