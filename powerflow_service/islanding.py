"""What stays energised after an outage, and which bus is then the slack of each part."""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from powerflow_service.kernel.data import CONVERTER, LEVEL, MEMBER, SLACK, Network
from powerflow_service.splitting import Part, Splitter
from varflow_model.arrays import Bools, Ints
from varflow_model.resolved import ResolvedStudy
from varflow_model.trips import Trip

_DEAD = -1


@dataclass
class Area:
    """One part of an island of the base case."""

    island: int
    ranges: Part
    slack: int = _DEAD
    is_main: bool = False
    """It is the largest part of its island that stays energised."""

    @property
    def is_dead(self) -> bool:
        return self.slack == _DEAD

    @property
    def size(self) -> int:
        return sum(end - begin for begin, end in self.ranges)

    def has(self, place: int) -> bool:
        return any(begin <= place < end for begin, end in self.ranges)


@dataclass
class Aftermath:
    """`areas` are those of each island that splits, or that loses its slack's last regulator."""

    tripped: set[int]
    """Generators. A line-commutated converter is among them once its link stops."""
    areas: list[Area] = field(default_factory=list)
    stopped: set[int] = field(default_factory=set)
    """Converters that stay connected, but carry no real power."""
    uncoupled: list[int] = field(default_factory=list)
    """The couplings that no longer act."""


class _Ordered(NamedTuple):
    """Some items in the order of their nodes' places in the tree."""

    places: list[int]
    items: Ints

    @classmethod
    def of(cls, items: Ints, places: Ints) -> "_Ordered":
        order = np.argsort(places, stable=True)
        return cls(places[order].tolist(), items[order])

    def within(self, ranges: Part) -> Ints:
        parts = (
            self.items[bisect_left(self.places, begin) : bisect_left(self.places, end)]
            for begin, end in ranges
        )
        return np.concatenate(list(parts))


