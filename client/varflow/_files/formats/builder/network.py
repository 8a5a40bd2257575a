"""The devices that a reader has found so far, and the parts that several formats have."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from varflow._files.formats.builder.devices import (
    Branch,
    Bus,
    BusbarSection,
    DcLink,
    Generator,
    Load,
    Shunt,
)
from varflow._files.formats.fields import Warnings
from varflow._files.formats.rows import Row
from varflow_model.devices import PQ, PV
from varflow_model.errors import InputError
from varflow_model.topology import find_islands

LEAST_WINDING_IMPEDANCE = 1e-6j
"""In place of none, for a leg of a three-winding transformer's star."""

Node = TypeVar("Node", bound=Hashable)


class Builder(Warnings):
    """Powers are in MW and MVAr, and impedances in p.u. of `base_mva`.

    Attributes:
        switches: The pairs of buses that closed switches join.
        options: The study keys that the file sets.
    """

    def __init__(self, base_mva: float) -> None:
        super().__init__()
        self.base_mva = base_mva
        self.buses: dict[int, Bus] = {}
        self.generators: list[Generator] = []
        self.loads: list[Load] = []
        self.shunts: list[Shunt] = []
        self.branches: list[Branch] = []
        self.dc_links: list[DcLink] = []
        self.busbar_sections: list[BusbarSection] = []
        self.switches: list[tuple[int, int]] = []
        self.options: dict[str, Any] = {}
        self.last_bus = 0
        self._links = Counter[str]()

    def add_bus(self, bus: Bus, row: Row | None = None) -> int:
        if bus.number in self.buses:
            raise InputError(row.place() if row else "", f"bus {bus.number} is listed twice")
        self.buses[bus.number], self.last_bus = bus, max(self.last_bus, bus.number)
        return bus.number

    def known_bus(self, number: int, row: Row, name: str) -> int:
        """The bus that a field of a row names."""
        if number not in self.buses:
            raise row.error(f"{name} names bus {row.text(name)}, which is not in the grid", name)
        return number

    def add_bus_like(self, like: int, **changes: Any) -> int:
        blank: dict[str, Any] = {"number": self.last_bus + 1, "type": PQ, "id": ""}
        return self.add_bus(replace(self.buses[like], **blank | changes))

    def add_inner_bus(self, like: int, name: str, **changes: Any) -> int:
        """A point within some equipment, which has no voltage limits."""
        limits = {"vm_min_pu": -math.inf, "vm_max_pu": math.inf}
        limits |= {"emergency_vm_min_pu": 0.0, "emergency_vm_max_pu": 0.0}
        return self.add_bus_like(like, name=name, internal=True, **limits, **changes)

    def add_star(self, first_bus: int, transformer: str, **changes: Any) -> int:
        """The star point of a three-winding transformer, at the first winding's base voltage."""
        star = self.add_inner_bus(first_bus, f"star of {transformer}", **changes)
        text = "each three-winding transformer has a new bus at its star point"
        self.note(text, f"{star} for {transformer}")
        return star

    def open_end(self, branch: Branch, end: str) -> None:
        """Open at one end, a branch still draws its charging current from the other."""
        bus = getattr(branch, end)
        setattr(branch, end, new := self.add_inner_bus(bus, f"open end at {bus}"))
        self.note("a branch that is open at one end leads to a new bus", f"{new} at {bus}")

    def add_injection(self, bus: int, mw: float, mvar: float, **more: Any) -> Generator:
        """As a generator, so that scaling the loads leaves it alone."""
        self.generators.append(Generator(bus, mw, mvar, mvar, mvar, mw, mw, **more))
        return self.generators[-1]

    def mark_pv_buses(self, generators: Iterable[Generator]) -> None:
        """Make PV buses of the load buses at which these generators regulate."""
        for generator in generators:
            bus = self.buses[generator.bus]
            if bus.type == PQ and not (generator.fixed_q or generator.out_of_service):
                bus.type = PV

    def base_ohms(self, bus: int) -> float:
        return self.buses[bus].base_kv ** 2 / self.base_mva

    def current_pu(self, bus: int, amperes: float) -> float:
        return math.sqrt(3) * self.buses[bus].base_kv * amperes / 1000 / self.base_mva

    def new_link(self, own_id: str, *buses: int) -> str:
        """An id for a DC link, which no other has."""
        name = own_id or "-".join(map(str, buses))
        self._links[name] += 1
        return name if self._links[name] == 1 else f"{name}#{self._links[name]}"

    def islands(self) -> dict[int, int]:
        """For each bus, the first of those that branches and switches connect it to."""
        closed = [(b.from_bus, b.to_bus) for b in self.branches if not b.out_of_service]
        return connected_parts(list(self.buses), closed + self.switches)


def connected_parts(nodes: Sequence[Node], links: Sequence[tuple[Node, Node]]) -> dict[Node, Node]:
    """For each node, the first of those that the links connect it to."""
    index = {node: i for i, node in enumerate(nodes)}
    ends = np.array([(index[a], index[b]) for a, b in links], np.int64).reshape(-1, 2)
    labels = find_islands(len(nodes), *ends.T).tolist() if links else range(len(nodes))
    first: dict[int, Node] = {}
    return {node: first.setdefault(label, node) for node, label in zip(nodes, labels, strict=True)}


@contextmanager
def reading(row: Row, what: str) -> Iterator[None]:
    """Place at a row the errors of a record of the model that is made from it."""
    try:
        yield
    except InputError as error:
        field, problem = error.faults[0]
        if not field.isidentifier():  # A place in the file, not a field of the record.
            raise
        raise row.error(f"its {what} cannot be used: {field} {problem}") from None
