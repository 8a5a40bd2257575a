"""An IIDM network's buses, and the bus at which each terminal stands."""

from collections import defaultdict
from collections.abc import Iterator

from varflow._files.formats.builder.devices import Bus, BusbarSection, Load
from varflow._files.formats.builder.network import Builder, connected_parts
from varflow._files.formats.iidm.tree import Element
from varflow_model.errors import InputError

BOUNDARY_LINES = "danglingLine", "boundaryLine"
_CONTAINERS = "network", "substation", "voltageLevel", "nodeBreakerTopology"
_LINKS = "switch", "internalConnection"
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3"}

_Point = int | str
"""A node of a node-breaker voltage level, or a bus of a bus-breaker one."""


class Connectivity:
    """Making one adds a bus for each set of points that closed switches join.

    Buses count from 1, in the order of their voltage levels and then of their first points.
    """

    def __init__(self, network: Builder, root: Element) -> None:
        if root.tag != "network":
            raise InputError("", f"is not an IIDM network: its first element is {root.tag[:40]!r}")
        self._network, self._elements = network, list(_equipment(root))
        self._by_id = {e.id: e for e in self._elements if e.tag not in (*_CONTAINERS, "extension")}
        self._extensions = {
            (wrapper.id, each.tag): each
            for wrapper in self.find("extension")
            for each in wrapper.children
        }
        self._buses: dict[tuple[str, _Point], int] = {}
        self.fictitious_loads: list[Load] = []
        used = defaultdict(set)
        for element in self._elements:
            for side in ("", *_SIDES.values()) if element.tag not in _LINKS else ():
                if f"node{side}" in element:
                    used[self._level_of(element, side)].add(element.integer(f"node{side}"))
        areas = self._areas()
        for level in self.find("voltageLevel"):
            self._add_level(level, used[level.id], areas.get(level.id, (0, "")))

    def find(self, *tags: str) -> list[Element]:
        """In the file's order."""
        return [element for element in self._elements if element.tag in tags]

    def named(self, row: Element, name: str, *tags: str) -> Element:
        """The equipment whose id is in an attribute."""
        found = self._by_id.get(row.text(name))
        if not found or (tags and found.tag not in tags):
            raise row.error(f"{name} names {row.text(name)[:80]!r}, which is not in the grid")
        return found

    def extension(self, element: Element, tag: str) -> Element | None:
        return self._extensions.get((element.id, tag))

    def extensions(self, tag: str) -> dict[str, Element]:
        """By the id of what they extend."""
        return {own: each for (own, kind), each in self._extensions.items() if kind == tag}

    def terminal(self, element: Element, side: str = "") -> tuple[int, bool]:
        """Its bus, and whether it is connected to that."""
        name = element.first_given(*(word + side for word in ("bus", "node", "connectableBus")))
        point = element.integer(name) if name.startswith("node") else element.text(name)
        if (bus := self._buses.get((self._level_of(element, side), point))) is None:
            raise element.error(f"its {name} is not one of those of its voltage level")
        return bus, not name.startswith("connectable")

    def referred(self, reference: Element) -> tuple[int, bool]:
        """As `terminal`, for the one that an element refers to."""
        element, side = self.named(reference, "id"), _SIDES.get(reference.text("side"), "")
        if element.tag == "tieLine" and (halves := self.halves(element)):
            return self.terminal(halves[side == "2"])
        return self.terminal(element, (side or "1") if "voltageLevelId1" in element else "")

    def halves(self, tie: Element) -> list[Element]:
        """A tie line's boundary lines. Before version 1.10 it has none."""
        names = [tie.first_given(f"boundaryLineId{side}", f"danglingLineId{side}") for side in "12"]
        return [self.named(tie, name, *BOUNDARY_LINES) for name in names if "r_1" not in tie]

    def _level_of(self, element: Element, side: str) -> str:
        level: Element | None = element
        while level and level.tag != "voltageLevel":
            level = level.parent
        return element.text(f"voltageLevelId{side}", level.id if level else "")

    def _areas(self) -> dict[str, tuple[int, str]]:
        """By voltage level. A control area goes before an area of any other type."""
        numbered = list(enumerate(self.find("area"), 1))
        return {
            level.id: (number, area.text("name", area.id))
            for number, area in sorted(
                numbered, key=lambda p: p[1].text("areaType") == "ControlArea"
            )
            for level in area.all("voltageLevelRef")
        }

    def _add_level(self, level: Element, used: set[int], area: tuple[int, str]) -> None:
        if not (topology := level.one("busBreakerTopology", "nodeBreakerTopology")):
            raise level.error("has no topology")
        by_node, network = topology.tag == "nodeBreakerTopology", self._network
        points = _nodes(level, topology, used) if by_node else _configured_buses(topology)
        ends = _ends(topology, by_node)
        if unknown := [
            point for pair in ends for point in pair if point not in points and not by_node
        ]:
            raise level.error(f"one of its switches names {unknown[0]!r}, which is not its bus")
        everywhere = [*points, *(point for pair in ends for point in pair)]
        first = connected_parts(sorted(set(everywhere)) if by_node else list(points), ends)
        numbers: dict[_Point, int] = {}
        for part in dict.fromkeys(part for point, part in first.items() if point in points):
            numbers[part] = network.add_bus(self._new_bus(level, area))
        for point, part in first.items():
            if part in numbers:
                self._buses[level.id, point] = numbers[part]
        self._describe(level, topology, points)

    def _new_bus(self, level: Element, area: tuple[int, str]) -> Bus:
        kv = level.positive("nominalV")
        bus = Bus(self._network.last_bus + 1, kv, area=area[0], area_name=area[1])
        bus.vm_min_pu = level.limit("lowVoltageLimit", bus.vm_min_pu * kv) / kv
        bus.vm_max_pu = level.limit("highVoltageLimit", bus.vm_max_pu * kv) / kv
        if (station := level.parent) and station.tag == "substation":
            bus.substation, bus.country = station.text("name", station.id), station.text("country")
        return bus

    def _describe(self, level: Element, topology: Element, points: dict[_Point, str]) -> None:
        """Give the buses their ids, their names, their stored voltages and what they draw."""
        network = self._network
        for element in topology.all("busbarSection", "bus", "inj"):
            node = element.text("node", element.text("nodes").split(",")[0])
            point = (
                int(node) if node.isascii() and node.isdecimal() and len(node) < 10 else element.id
            )
            if not (bus := network.buses.get(self._buses.get((level.id, point), 0))):
                continue
            if element.id and not bus.id:
                bus.id, bus.name = element.id, element.text("name", element.id)
            if "v" in element:
                bus.vm_pu = element.number("v") / bus.base_kv
                bus.va_deg = element.number("angle", 0.0)
            if element.tag == "busbarSection":
                network.busbar_sections.append(BusbarSection(bus.number, id=element.id))
            if drawn := element.complex("fictitiousP0", "fictitiousQ0"):
                own = f"{element.id or points.get(point)} fictitious"
                self.fictitious_loads.append(Load(bus.number, drawn.real, drawn.imag, id=own))
        for point, own in points.items():
            if not (bus := network.buses[self._buses[level.id, point]]).id:
                bus.id = bus.name = own


def _equipment(element: Element) -> Iterator[Element]:
    for child in element.children:
        yield child
        if child.tag in _CONTAINERS:
            yield from _equipment(child)


def _configured_buses(topology: Element) -> dict[_Point, str]:
    return {bus.id: bus.id for bus in topology.all("bus")}


def _nodes(level: Element, topology: Element, used: set[int]) -> dict[_Point, str]:
    """With the id of a bus that has no busbar section, and of which each is the first node."""
    linked = {link.integer(f"node{side}") for link in topology.all(*_LINKS) for side in "12"}
    return {node: f"{level.id}/{node}" for node in sorted(used | linked)}


def _ends(topology: Element, by_node: bool) -> list[tuple[_Point, _Point]]:
    closed = [link for link in topology.all(*_LINKS) if not link.flag("open")]
    if by_node:
        return [(link.integer("node1"), link.integer("node2")) for link in closed]
    return [(link.text("bus1"), link.text("bus2")) for link in closed]
