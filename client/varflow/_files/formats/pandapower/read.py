"""A pandapower file as a case."""

from varflow._files.cases.case import Case, TargetCell, band_cells
from varflow._files.formats.builder.devices import Branch, Bus, Shunt
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.builder.tables import build_case
from varflow._files.formats.pandapower import fields
from varflow._files.formats.pandapower.branches import add_branches, open_lines_to_dead_buses
from varflow._files.formats.pandapower.injections import InjectionReader
from varflow._files.formats.pandapower.tables import Net, NetElement, unwrapped_row
from varflow._files.formats.rows import Row, as_number
from varflow_model.devices import ISOLATED, PQ
from varflow_model.participation import Slack
from varflow_model.regulators import Regulator

_POLYNOMIAL = 2
"""MATPOWER's code for that model of cost."""


def read_pandapower(text: str) -> Case:
    net = Net(text)
    network = Builder(net.scalars.positive("sn_mva", 1.0))
    _account(network, net)
    network.note("buses are numbered by their pandapower index plus 1", "index 0 is bus 1")
    for row in net["bus"]:
        network.add_bus(_bus(row), row)
    with_angles = _take_options(network, net.options)
    branches = add_branches(network, net, with_angles)
    InjectionReader(network, net, with_angles)
    open_lines_to_dead_buses(network, branches)
    _add_regulators(network, net)
    _add_costs(network, net)
    return build_case(network)


def _account(network: Builder, net: Net) -> None:
    fields.OPTIONS.account(net.options, "user_pf_options", "user_pf_options", network)
    known = *fields.READ_ON_DEMAND, *fields.CONVERTERS, *fields.DC_TABLES, *fields.IRRELEVANT_TABLES
    for table in net.table_names():
        if table in fields.FIELDS:
            for row in net.live(table):
                fields.FIELDS[table].account(row, table, row.id, network)
        elif table not in known and net.has_rows(table):
            network.leave_out(table)


def _bus(row: NetElement) -> Bus:
    bus = Bus(row.index + 1, row.positive("vn_kv"), PQ if row.in_service else ISOLATED)
    bus.vm_min_pu = row.limit("min_vm_pu", bus.vm_min_pu)
    bus.vm_max_pu = row.limit("max_vm_pu", bus.vm_max_pu)
    # A name that is a number is usually the index, which is not the bus's number here.
    bus.name = row.text("name") if isinstance(row.get("name"), str) else ""
    bus.substation = row.text("substation")
    if (zone := as_number(row.get("zone"))).is_integer() and abs(zone) < 2**31:
        bus.zone = int(zone)
    else:
        bus.zone_name = row.text("zone")
    return bus


def _take_options(network: Builder, options: Row) -> bool:
    """Returns whether the angles of transformers and external grids count."""
    if options.flag("enforce_q_lims"):
        network.options["q_limits"] = True
    if options.flag("distributed_slack"):
        network.options["slack"] = Slack.DISTRIBUTED
    if options.text("calculate_voltage_angles") != "auto":
        return options.flag("calculate_voltage_angles", True)
    network.approximate("phase shifts count, whatever the voltages", "calculate_voltage_angles")
    return True


def _add_regulators(network: Builder, net: Net) -> None:
    """From the controllers of taps and shunts. No controller acts in a plain `runpp`."""
    devices: dict[str, Branch | Shunt] = {shunt.id: shunt for shunt in network.shunts}
    devices |= {b.transformer_id or b.id: b for b in network.branches if b.positions}
    for row in net["controller"]:
        controller = unwrapped_row(row.get("object"), row.id)
        controlled = _controlled(net, controller)
        for own, bus in controlled:
            if device := devices.get(own):
                with reading(row, "targets"):
                    device.regulator = _regulator(controller, row.in_service, bus)
                if len(controlled) == 1:  # Otherwise one target serves them all.
                    device.target_cells = _target_cells(row, controller, device.regulator)


def _target_cells(row: NetElement, controller: Row, regulator: Regulator) -> tuple[TargetCell, ...]:
    stored = (*(row.cell("object") or ()), "_object")
    if "vm_lower_pu" in controller and "vm_upper_pu" in controller:
        return band_cells((*stored, "vm_lower_pu"), (*stored, "vm_upper_pu"), regulator.dead_band)
    return (TargetCell((*stored, "vm_set_pu")),) if "vm_set_pu" in controller else ()


def _controlled(net: Net, controller: Row) -> list[tuple[str, int | None]]:
    """The id of each device that it moves, and the bus that it regulates with that."""
    if "TapControl" in controller.text("_class"):
        table = controller.text("element", controller.text("trafotable", "trafo"))
        given, column = controller.get("element_index"), f"{controller.text('side', 'lv')}_bus"
        given = controller.get("tid") if given is None else given
    elif "ShuntController" in controller.text("_class"):
        table, given, column = "shunt", controller.get("shunt_index"), "bus"
    else:
        return []
    indexes = given if isinstance(given, list) else [given]
    named = (row for index in indexes for row in net.having(table, "", as_number(index)))
    rows = [row for row in named if column in row]
    if isinstance(remote := controller.get("controlled_bus"), int) and table == "shunt":
        return [(row.id, remote + 1) for row in rows]
    return [(row.id, row.integer(column) + 1) for row in rows]


def _regulator(controller: Row, automatic: bool, bus: int | None) -> Regulator:
    """A controller of several devices may have a target for each, which is not kept."""
    low, high, target, tolerance = (
        as_number(controller.get(name))
        for name in ("vm_lower_pu", "vm_upper_pu", "vm_set_pu", "tol")
    )
    if low <= high:
        return Regulator(
            automatic=automatic, bus=bus, target=(low + high) / 2, dead_band=high - low
        )
    band = 2 * tolerance if tolerance > 0 else 0.0
    return Regulator(
        automatic=automatic, bus=bus, target=target if target > 0 else None, dead_band=band
    )


def _add_costs(network: Builder, net: Net) -> None:
    """Only a saved MATPOWER case has a use for them."""
    generators = {each.id: each for each in network.generators}
    for row in net["poly_cost"]:
        if unit := generators.get(f"{row.text('et')} {row.integer('element')}"):
            terms = [
                row.number(name, 0.0) for name in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")
            ]
            unit.matpower["gencost"] = [_POLYNOMIAL, 0, 0, len(terms), *terms]