class Islanding:
    """A part runs on if it has a slack, is its island's largest, or is joined by a DC link."""

    def __init__(self, resolved: ResolvedStudy, network: Network) -> None:
        self._resolved, self._network, branches = resolved, network, network.branches
        most = max(len(outage.trip.branches) for outage in resolved.outages)
        self.splitter = Splitter(len(network.nodes), branches["from_bus"], branches["to_bus"], most)
        is_bus, topology = network.nodes["kind"] != LEVEL, resolved.topology
        self.node = np.full(len(resolved.grid.buses), -1)
        """By bus of the grid. `branch` is the same for branches."""
        self.node[network.buses["row"][is_bus]] = np.flatnonzero(is_bus)
        self.branch = np.full(len(resolved.grid.branches), -1)
        self.branch[branches["row"]] = np.arange(len(branches))
        self._place, self._node_of = self.splitter.place, network.generators["bus"]
        live, slacks = np.flatnonzero(topology.live_generator), self.node[topology.slack]
        self._generators = _Ordered.of(live, self._place[self._node_of[live]])
        self._slacks = _Ordered.of(slacks, self._place[slacks])
        self.units: dict[int, list[int]] = {}
        """By node: its generators."""
        for row in live.tolist():
            self.units.setdefault(int(self._node_of[row]), []).append(row)

        self._is_converter = resolved.grid.generators["dc_link"] != ""
        self._links = topology.converters[topology.live_generator[topology.converters].all(axis=1)]
        couplings = network.couplings
        self._spanning = np.flatnonzero(np.isin(couplings["kind"], (MEMBER, CONVERTER)))
        own = couplings[self._spanning]
        far = np.where(
            own["kind"] == MEMBER, self.node[network.buses["row"][own["other"]]], own["other"]
        )
        self._spans = self._place[np.array([own["bus"], far], np.int64)]

    def after(self, trip: Trip) -> Aftermath:
        found, splitter = Aftermath(set(trip.generators)), self.splitter
        parts = splitter.parts(self.branch[list(trip.branches)].tolist()) if trip.branches else {}
        faulted = self.node[list(trip.buses)].tolist() if trip.buses else []
        if not (parts or faulted or trip.generators):
            return found
        while True:  # Stopping a DC link can take the slack from the area beyond it.
            nodes = [int(self._node_of[row]) for row in found.tripped]
            lost = [n for n in nodes if self._is_slack(n) and not self._can_balance(n, found)]
            for island in splitter.island[lost + faulted].tolist():
                parts.setdefault(island, [[splitter.islands[island]]])
            found.areas = [Area(island, part) for island in parts for part in parts[island]]
            self._choose_slacks(found, {int(self._place[node]) for node in faulted})
            if not self._stop_links(found):
                return found

    def generators_in(self, area: Area) -> Ints:
        return self._generators.within(area.ranges)

    def regulates(self, node: int, tripped: set[int]) -> bool:
        regulating = self._resolved.regulation.regulating
        return any(regulating[row] and row not in tripped for row in self.units.get(node, ()))

    def _is_slack(self, node: int) -> bool:
        return bool(self._network.nodes["kind"][node] == SLACK)

    def _can_balance(self, node: int, found: Aftermath) -> bool:
        """A regulator that is parted from the bus that it holds keeps its Q, and so holds none."""
        is_parted = int(self._network.nodes["coupling"][node]) in found.uncoupled and bool(
            self._resolved.regulation.in_group[self._network.buses["row"][node]]
        )
        return self.regulates(node, found.tripped) and not is_parted

    def _choose_slacks(self, found: Aftermath, faulted: set[int]) -> None:
        found.uncoupled = self._parted(found.areas)
        sound = [area for area in found.areas if area.ranges[0][0] not in faulted or area.size > 1]
        for area in sound:
            working = (n for n in self._slacks.within(area.ranges) if self._can_balance(n, found))
            area.slack = int(next(working, _DEAD))
        sound.sort(key=lambda area: (-area.size, area.is_dead))
        islands: set[int] = set()
        for area in sound:
            if area.island not in islands:
                area.slack = self._backup(area, found) if area.is_dead else area.slack
                area.is_main = not area.is_dead
                islands |= {area.island} if area.is_main else set()
        while fed := [a for a in self._joined_by_dc(found) if a in sound and self._feed(a, found)]:
            sound = [area for area in sound if area not in fed]
        if dead := [area for area in found.areas if area.is_dead]:
            is_dead = np.any([self._within(self._spans[0], area) for area in dead], axis=0)
            found.uncoupled = sorted({*found.uncoupled, *self._spanning[is_dead].tolist()})

    def _parted(self, areas: list[Area]) -> list[int]:
        if not len(self._spanning):
            return []
        inside = [self._within(self._spans, area) for area in areas]
        parted = np.any([ends[0] != ends[1] for ends in inside], axis=0) if inside else []
        return list(self._spanning[np.flatnonzero(parted)].tolist())

    @staticmethod
    def _within(places: Ints, area: Area) -> Bools:
        inside = [(begin <= places) & (places < end) for begin, end in area.ranges]
        return np.asarray(np.any(inside, axis=0))

    def _backup(self, area: Area, found: Aftermath, least_mw: float = -np.inf) -> int:
        """The bus with the greatest capacity, and then output, that can be the area's slack."""
        rows, table = self.generators_in(area), self._resolved.grid.generators
        rows = rows[~np.isin(rows, list(found.tripped)) & ~self._is_converter[rows]]
        nodes, own = np.unique(self._node_of[rows], return_inverse=True)
        capacity, output = (np.bincount(own, table[key][rows]) for key in ("p_max_mw", "p_mw"))
        order = np.lexsort((self._network.buses["row"][nodes], -output, -capacity))
        able = (n for n in nodes[order[capacity[order] > least_mw]] if self._can_balance(n, found))
        return int(next(able, _DEAD))

    def _feed(self, area: Area, found: Aftermath) -> bool:
        area.slack = self._backup(area, found, least_mw=0.0)
        return not area.is_dead

    def _joined_by_dc(self, found: Aftermath) -> Iterable[Area]:
        """The dead areas that a link with a set power joins to one that is energised."""
        mw = self._resolved.grid.generators["p_mw"]
        for near, far in self._ends(found):
            if (
                mw[near]
                and (area := self._dead_area(near, found))
                and not self._dead_area(far, found)
            ):
                yield area

    def _stop_links(self, found: Aftermath) -> bool:
        """Returns whether that trips any further generator."""
        count, table = len(found.tripped), self._resolved.grid.generators
        found.stopped.clear()
        for near, far in list(self._ends(found)):
            if self._dead_area(far, found) and not self._dead_area(near, found):
                node = int(self._node_of[near])
                is_only_slack = self._is_slack(node) and not self.regulates(node, {near})
                ceases = table["line_commutated"][near] or is_only_slack
                (found.tripped if ceases else found.stopped).add(near)
        return len(found.tripped) > count

    def _ends(self, found: Aftermath) -> Iterable[tuple[int, int]]:
        """The converters of each link that has not tripped, in both orders."""
        for one, other in self._links.tolist():
            if one not in found.tripped and other not in found.tripped:
                yield from ((one, other), (other, one))

    def _dead_area(self, generator: int, found: Aftermath) -> Area | None:
        place = int(self._place[self._node_of[generator]])
        return next((area for area in found.areas if area.is_dead and area.has(place)), None)
