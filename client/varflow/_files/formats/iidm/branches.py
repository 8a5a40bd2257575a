"""An IIDM network's lines and transformers."""

from varflow._files.formats.builder.devices import Branch, Circuit
from varflow._files.formats.builder.network import LEAST_WINDING_IMPEDANCE, Builder, reading
from varflow._files.formats.iidm.limits import add_limits
from varflow._files.formats.iidm.regulation import add_regulator
from varflow._files.formats.iidm.topology import BOUNDARY_LINES, Connectivity
from varflow._files.formats.iidm.tree import Element
from varflow_model.devices import ISOLATED, PQ

_Terminal = tuple[int, bool]
_Section = tuple[complex, complex, complex]
"""A pi section, in ohms and siemens: its impedance, and its admittance at each end."""


class BranchReader:
    """Making one adds them to the network.

    Attributes:
        beyond: By the id of each boundary line that is not half of a tie line: the bus at its far
            end or, if it is disconnected, at its near end.
    """

    def __init__(self, network: Builder, topology: Connectivity) -> None:
        self._network, self._topology = network, topology
        self.beyond: dict[str, int] = {}
        for element in topology.find("line", "twoWindingsTransformer"):
            (self._line if element.tag == "line" else self._two_windings)(element)
        for element in topology.find("tieLine"):
            self._tie(element)
        paired = {half.id for tie in topology.find("tieLine") for half in topology.halves(tie)}
        for element in topology.find(*BOUNDARY_LINES):
            if element.id not in paired:
                self._boundary_line(element)
        open_legs = [
            leg for each in topology.find("threeWindingsTransformer") for leg in self._star(each)
        ]
        for leg in open_legs:
            leg.out_of_service = False
            network.open_end(leg, "from_bus")

    def _add(self, element: Element, start: _Terminal, end: _Terminal, circuit: Circuit) -> Branch:
        branch = Branch(start[0], end[0], circuit, id=element.id, name=element.text("name"))
        branch.out_of_service = not (start[1] or end[1])
        if start[1] != end[1]:
            self._network.open_end(branch, "to_bus" if start[1] else "from_bus")
        self._network.branches.append(branch)
        return branch

    def _ends(self, element: Element) -> tuple[_Terminal, _Terminal]:
        return self._topology.terminal(element, "1"), self._topology.terminal(element, "2")

    def _line(self, line: Element) -> None:
        start, end = self._ends(line)
        circuit = self._in_per_unit(_section(line), start[0], end[0])
        add_limits(self._network, self._add(line, start, end, circuit), (line, "1"), (line, "2"))

    def _tie(self, tie: Element) -> None:
        """Its halves become one pi section, by the elimination of the point where they meet."""
        if halves := self._topology.halves(tie):
            (start, end), ends = map(self._topology.terminal, halves), [(h, "") for h in halves]
            (z1, y1), (z2, y2) = ((h.complex("r", "x"), h.complex("g", "b")) for h in halves)
            middle = 0j
        else:
            (start, end), ends = self._ends(tie), [(tie, "1"), (tie, "2")]
            (z1, y1, inner1), (z2, inner2, y2) = _section(tie, "_1"), _section(tie, "_2")
            middle = inner1 + inner2
        if z := z1 + z2 + z1 * z2 * middle:
            y1, y2 = y1 + z2 * middle / z, y2 + z1 * middle / z
        circuit = self._in_per_unit((z, y1, y2), start[0], end[0])
        add_limits(self._network, self._add(tie, start, end, circuit), *ends)

    def _boundary_line(self, line: Element) -> None:
        near, is_connected = self._topology.terminal(line)
        self.beyond[line.id] = near
        if is_connected:
            self.beyond[line.id] = far = self._network.add_inner_bus(near, f"boundary of {line.id}")
            section = line.complex("r", "x"), line.complex("g", "b"), 0j
            branch = self._add(
                line, (near, True), (far, True), self._in_per_unit(section, near, far)
            )
            add_limits(self._network, branch, (line, ""))

    def _in_per_unit(self, section: _Section, start: int, end: int) -> Circuit:
        """If the ends' base voltages differ, admittances to ground make up for that."""
        network, (ohms, from_siemens, to_siemens) = self._network, section
        from_base, to_base = network.base_ohms(start), network.base_ohms(end)
        mutual_base = from_base if from_base == to_base else (from_base * to_base) ** 0.5
        series = 1 / ohms if ohms else 0j
        return Circuit(
            ohms / mutual_base,
            from_siemens * from_base + series * (from_base - mutual_base),
            to_siemens * to_base + series * (to_base - mutual_base),
        )

    def _two_windings(self, element: Element) -> None:
        """Its impedance and admittance are in the units of side 2."""
        start, end = self._ends(element)
        ratio = self._rated_pu(element, "1", start[0]) / self._rated_pu(element, "2", end[0])
        ohms = self._network.base_ohms(end[0])
        rated = Circuit(
            element.complex("r", "x") / ohms, element.complex("g", "b") * ohms, 0j, ratio
        )
        branch = self._add(element, start, end, rated)
        self._apply_tap_changers(branch, element, "")
        add_limits(self._network, branch, (element, "1"), (element, "2"))

    def _star(self, element: Element) -> list[Branch]:
        """Returns the legs that are open, and yet draw magnetising current from the star point."""
        network, terminals = self._network, [self._topology.terminal(element, n) for n in "123"]
        is_live = any(is_connected for _, is_connected in terminals)
        star = network.add_star(terminals[0][0], element.id, type=PQ if is_live else ISOLATED)
        ohms = element.positive(element.first_given("ratedU0", "ratedU1")) ** 2 / network.base_mva
        for side, (bus, is_connected) in zip("123", terminals, strict=True):
            impedance = element.complex(f"r{side}", f"x{side}") / ohms or LEAST_WINDING_IMPEDANCE
            magnetising = element.complex(f"g{side}", f"b{side}") * ohms
            rated = Circuit(impedance, magnetising, 0j, self._rated_pu(element, side, bus))
            leg = self._add(element, (bus, is_connected), (star, is_connected), rated)
            leg.id, leg.transformer_id = f"{element.id} winding {side}", element.id
            self._apply_tap_changers(leg, element, side)
            add_limits(network, leg, (element, side))
        legs = network.branches[-3:] if is_live else []
        return [leg for leg in legs if leg.out_of_service and leg.circuit.from_shunt]

    def _rated_pu(self, element: Element, side: str, bus: int) -> float:
        return element.positive(f"ratedU{side}") / self._network.buses[bus].base_kv

    def _apply_tap_changers(self, branch: Branch, element: Element, side: str) -> None:
        """A ratio between positions is written as the winding's rated voltage."""
        if shifter := element.one(f"phaseTapChanger{side}"):
            branch.circuit = _at_step(branch.circuit, _present_step(shifter))
        untapped, rated = branch.circuit, f"ratedU{side or 1}"
        if changer := element.one(f"ratioTapChanger{side}"):
            branch.circuit = _at_step(untapped, _present_step(changer))
        branch.origin = element.origin(rated, element.number(rated) / branch.circuit.ratio)
        if not changer:
            return
        branch.origin = branch.origin._replace(position=changer.cell("tapPosition"))
        numbers = changer.integer("lowTapPosition", 0), changer.integer("tapPosition")
        with reading(element, "tap changer"):
            branch.tap_among([_at_step(untapped, step) for step in changer.all("step")], *numbers)
        branch.off_load = not changer.flag("loadTapChangingCapabilities")
        add_regulator(self._network, self._topology, changer, branch)


def _section(line: Element, suffix: str = "") -> _Section:
    shunts = [line.complex(f"g{side}{suffix}", f"b{side}{suffix}") for side in "12"]
    return line.complex(f"r{suffix}", f"x{suffix}"), shunts[0], shunts[1]


def _present_step(changer: Element) -> Element:
    steps, position = changer.all("step"), changer.integer("tapPosition")
    if not 0 <= (index := position - changer.integer("lowTapPosition", 0)) < len(steps):
        raise changer.error(f"has no step for its position, {position}")
    return steps[index]


def _at_step(circuit: Circuit, step: Element) -> Circuit:
    """A step has a gain, rho, which is the inverse of a turns ratio, and changes in percent."""

    def changed(value: complex, real: str, imaginary: str) -> complex:
        percent = step.complex(real, imaginary)
        return complex(value.real * (1 + percent.real / 100), value.imag * (1 + percent.imag / 100))

    return Circuit(
        changed(circuit.impedance, "r", "x"),
        changed(circuit.from_shunt, "g", "b"),
        circuit.to_shunt,
        circuit.ratio / step.positive("rho", 1.0),
        circuit.shift_deg - step.number("alpha", 0.0),
    )
