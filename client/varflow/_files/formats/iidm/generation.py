"""An IIDM network's generators, batteries, converters and SVCs, as Open Load Flow has them act."""

import math
from typing import Any

from varflow._files.formats.builder.devices import DcLink, Generator, Shunt
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.iidm.regulation import StatedRegulation, find_regulation
from varflow._files.formats.iidm.topology import BOUNDARY_LINES, Connectivity
from varflow._files.formats.iidm.tree import Element

_USUAL_DROOP = 4.0
_PLAUSIBLE_PU, _CHECKED_ABOVE_KV = (0.8, 1.2), 20.0
"""Open Load Flow discards any other target, but for the low voltages at which units stand."""
_STATIONS = "vscConverterStation", "lccConverterStation"
_Q_TARGETS = "targetQ", "localTargetQ", "reactivePowerSetpoint", "reactivePowerSetPoint", "q0"


class GenerationReader:
    """Making one adds them to the network, whose branches must be there.

    Attributes:
        machines: The generators proper, with those at the far ends of boundary lines.
    """

    def __init__(self, network: Builder, topology: Connectivity, beyond: dict[str, int]) -> None:
        self._network, self._topology, self._island = network, topology, network.islands()
        for element in topology.find("generator", *BOUNDARY_LINES):
            if element.tag == "generator":
                self._generator(element)
            elif element.id in beyond and "generationTargetP" in element:
                self._boundary_generator(element, beyond[element.id])
        self.machines = list(network.generators)
        self._lift_unstated_limits()
        self._dc_lines()
        for element in topology.find("battery"):
            self._battery(element)
        for element in topology.find("staticVarCompensator"):
            self._compensator(element)
        network.mark_pv_buses(network.generators)

    def _add(self, element: Element, mw: float, **more: Any) -> Generator:
        bus, is_connected = self._topology.terminal(element)
        mvar = element.number(element.first_given(*_Q_TARGETS), 0.0)
        known: dict[str, Any] = {"id": element.id, "name": element.text("name")} | more
        return self._network.add_injection(bus, mw, mvar, out_of_service=not is_connected, **known)

    def _generator(self, element: Element) -> None:
        unit = self._add(element, element.number("targetP"))
        unit.p_min_mw, unit.p_max_mw = element.limit("minP", 0.0), element.limit("maxP", math.inf)
        unit.equivalent = element.property_value("CGMES.originalClass") == "EquivalentInjection"
        _take_q_limits(unit, element)
        self._regulate(unit, element)
        runs_at_no_load = element.flag("isCondenser") or element.flag("fictitious")
        if not (unit.fixed_q or unit.p_mw or runs_at_no_load) and unit.p_min_mw > 0:
            unit.fixed_q = True
            self._network.note("generators at 0 MW, below their minimum, do not regulate", unit.id)
        if share := self._topology.extension(element, "coordinatedReactiveControl"):
            unit.q_share = share.number("qPercent", 0.0)
        if control := self._topology.extension(element, "activePowerControl"):
            if not control.flag("participate", True):
                unit.slack_weight = 0.0
            elif (droop := control.number("droop", 0.0)) > 0 and unit.p_mw > 0:
                unit.slack_weight = min(unit.p_max_mw, 1e9) * _USUAL_DROOP / droop

    def _boundary_generator(self, line: Element, bus: int) -> None:
        unit = self._add(line, line.number("generationTargetP"), equivalent=True)
        unit.bus, unit.q_mvar = bus, line.number("generationTargetQ", 0.0)
        unit.p_min_mw = line.limit("generationMinP", -math.inf)
        unit.p_max_mw = line.limit("generationMaxP", math.inf)
        _take_q_limits(unit, line)
        self._regulate(unit, line)

    def _battery(self, element: Element) -> None:
        unit = self._add(element, element.number(element.first_given("targetP", "p0")))
        self._regulate(unit, element)
        if not unit.fixed_q:
            _take_q_limits(unit, element)
        if not unit.out_of_service:
            self._network.note(
                "storage has a fixed real power, at bus", f"{unit.bus} ({unit.p_mw:g} MW)"
            )

    def _lift_unstated_limits(self) -> None:
        """XIIDM made from a file with no Q limits has 0 to 0 throughout."""
        running = [unit for unit in self.machines if not unit.out_of_service]
        if not any(unit.q_min_mvar or unit.q_max_mvar for unit in running):
            for unit in running:
                unit.q_min_mvar, unit.q_max_mvar, unit.capability = -math.inf, math.inf, None
                self._network.note("every generator has Q limits of 0 to 0, read as none", unit.id)

    def _regulate(self, unit: Generator, element: Element) -> StatedRegulation:
        """It keeps its fixed Q unless it is set to hold a voltage, and can."""
        network, regulation = self._network, find_regulation(self._topology, element)
        bus, is_connected = unit.bus, True
        if regulation.terminal:
            bus, is_connected = self._topology.referred(regulation.terminal)
        base_kv, (holder, name) = network.buses[bus].base_kv, regulation.target
        if regulation.of_voltage and (regulation.is_on or holder.number(name, 0.0) > 0):
            # The set-point is kept even if it is off, since a slack holds its voltage anyway.
            unit.regulate(*regulation.target_pu(base_kv), bus)
            unit.fixed_q = True
        if not regulation.is_on or unit.out_of_service:
            return regulation
        lowest, highest = _PLAUSIBLE_PU
        if not regulation.of_voltage:
            if regulation.terminal:
                network.approximate("remote reactive power control does not act", unit.id)
        elif not is_connected or self._island[bus] != self._island[unit.bus]:
            network.note("units whose regulated terminal is cut off do not regulate", unit.id)
        elif base_kv > _CHECKED_ABOVE_KV and not lowest <= unit.vm_setpoint_pu <= highest:
            text = f"units with a target outside {lowest} to {highest} p.u. do not regulate"
            network.note(text, unit.id)
        else:
            unit.fixed_q = False
        return regulation

    def _compensator(self, element: Element) -> None:
        network, unit = self._network, self._add(element, 0.0)
        regulation, base_kv = self._regulate(unit, element), network.buses[unit.bus].base_kv
        # Its target for Q is what it draws.
        unit.q_mvar = -unit.q_mvar if regulation.is_on else 0.0
        unit.q_min_mvar = unit.q_max_mvar = unit.q_mvar
        if automaton := self._topology.extension(element, "standbyAutomaton"):
            self._standby(unit, automaton)
        if unit.fixed_q:
            return
        unit.compensator = True
        unit.q_min_mvar, unit.q_max_mvar = (element.limit(b) * base_kv**2 for b in ("bMin", "bMax"))
        sloped = self._topology.extension(element, "voltagePerReactivePowerControl")
        kv_per_mvar = (sloped or regulation.settings).number("slope", 0.0)
        unit.slope_pu_per_mvar = kv_per_mvar / network.buses[unit.held_bus].base_kv
        if kv_per_mvar and (
            any(shunt.bus == unit.bus for shunt in network.shunts)
            or any(load.bus == unit.bus and load.follows_voltage for load in network.loads)
        ):
            text = "an SVC's slope is of its own Q, where Open Load Flow adds that of shunts"
            network.approximate(f"{text} and of voltage-dependent loads at its bus", unit.id)

    def _standby(self, unit: Generator, automaton: Element) -> None:
        """On standby it gives only its fixed part, while the voltage is between its thresholds."""
        network, bus = self._network, self._network.buses[unit.bus]
        if mvar := automaton.number("b0", 0.0) * bus.base_kv**2:
            fixed = Shunt(
                unit.bus, 0.0, mvar, id=f"{unit.id} b0", out_of_service=unit.out_of_service
            )
            network.shunts.append(fixed)
        if unit.fixed_q or not automaton.flag("standby"):
            return
        bus = network.buses[unit.held_bus]
        lowest, highest = (
            automaton.number(f"{side}VoltageThreshold") / bus.base_kv for side in ("low", "high")
        )
        if bus.vm_pu != 1 and not lowest <= bus.vm_pu <= highest:  # A stored voltage has woken it.
            side = "low" if bus.vm_pu < lowest else "high"
            name = automaton.first_given(f"{side}VoltageSetPoint", f"{side}VoltageSetpoint")
            unit.vm_setpoint_pu = automaton.number(name) / bus.base_kv
            unit.origin = automaton.origin(name, bus.base_kv)
            return
        unit.fixed_q, unit.q_mvar, unit.q_min_mvar, unit.q_max_mvar = True, 0.0, 0.0, 0.0
        bus.emergency_vm_min_pu, bus.emergency_vm_max_pu = (
            limit if 0 < limit < math.inf else 0.0 for limit in (bus.vm_min_pu, bus.vm_max_pu)
        )
        bus.vm_min_pu, bus.vm_max_pu = max(bus.vm_min_pu, lowest), min(bus.vm_max_pu, highest)
        text = "SVCs on standby stay so, and their thresholds are limits before any outage"
        network.approximate(text, unit.id)

    def _dc_lines(self) -> None:
        linked = set()
        for line in self._topology.find("hvdcLine"):
            stations = [
                self._topology.named(line, f"converterStation{n}", *_STATIONS) for n in "12"
            ]
            linked |= {station.id for station in stations}
            # With one station disconnected, the other still gives its MVAr.
            if any(self._topology.terminal(station)[1] for station in stations):
                self._dc_line(line, stations)
        for station in self._topology.find(*_STATIONS):
            if station.id not in linked:
                self._network.approximate("converters with no DC line are left out", station.id)

    def _dc_line(self, line: Element, stations: list[Element]) -> None:
        """The rectifier, the line and the inverter each lose their part in turn."""
        network = self._network
        is_turned = line.text("convertersMode") == "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
        stations = stations[::-1] if is_turned else stations
        from_loss, to_loss = (each.number("lossFactor", 0.0) / 100 for each in stations)
        r_pu = line.number("r", 0.0) * network.base_mva / line.positive("nominalV") ** 2
        on_line = (sent := line.number("activePowerSetpoint")) * (1 - from_loss)
        powers = -sent, (on_line - r_pu * on_line**2 / network.base_mva) * (1 - to_loss)
        (start, from_on), (end, to_on) = map(self._topology.terminal, stations)
        name = network.new_link(line.id, start, end)
        emulation = self._topology.extension(line, "hvdcAngleDroopActivePowerControl")
        can_emulate = from_on and to_on and self._island[start] == self._island[end]
        if emulation and emulation.flag("enabled") and can_emulate:
            span = self._topology.extension(line, "hvdcOperatorActivePowerRange")
            most = [
                span.limit(k) if span else line.limit("maxP")
                for k in ("fromCS1toCS2", "fromCS2toCS1")
            ]
            forward, backward = most[::-1] if is_turned else most
            offset = -emulation.number("p0") if is_turned else emulation.number("p0")
            flow = offset, emulation.number("droop"), forward, backward, from_loss, to_loss, r_pu
            network.dc_links.append(DcLink(start, end, *flow, id=name, name=line.text("name")))
            powers = 0.0, 0.0
            if any(each.one("reactiveCapabilityCurve") for each in stations):
                network.approximate("links that emulate AC have their Q limits of 0 MW", name)
        for station, mw in zip(stations, powers, strict=True):
            self._converter(station, mw, name=line.text("name"), dc_link=name)

    def _converter(self, station: Element, mw: float, **known: str) -> None:
        unit = self._add(station, mw, **known)
        if station.tag == "lccConverterStation":
            unit.q_mvar = unit.q_min_mvar = unit.q_max_mvar = -abs(
                mw * station.mvar_per_mw("powerFactor")
            )
            unit.line_commutated = True
            return
        self._regulate(unit, station)
        if not unit.fixed_q:
            _take_q_limits(unit, station)


def _take_q_limits(unit: Generator, element: Element) -> None:
    """With no element for them, it has none."""
    unit.q_min_mvar, unit.q_max_mvar = -math.inf, math.inf
    if curve := element.one("reactiveCapabilityCurve"):
        points = [
            [point.number(name) for name in ("p", "minQ", "maxQ")] for point in curve.all("point")
        ]
        with reading(element, "capability curve"):
            unit.follow(points)
    elif limits := element.one("minMaxReactiveLimits"):
        unit.q_min_mvar, unit.q_max_mvar = (
            limits.limit("minQ", -math.inf),
            limits.limit("maxQ", math.inf),
        )
