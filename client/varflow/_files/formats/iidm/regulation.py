"""What a device regulates, however its version of IIDM says so."""

from typing import NamedTuple

from varflow._files.cases.case import Origin, TargetCell
from varflow._files.formats.builder.devices import Branch, Shunt
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.iidm.topology import Connectivity
from varflow._files.formats.iidm.tree import Element
from varflow_model.regulators import Regulator, RegulatorMode

_VOLTAGE_MODES = "VOLTAGE", "VOLTAGE_PER_REACTIVE_POWER"
_SWITCHES = "regulating", "voltageRegulatorOn", "generationVoltageRegulationOn"
_TARGETS = (
    *("targetV", "localTargetV", "voltageSetpoint", "voltageSetPoint"),
    *("generationTargetV", "regulationValue"),
)


class StatedRegulation(NamedTuple):
    settings: Element
    """From version 1.18 it is a child of the device. For an earlier battery it is an extension."""
    target: tuple[Element, str]
    """The element and the attribute that hold the target."""
    terminal: Element | None
    is_on: bool
    of_voltage: bool

    def target_pu(self, base_kv: float) -> tuple[float, Origin]:
        element, name = self.target
        return element.number(name) / base_kv, element.origin(name, base_kv)


def find_regulation(topology: Connectivity, device: Element) -> StatedRegulation:
    tag = "voltageRegulation"
    settings = device.one(tag) or topology.extension(device, tag) or device
    mode = settings.text(settings.first_given("mode", "regulationMode"), "VOLTAGE")
    # An early SVC has only a mode, which may be OFF.
    has_only_mode = device.tag == "staticVarCompensator" and "regulationMode" in device
    is_on = settings.flag(settings.first_given(*_SWITCHES), has_only_mode and mode != "OFF")
    holder = settings if any(name in settings for name in ("targetValue", *_TARGETS)) else device
    target = holder, holder.first_given("targetValue", *_TARGETS)
    terminal = settings.one("terminalRef", "regulatingTerminal")
    return StatedRegulation(settings, target, terminal, is_on, mode in _VOLTAGE_MODES)


def add_regulator(
    network: Builder, topology: Connectivity, device: Element, to: Branch | Shunt
) -> None:
    """That of a tap changer or a shunt, if it has a target."""
    regulation = find_regulation(topology, device)
    element, name = regulation.target
    if name not in element:
        return
    own_bus = to.bus if isinstance(to, Shunt) else None
    bus = topology.referred(regulation.terminal)[0] if regulation.terminal else own_bus
    if regulation.of_voltage and bus is None:
        return
    unit = network.buses[bus].base_kv if bus and regulation.of_voltage else 1.0
    with reading(device, "regulator"):
        to.regulator = Regulator(
            RegulatorMode.VOLTAGE if regulation.of_voltage else RegulatorMode.REACTIVE_POWER,
            automatic=regulation.is_on,
            bus=bus,
            target=element.number(name) / unit,
            dead_band=abs(regulation.settings.number("targetDeadband", 0.0)) / unit,
        )
    if cell := element.cell(name):
        to.target_cells = (TargetCell(cell, unit),)
