"""What each outage does to the network, as the kernel's actions. It is made once for each study."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from powerflow_service.islanding import Aftermath, Islanding
from powerflow_service.kernel import outages as kernel
from powerflow_service.kernel.data import CONVERTER, LEVEL, LOAD, PQ, PV, Network, Records, Start
from powerflow_service.kernel.outages import OutageTable
from powerflow_service.network import by_node
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.resolved import ResolvedStudy
from varflow_model.trips import Trip


class Action(NamedTuple):
    """A row of `kernel.outages.ACTION`, which says what the fields mean for each kind."""

    kind: int
    target: int
    other: int = -1
    value: complex = 0j
    share: complex = 0j
    current: complex = 0j
    impedance: complex = 0j


@dataclass(frozen=True, eq=False)
class OutagePlan:
    outages: OutageTable
    lost_load_mw: Floats
    lost_generators: Ints
    """Those that trip, or are cut off from the greater part of the grid, and by which outage."""
    lost_by: Ints
    severity: Floats
    """Roughly how hard each outage is to solve. It is infinite if a generator trips or stops."""
    blackout: Bools
    """By outage: no bus stays energised."""

    def actions(self, outage: int, kind: int) -> Records:
        own = self.outages.actions[self.outages.first[outage] : self.outages.first[outage + 1]]
        return own[own["kind"] == kind]


def plan_outages(resolved: ResolvedStudy, network: Network, start: Start) -> OutagePlan:
    assert resolved.study.security is not None
    planner, actions, first = _ActionMaker(resolved, network), list[Action](), [0]
    lost_load, lost_generators, blackout = [], [], []
    for outage in resolved.outages:
        after = planner.islanding.after(outage.trip)
        actions += planner.actions(outage.trip, after)
        first.append(len(actions))
        lost_load.append(planner.lost_load_mw(outage.trip, after))
        lost_generators.append(planner.lost_generators(after))
        blackout.append(sum(area.size for area in after.areas if area.is_dead) == planner.buses)
    splitter = planner.islanding.splitter
    table = OutageTable(
        np.array(actions, kernel.ACTION),
        np.array(first, np.int64),
        splitter.tree,
        splitter.place,
        rated=np.flatnonzero(np.isfinite(network.branches["emergency_rating"])),
        q_limits=resolved.study.security.q_limits,
        regulators=np.flatnonzero(network.nodes["kind"] == PV),
    )
    return OutagePlan(
        table,
        np.array(lost_load, np.float64),
        np.array([row for rows in lost_generators for row in rows], np.int64),
        np.repeat(np.arange(len(lost_generators)), list(map(len, lost_generators))),
        _interrupted_power(resolved, network, start, table),
        np.array(blackout, np.bool_),
    )


class _ActionMaker:
    def __init__(self, resolved: ResolvedStudy, network: Network) -> None:
        self._resolved, self._network, self._grid = resolved, network, resolved.grid
        self.islanding = Islanding(resolved, network)
        self.buses = np.count_nonzero(network.nodes["kind"] != LEVEL)
        self._node, splitter = self.islanding.node, self.islanding.splitter
        self._load_mw = by_node(network, resolved.injections.load_mva.real)[splitter.tree]
        self._load_bus, self._shunt_bus = (
            self._grid.bus_rows(table["bus"]) for table in (self._grid.loads, self._grid.shunts)
        )
        self._loads_at = np.bincount(self._load_bus, ~self._grid.loads["out_of_service"])
        own = np.flatnonzero(network.couplings["kind"] == LOAD)
        self._load_couplings = {int(network.couplings["bus"][c]): int(c) for c in own}
        self._shunt_columns = dict(network.shunt_controls[["target", "column"]].tolist())
        self._distributed = {
            int(splitter.island[node]): n for n, node in enumerate(network.islands["slack"])
        }

    def actions(self, trip: Trip, after: Aftermath) -> Iterator[Action]:
        """In the order in which they must be applied."""
        for row in trip.branches:
            yield Action(kernel.OPEN, self.islanding.branch[row])
        if after.tripped or after.stopped:
            yield from self._generators(after)
        if trip.loads:
            yield from self._loads(trip)
        if trip.shunts or trip.shunt_controls:
            yield from self._shunts(trip)
        for coupling in *after.uncoupled, *self._emulating(trip):
            yield Action(kernel.UNCOUPLE, coupling)
        for area in after.areas:
            if not area.is_dead:
                island = self._distributed.get(area.island, -1) if area.is_main else -1
                yield Action(kernel.BALANCE, area.slack, island)
            for begin, end in () if area.is_main else area.ranges:
                yield Action(kernel.DROP if area.is_dead else kernel.PART, begin, end)

    def lost_load_mw(self, trip: Trip, after: Aftermath) -> float:
        dead = [area for area in after.areas if area.is_dead]
        lost = sum(self._load_mw[begin:end].sum() for area in dead for begin, end in area.ranges)
        for row in trip.loads:
            place = self.islanding.splitter.place[self._node[self._load_bus[row]]]
            if not any(area.has(place) for area in dead):
                lost += self._grid.loads["p_mw"][row] * self._resolved.study.load_scale
        return float(lost)

    def lost_generators(self, after: Aftermath) -> list[int]:
        """If the largest part needs a new slack, what runs on around the old one is lost to it."""
        kinds, lost = self._network.nodes["kind"], set(after.tripped)
        replaced = {a.island for a in after.areas if a.is_main and kinds[a.slack] == PV}
        for area in after.areas:
            if area.is_dead or (area.island in replaced and not area.is_main):
                lost.update(self.islanding.generators_in(area).tolist())
        return [row for row in sorted(lost) if not self._grid.generators["dc_link"][row]]

    def _generators(self, after: Aftermath) -> Iterator[Action]:
        network, nodes = self._network, self._network.generators["bus"]
        for row in sorted(after.tripped | after.stopped):
            yield Action(kernel.REAL_POWER, nodes[row], row)
        q_range = self._resolved.regulation.generator_q_range / network.base_mva
        for node in sorted({int(nodes[row]) for row in after.tripped}):
            units = self.islanding.units[node]
            if network.nodes["kind"][node] == PQ:
                lost = q_range[0, [row for row in units if row in after.tripped]].sum()
                yield Action(kernel.FIXED_Q, node, value=-1j * lost)
                continue
            left = complex(*q_range[:, [r for r in units if r not in after.tripped]].sum(axis=1))
            yield Action(kernel.Q_RANGE, node, value=left)
            if not self.islanding.regulates(node, after.tripped):
                yield Action(kernel.FIXED_Q, node, value=1j * left.real)

    def _loads(self, trip: Trip) -> Iterator[Action]:
        network, usual = self._network, self._resolved.injections
        for bus, rows in _by_bus(trip.loads, self._load_bus).items():
            loads, node = self._grid.loads[rows], self._node[bus]
            whole, current, impedance = (
                complex(loads[f"{part}p_mw"].sum(), loads[f"{part}q_mvar"].sum())
                * self._resolved.study.load_scale
                for part in ("", "current_", "impedance_")
            )
            constant, is_all = whole - current - impedance, len(rows) == self._loads_at[bus]
            yield Action(
                kernel.SHED,
                node,
                self._load_couplings.get(node, -1),
                constant / network.base_mva,
                _shares(constant, usual.load_mva[bus], float(is_all)),
                _shares(current, usual.current_mva[bus]),
                _shares(impedance, usual.impedance_mva[bus]),
            )

    def _shunts(self, trip: Trip) -> Iterator[Action]:
        """What a control has changed goes with the shunts that it sets, if they all trip."""
        resolved = self._resolved
        tripped = {bus: list[int]() for bus in trip.shunt_controls}
        for bus, rows in (tripped | _by_bus(trip.shunts, self._shunt_bus)).items():
            shunts, node, column = self._grid.shunts[rows], self._node[bus], -1
            mva = complex(shunts["g_mw"].sum(), shunts["b_mvar"].sum())
            if bus in resolved.switched_shunts and {*resolved.switched_shunts[bus]} <= {*rows}:
                column, mva = self._shunt_columns[node], mva - 1j * resolved.shunt_mvar[bus]
            yield Action(kernel.SHUNT, node, column, mva / self._network.base_mva)

    def _emulating(self, trip: Trip) -> list[int]:
        """The couplings of the tripped links that emulate an AC line."""
        if not trip.dc_links:
            return []
        couplings = self._network.couplings
        own = (couplings["kind"] == CONVERTER) & np.isin(couplings["row"], trip.dc_links)
        return list(np.flatnonzero(own).tolist())


def _by_bus(rows: tuple[int, ...], bus: Ints) -> dict[int, list[int]]:
    found = defaultdict(list)
    for row in rows:
        found[int(bus[row])].append(row)
    return found


def _shares(part: complex, whole: complex, of_nothing: float = 0.0) -> complex:
    """Of the real power and, as imaginary part, of the reactive."""
    pairs = (part.real, whole.real), (part.imag, whole.imag)
    return complex(*(own / total if total else of_nothing for own, total in pairs))


def _interrupted_power(
    resolved: ResolvedStudy, network: Network, start: Start, table: OutageTable
) -> Floats:
    """Times the root of the impedance, since the same power upsets a weak grid more."""
    branches, actions = network.branches, table.actions
    inverse_ratio = resolved.branch_model(branches["row"]).inverse_ratio
    drop = start.voltage[branches["from_bus"]] * inverse_ratio - start.voltage[branches["to_bus"]]
    by_action: Any = np.where(actions["kind"] == kernel.REAL_POWER, np.inf, 0.0)
    opens = actions["kind"] == kernel.OPEN
    by_action[opens] = (abs(drop) * abs(branches["series"]) ** 0.5)[actions["target"][opens]]
    outage = np.repeat(np.arange(len(table.first) - 1), np.diff(table.first))
    return np.asarray(np.bincount(outage, by_action, len(table.first) - 1), np.float64)
