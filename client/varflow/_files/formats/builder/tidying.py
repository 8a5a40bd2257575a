"""What every format's devices need before they are a grid that can be solved."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from varflow._files.formats.builder.devices import Branch, Bus, Generator, Shunt
from varflow._files.formats.builder.network import Builder, connected_parts
from varflow_model.devices import OWN_BUS, PQ, PV, SLACK

_KEPT_FIRST = {SLACK: 0, PV: 1, PQ: 2}
_VECTOR_GROUP_DEG = 30
"""A smaller shift steers a loop's flow. Only a vector group rotates all that is behind it."""


def tidy(network: Builder) -> None:
    _merge_joined_buses(network)
    _replace_loops(network)
    _fix_range_of_mixed_compensators(network)
    _start_angles_past_shifts(network)


def choose_slack(
    network: Builder, generators: Sequence[Generator], priorities: Mapping[str, float]
) -> None:
    """In the largest island: the generator with the first reference priority, or the largest."""
    island = network.islands()
    sizes = Counter(island.values())

    def merit(generator: Generator) -> tuple[float, ...]:
        priority = priorities.get(generator.id, math.inf)
        return sizes[island[generator.bus]], -priority, generator.p_max_mw

    running = [each for each in generators if not each.out_of_service]
    if chosen := max([g for g in running if not g.fixed_q] or running, key=merit, default=None):
        network.buses[chosen.bus].type = SLACK
        named = f"{chosen.id or 'the generator'} at bus {chosen.bus}"
        network.note("the file names no slack, so this one balances the grid", named)


def lift_unstated_slack_limits(network: Builder) -> None:
    """The IEEE test cases give the slack a Q range of 0 to 0, having no way to leave one out."""
    running = [each for each in network.generators if not each.out_of_service]
    ranged = {each.bus for each in running if each.q_min_mvar or each.q_max_mvar}
    for each in running:
        if network.buses[each.bus].type == SLACK and each.bus not in ranged and not each.fixed_q:
            each.q_min_mvar, each.q_max_mvar = -math.inf, math.inf
            network.note("a slack's Q limits of 0 to 0 are read as no limits, at bus", each.bus)


def _merge_joined_buses(network: Builder) -> None:
    """A small reactance would keep the numbers, but let two set-points fight across it."""
    links = network.switches + [(b.from_bus, b.to_bus) for b in network.branches if _is_jumper(b)]
    rank = {n: _KEPT_FIRST[bus.type] for n, bus in network.buses.items() if bus.type in _KEPT_FIRST}
    if not (links := [(a, b) for a, b in links if a in rank and b in rank]):
        return
    kept = connected_parts(sorted(rank, key=lambda number: (rank[number], number)), links)
    moved = {number: survivor for number, survivor in kept.items() if survivor != number}
    for number, survivor in moved.items():
        _take_tighter_limits(network.buses[survivor], network.buses.pop(number))
        text = "buses joined by a closed switch or a line without impedance are merged"
        network.note(text, f"{number} into {survivor}")
    for devices, fields in (
        ((*network.loads, *network.shunts, *network.busbar_sections), ("bus",)),
        (network.generators, ("bus", "regulated_bus")),
        ((*network.branches, *network.dc_links), ("from_bus", "to_bus")),
    ):
        for device, field in ((device, field) for device in devices for field in fields):
            setattr(device, field, moved.get(bus := getattr(device, field), bus))
    stepped: list[Branch | Shunt] = [*network.branches, *network.shunts]
    for each in stepped:
        if each.regulator and each.regulator.bus in moved:
            each.regulator = replace(each.regulator, bus=moved[each.regulator.bus])


def _is_jumper(branch: Branch) -> bool:
    impedance, _, _, ratio, shift_deg = branch.circuit
    return not (branch.out_of_service or impedance or shift_deg) and ratio in (0, 1)


def _take_tighter_limits(bus: Bus, other: Bus) -> None:
    for name, tighter in ("vm_min_pu", max), ("vm_max_pu", min):
        normal = [getattr(each, name) for each in (bus, other)]
        emergency = [getattr(each, f"emergency_{name}") for each in (bus, other)]
        setattr(bus, name, tighter(normal))
        if any(emergency):
            stated = (limit or usual for limit, usual in zip(emergency, normal, strict=True))
            setattr(bus, f"emergency_{name}", tighter(stated))


def _replace_loops(network: Builder) -> None:
    """A branch from a bus to itself is a shunt: its charging, and what circulates through it."""
    for branch in network.branches:
        if branch.from_bus == branch.to_bus and not branch.out_of_service:
            branch.out_of_service, circuit = True, branch.circuit
            ratio = cmath.rect(circuit.ratio or 1, math.radians(circuit.shift_deg))
            y = circuit.from_shunt / abs(ratio) ** 2 + circuit.to_shunt
            if circuit.impedance:
                y += abs(1 / ratio - 1) ** 2 / circuit.impedance
            power = y * network.base_mva
            network.shunts.append(Shunt(branch.from_bus, power.real, power.imag))


def _fix_range_of_mixed_compensators(network: Builder) -> None:
    running = [each for each in network.generators if not each.out_of_service]
    mixed = {each.bus for each in running if not each.compensator}
    for each in running:
        if each.compensator and each.bus in mixed:
            square = each.vm_setpoint_pu**2 if each.regulated_bus == OWN_BUS else 1.0
            each.q_min_mvar, each.q_max_mvar = each.q_min_mvar * square, each.q_max_mvar * square
            each.compensator = False
            text = "an SVC beside other generators keeps the Q range that it has at its set-point"
            network.approximate(text, each.id)


def _start_angles_past_shifts(network: Builder) -> None:
    """From a flat start, Newton's method cannot find its way across a shift such as 150°."""
    if any(bus.va_deg for bus in network.buses.values() if bus.type != SLACK):
        return
    neighbours = defaultdict(list)
    for branch in network.branches:
        shift = (
            branch.circuit.shift_deg if abs(branch.circuit.shift_deg) >= _VECTOR_GROUP_DEG else 0
        )
        if not branch.out_of_service:
            neighbours[branch.from_bus].append((branch.to_bus, -shift))
            neighbours[branch.to_bus].append((branch.from_bus, shift))
    queue = [number for number, bus in network.buses.items() if bus.type == SLACK]
    seen = set(queue)
    for number in queue:
        for other, shift_deg in neighbours[number]:
            if other not in seen:
                seen.add(other)
                queue.append(other)
                network.buses[other].va_deg = network.buses[number].va_deg + shift_deg
