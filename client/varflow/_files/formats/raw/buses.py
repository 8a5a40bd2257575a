"""A RAW file's buses, and the parts into which open switches in their substations split them."""

from collections import defaultdict

from varflow._files.formats.builder.devices import Bus
from varflow._files.formats.builder.network import Builder, connected_parts
from varflow._files.formats.raw.text import Tables
from varflow._files.formats.rows import Row
from varflow_model.devices import ISOLATED, PQ, PV, SLACK

_Node = tuple[int, int]
"""Its substation and its number there."""
_Terminal = tuple[int, str, str, frozenset[int]]
"""A bus, the type of the equipment, its code, and its other buses."""


def bus_number(row: Row, name: str, default: int | None = None) -> int:
    """A minus sign only marks the metered end, or the side of a regulated bus."""
    return abs(row.integer(name, default))


class Buses:
    """Making one adds the buses to the network."""

    def __init__(self, network: Builder, tables: Tables) -> None:
        self._network = network
        self._at_terminal: dict[_Terminal, int] = {}
        self._at_node: dict[tuple[int, int], int] = {}
        self._split_from: dict[int, int] = {}
        areas = {row.integer("iarea"): row.text("arname") for row in tables["area"]}
        zones = {row.integer("izone"): row.text("zoname") for row in tables["zone"]}
        for row in tables["bus"]:
            bus = _bus(row)
            bus.area_name, bus.zone_name = areas.get(bus.area, ""), zones.get(bus.zone, "")
            network.add_bus(bus, row)
        if tables["subnode"]:
            self._split(tables)

    def at(self, row: Row, name: str, kind: str = "", code: str = "", *others: str) -> int:
        """The bus that a field names or, if that is split, the part that has this terminal."""
        number = self._network.known_bus(bus_number(row, name), row, name)
        if not self._split_from:
            return number
        far = frozenset(bus_number(row, other) for other in others)
        return self._at_terminal.get((number, kind, code, far), number)

    def regulated(self, row: Row, name: str, node: str, own: int) -> int:
        """The bus that a device at `own` regulates. 0, or an unknown bus, means its own."""
        number = bus_number(row, name, 0)
        if (found := self._at_node.get((number, row.integer(node, 0)))) is not None:
            return found
        is_own = number not in self._network.buses or number == self._split_from.get(own, own)
        return own if is_own else number

    def type_of(self, bus: int) -> int:
        """As the file gives it, for a part of a split bus too."""
        return self._network.buses[self._split_from.get(bus, bus)].type

    def give_types_to_parts(self) -> None:
        """A swing bus goes with its first machine."""
        buses, running = self._network.buses, defaultdict(list)
        for each in self._network.generators:
            if not each.out_of_service:
                running[self._split_from.get(each.bus, each.bus)].append(each.bus)
        for whole in set(self._split_from.values()):
            if (kind := buses[whole].type) in (PV, SLACK) and (parts := running[whole]):
                buses[whole].type = PQ
                for part in parts:
                    buses[part].type = PV
                buses[whole if whole in parts else parts[0]].type = kind

    def _split(self, tables: Tables) -> None:
        """The part with a bus's first node that has any equipment keeps its number."""
        network = self._network
        nodes = {_node(row, "inode"): row for row in tables["subnode"]}
        part, order = _parts(nodes, tables["subswd"]), {node: n for n, node in enumerate(nodes)}
        names = {row.integer("isub"): row.text("name") for row in tables["sub"]}
        for (substation, _), row in nodes.items():
            network.buses[self.at(row, "ibus")].substation = names.get(substation, "")

        numbers: dict[int, dict[_Node, int]] = defaultdict(dict)
        for row in sorted(tables["subterm"], key=lambda row: order[_known(row, "inode", nodes)]):
            whole, own = self.at(row, "ibus"), part[_node(row, "inode")]
            if own not in (parts := numbers[whole]):
                parts[own] = self._add_part(whole) if parts else whole
            far = frozenset(bus_number(row, name, 0) for name in ("jbus", "kbus")) - {0}
            self._at_terminal[whole, row.text("type"), row.text("eqid", "1"), far] = parts[own]
        for node, row in nodes.items():
            whole = bus_number(row, "ibus")
            self._at_node[whole, node[1]] = numbers[whole].get(part[node], whole)

    def _add_part(self, whole: int) -> int:
        is_off = self._network.buses[whole].type == ISOLATED
        new = self._network.add_bus_like(whole, type=ISOLATED if is_off else PQ)
        self._split_from[new] = whole
        self._network.note("open substation switches split a bus", f"{new} from {whole}")
        return new


def _bus(row: Row) -> Bus:
    if (kind := row.integer("ide", PQ)) not in (PQ, PV, SLACK, ISOLATED):
        raise row.error(f"the bus type is {kind}; it must be 1, 2, 3 or 4", "ide")
    bus = Bus(bus_number(row, "ibus"), row.number("baskv", 0.0), kind, name=row.text("name"))
    bus.vm_pu, bus.va_deg = row.number("vm", 1.0), row.number("va", 0.0)
    bus.area, bus.zone = row.integer("area", 1), row.integer("zone", 1)
    bus.vm_min_pu, bus.vm_max_pu = row.number("nvlo", 0.9), row.number("nvhi", 1.1)
    if 0 < (lowest := row.number("evlo", 0.0)) < bus.vm_min_pu:
        bus.emergency_vm_min_pu = lowest
    if (highest := row.number("evhi", 0.0)) > bus.vm_max_pu:
        bus.emergency_vm_max_pu = highest
    return bus


def _node(row: Row, name: str) -> _Node:
    return row.integer("isub"), row.integer(name)


def _known(row: Row, name: str, nodes: dict[_Node, Row]) -> _Node:
    if (node := _node(row, name)) not in nodes:
        raise row.error(f"names node {node[1]}, which its substation does not have", name)
    return node


def _parts(nodes: dict[_Node, Row], switches: list[Row]) -> dict[_Node, _Node]:
    ends = [
        (_known(row, "inode", nodes), _known(row, "jnode", nodes))
        for row in switches
        if row.integer("stat", 1)
    ]
    closed = [pair for pair in ends if all(nodes[node].integer("stat", 1) for node in pair)]
    return connected_parts(list(nodes), closed)
