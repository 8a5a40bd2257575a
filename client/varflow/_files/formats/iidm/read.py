"""The tree of an XIIDM or JIIDM file as a case."""

from varflow._files.cases.case import Case
from varflow._files.formats.builder.devices import Load, Shunt
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.builder.tables import build_case
from varflow._files.formats.builder.tidying import choose_slack
from varflow._files.formats.iidm.branches import BranchReader
from varflow._files.formats.iidm.fields import account
from varflow._files.formats.iidm.generation import GenerationReader
from varflow._files.formats.iidm.regulation import add_regulator
from varflow._files.formats.iidm.topology import BOUNDARY_LINES, Connectivity
from varflow._files.formats.iidm.tree import Element
from varflow_model.devices import SLACK
from varflow_model.positions import MAX_POSITIONS

_BASE_MVA = 100.0


def read_network(root: Element) -> Case:
    network = Builder(_BASE_MVA)
    topology = Connectivity(network, root)
    account(root, network)
    beyond = BranchReader(network, topology).beyond
    for element in topology.find("load") + topology.find(*BOUNDARY_LINES):
        if element.tag == "load" or element.id in beyond:
            network.loads.append(_load(network, topology, element, beyond.get(element.id)))
    network.loads += topology.fictitious_loads
    for element in topology.find("shunt", "shuntCompensator"):
        network.shunts.append(_shunt(network, topology, element))
    for element in topology.find("ground"):
        if "bus" in element or "node" in element:
            network.approximate("grounds are left out, so no bus is earthed", element.id)
    machines = GenerationReader(network, topology, beyond).machines

    slacks = [topology.referred(each) for each in topology.extensions("slackTerminal").values()]
    for bus in (marked := [bus for bus, is_connected in slacks if is_connected]):
        network.buses[bus].type = SLACK
    if not marked:
        choose_slack(network, machines, _reference_priorities(topology))
    return build_case(network)


def _load(network: Builder, topology: Connectivity, element: Element, far_bus: int | None) -> Load:
    bus, is_connected = topology.terminal(element)
    load = Load(far_bus or bus, element.number("p0"), element.number("q0"), id=element.id)
    load.name, load.out_of_service = element.text("name"), not is_connected
    for power, column in ("p", "p_mw"), ("q", "q_mvar"):
        current = impedance = 0.0
        if model := element.one("zipModel"):
            current, impedance = model.number(f"c1{power}"), model.number(f"c2{power}")
        elif model := element.one("exponentialModel"):
            # Taylor's series of V ** n about 1 p.u., which is exact for n of 0, 1 and 2.
            n = model.number(f"n{power}")
            current, impedance = n * (2 - n), n * (n - 1) / 2
            if n not in (0, 1, 2):
                network.approximate(
                    "exponential loads are ZIP loads that agree near 1 p.u.", load.id
                )
        setattr(load, f"current_{column}", getattr(load, column) * current)
        setattr(load, f"impedance_{column}", getattr(load, column) * impedance)
    return load


def _shunt(network: Builder, topology: Connectivity, element: Element) -> Shunt:
    """Its position is the number of its sections in service."""
    bus, is_connected = topology.terminal(element)
    if model := element.one("shuntNonLinearModel"):
        siemens = [0j, *(section.complex("g", "b") for section in model.all("section"))]
    else:
        model = element.one("shuntLinearModel") or element
        most = min(model.integer("maximumSectionCount"), MAX_POSITIONS - 1)
        siemens = [n * model.complex("gPerSection", "bPerSection") for n in range(most + 1)]
    powers = [each * network.buses[bus].base_kv ** 2 for each in siemens]
    name = element.first_given("sectionCount", "currentSectionCount")
    if not 0 <= (count := element.integer(name)) < len(powers):
        raise element.error(f"has {count} sections in service, of {len(powers) - 1}")
    shunt = Shunt(bus, powers[count].real, powers[count].imag, id=element.id)
    shunt.name, shunt.out_of_service = element.text("name"), not is_connected
    shunt.origin = element.origin(position=name)
    add_regulator(network, topology, element, shunt)
    # Under the older tag this has never been a control, and stored control vectors rely on that.
    is_fixed = element.tag == "shunt" and (count, len(powers)) == (1, 2)
    if not is_fixed or (shunt.regulator and shunt.regulator.automatic):
        with reading(element, "sections"):
            shunt.switch_among(powers, 0, count)
    return shunt


def _reference_priorities(topology: Connectivity) -> dict[str, float]:
    """By generator. The lowest is the first choice for the slack, and 0 is none."""
    found = {
        own: min((each.number("priority", 0.0) for each in listed.children), default=0.0)
        for own, listed in topology.extensions("referencePriorities").items()
    }
    return {own: priority for own, priority in found.items() if priority > 0}
