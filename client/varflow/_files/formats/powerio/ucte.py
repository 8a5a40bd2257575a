"""UCTE's exchange format, whose fields have fixed columns."""

from collections.abc import Iterator
from dataclasses import replace

from varflow._files.cases.case import Case, Origin, TargetCell
from varflow._files.formats.builder.devices import Branch
from varflow._files.formats.builder.network import Builder
from varflow._files.formats.builder.tables import build_case
from varflow._files.formats.builder.tidying import choose_slack
from varflow._files.formats.editing import Edit, Values, line_spans
from varflow._files.formats.powerio.library import Record, in_fixed_columns
from varflow._files.formats.powerio.network import normal_current, read_network
from varflow_model.devices import PV, SLACK

_VOLTAGE, _TAP, _TARGET = (26, 32), (29, 32), (33, 38)
_NODE_TYPE, _SLACK_NODE = slice(24, 25), "3"
_HARMLESS = "VALUE_SUBSTITUTED", "VALUE_DEFAULTED", "REFERENCE_DROPPED"
"""powerio repairs values, and drops a regulation that has no transformer, as PowSyBl does."""


def read_ucte(text: str) -> Case:
    lines = (text := in_fixed_columns(text)).split("\n")
    network, data = read_network(text, "ucte", _HARMLESS)
    nodes, regulations = _find_records(lines)
    for bus in network.buses.values():
        bus.id, bus.country = bus.name, bus.area_name
    for load in network.loads:
        load.id = network.buses[load.bus].id
    for unit in network.generators:
        unit.id = network.buses[unit.bus].id
        if unit.id in nodes:
            unit.origin = Origin(((nodes[unit.id], *_VOLTAGE),), network.buses[unit.bus].base_kv)
    for branch, record in zip(network.branches, data["branches"], strict=True):
        _complete_branch(network, branch, record)
        if branch.id in regulations:
            branch.origin = Origin(position=(regulations[branch.id], *_TAP))
            if branch.regulator and (held := network.buses.get(branch.regulator.bus or -1)):
                cell = regulations[branch.id], *_TARGET
                branch.target_cells = (TargetCell(cell, held.base_kv),)
    if not any(lines[number][_NODE_TYPE] == _SLACK_NODE for number in nodes.values()):
        for bus in network.buses.values():
            bus.type = PV if bus.type == SLACK else bus.type
        choose_slack(network, network.generators, {})
    return build_case(network)


def edits(text: str, values: Values) -> Iterator[Edit]:
    """A cell is a line's index, and the first column and the end of a field."""
    lines = line_spans(text)
    for (number, first, end), value in values.items():
        start, width = lines[int(number)][0], int(end) - int(first)
        forms = [f"{value:{width}.{n}f}" for n in range(0 if isinstance(value, int) else 4, -1, -1)]
        fitting = next((form for form in forms if len(form) <= width), forms[-1])
        yield Edit(start + int(first), start + int(end), fitting)


def _find_records(lines: list[str]) -> tuple[dict[str, int], dict[str, int]]:
    """The index of each node's line, and of each regulation's, by their ids."""
    block, nodes, regulations = "", {}, {}
    for number, line in enumerate(lines):
        if line.startswith("##"):
            block = line[2:3]
        elif block in ("N", "Z"):
            nodes[line[:8].strip()] = number
        elif block == "R":
            regulations[line[:19]] = number
    return nodes, regulations


def _complete_branch(network: Builder, branch: Branch, record: Record) -> None:
    """Its id is its two node codes and an order code."""
    extras, is_transformer = record.get("extras") or {}, bool(branch.circuit.ratio)
    # powerio puts a transformer's regulated winding, which is the file's second, first.
    ends = [branch.to_bus, branch.from_bus] if is_transformer else [branch.from_bus, branch.to_bus]
    codes = [network.buses[bus].id.ljust(8) for bus in ends]
    branch.id = " ".join([*codes, extras.get("ucte_order_code", "1")])
    if amperes := normal_current(record):
        branch.to_current_pu = network.current_pu(branch.to_bus, amperes)
        branch.from_current_pu = (
            0.0 if is_transformer else network.current_pu(branch.from_bus, amperes)
        )
    if not (regulation := extras.get("ucte_phase_regulation")):
        branch.positions = None
    elif extras.get("ucte_angle_regulation"):  # Its ratio and its shift each depend on both taps.
        network.note("the taps of transformers that also shift the phase stay", branch.id)
        branch.positions = None
    elif branch.positions:
        branch.positions = replace(branch.positions, first=-regulation["n"])
