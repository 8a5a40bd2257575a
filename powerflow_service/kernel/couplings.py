"""Injections that depend on the voltages: ZIP loads, DC links, SVCs and shared regulation.

They act between iterations, through what the equations already read by lane, so a grid without
them pays nothing. A load or a converter sets an admittance to ground that draws its power. A
regulation group has a node of its own, whose "magnitude" less 1 is the group's reactive level and
whose equation holds the regulated bus: a bordered system.
"""

import math

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import COMPENSATOR, CONVERTER, LOAD, MEMBER, Network, Records
from powerflow_service.kernel.lanes import (
    WIDTH,
    Complex,
    Mask,
    Real,
    conj,
    im,
    lane,
    pair,
    re,
    spread,
    where,
)
from powerflow_service.kernel.memory import Lanes, lanes
from powerflow_service.kernel.sparse_lu import masked, plus
from powerflow_service.kernel.state import State

_RUNAWAY_PU = 1.0


@inlined
def wanted_q(coupling: Records, state: State) -> Real:
    """What a member of a group gives at the group's level."""
    return coupling.fixed_q + coupling.share * (lanes(state.magnitude)[coupling.other] - 1.0)


@inlined
def sharing(network: Network, state: State, i: int) -> Mask:
    """The lanes in which bus `i` regulates as a member of a group."""
    c = network.nodes[i].coupling
    return state.coupled[c] if c >= 0 and network.couplings[c].kind == MEMBER else 0


@compiled
def update_groups(network: Network, state: State) -> None:
    """A group holds its bus in the lanes in which any member still regulates."""
    for c in network.members:
        state.coupled[network.nodes[network.couplings[c].other].coupling] = 0
    for c in network.members:
        state.coupled[network.nodes[network.couplings[c].other].coupling] |= state.coupled[c]


@compiled
def _converter(coupling: Records, state: State) -> tuple[Real, Real]:
    """As `varflow_model.dc_links.Converters.drawn`."""
    voltage = lanes(state.voltage)
    turned, apart = voltage[coupling.bus] * conj(voltage[coupling.other]), spread(0.0)
    for k in range(WIDTH):
        apart = where(1 << k, math.atan2(lane(im(turned), k), lane(re(turned), k)), apart)
    wanted = coupling.offset + coupling.droop * apart
    sent = min(max(wanted, coupling.least), coupling.most)
    on_line, own = -coupling.other_efficiency * sent, coupling.own_efficiency
    received = own * (on_line - coupling.resistance * on_line * on_line)
    gain = own * coupling.other_efficiency * (1.0 - 2.0 * coupling.resistance * on_line)
    slope = where(abs(wanted - sent) > 0.0, 0.0, where(sent < 0.0, gain, 1.0) * coupling.droop)
    return where(sent < 0.0, -received, sent), slope


@compiled
def _saturate_runaways(network: Network, state: State) -> None:
    """A set-point out of a group's reach has no solution, so switching cannot wait for one."""
    changed = 0
    for c in network.members:
        member = network.couplings[c]
        i, q = member.bus, wanted_q(member, state)
        low, high = re(lanes(state.q_range)[i]), im(lanes(state.q_range)[i])
        limit = min(max(q, low), high)
        far = (
            state.coupled[c]
            & ~state.holds_angle[i]
            & (abs(q - limit) > max(high - low, _RUNAWAY_PU))
        )
        if far:
            given = lanes(state.generation)[i]
            lanes(state.generation)[i] = pair(re(given), where(far, limit, im(given)))
            state.coupled[c] &= ~far
            changed |= far
    if changed:
        update_groups(network, state)


@inlined
def _is_saturated(network: Network, state: State, i: int) -> Mask:
    is_active: Mask = state.holds_voltage[i] | sharing(network, state, i)
    return ~is_active


@compiled
def _rescale_compensator(network: Network, state: State, c: int) -> None:
    """Its Q limits, and its Q while it is at one, go as V squared."""
    i = network.couplings[c].bus
    square = lanes(state.magnitude)[i] * lanes(state.magnitude)[i]
    factor, given = square / lanes(state.scaled_for)[c], lanes(state.generation)[i]
    lanes(state.scaled_for)[c] = square
    q_range = lanes(state.q_range)[i]
    lanes(state.q_range)[i] = pair(re(q_range) * factor, im(q_range) * factor)
    q = where(_is_saturated(network, state, i), im(given) * factor, im(given))
    lanes(state.generation)[i] = pair(re(given), q)


@compiled
def refresh(network: Network, state: State) -> None:
    """Bring every coupling up to date with the voltages."""
    _saturate_runaways(network, state)
    magnitude, admittance = lanes(state.magnitude), lanes(state.admittance)
    for c in range(len(network.couplings)):
        coupling, on = network.couplings[c], state.coupled[c]
        i, vm = coupling.bus, magnitude[coupling.bus]
        if coupling.kind == LOAD:
            current, impedance = lanes(state.load_parts)[c]
            admittance[coupling.term] = conj(current * (1.0 / vm) + impedance)
        elif coupling.kind == CONVERTER:
            drawn = where(on, _converter(coupling, state)[0], 0.0)
            admittance[coupling.term] = pair(drawn / (vm * vm), 0.0)
        elif coupling.kind == MEMBER:
            given = lanes(state.generation)[i]
            q = where(on, wanted_q(coupling, state), im(given))
            lanes(state.generation)[i] = pair(re(given), q)
        elif coupling.kind == COMPENSATOR:
            _rescale_compensator(network, state, c)
        else:
            # So that the level's own voltage equation gives the regulated bus's gap.
            target = lanes(state.setpoint)[coupling.other] - coupling.share * (vm - 1.0)
            ratio = target / magnitude[coupling.other]
            lanes(state.setpoint)[i] = vm * where(on, ratio, 1.0)


@compiled
def without_admittances(network: Network, state: State) -> None:
    """Leave the network alone in Ybus, until the next `refresh`."""
    for coupling in network.couplings:
        if coupling.term >= 0:
            lanes(state.admittance)[coupling.term] = 0j


@compiled
def drawn_power(network: Network, state: State) -> Real:
    """The real power in their admittances, which is not a loss of the branches."""
    total = spread(0.0)
    for coupling in network.couplings:
        if coupling.term >= 0:
            vm = lanes(state.magnitude)[coupling.bus]
            total += re(lanes(state.admittance)[coupling.term]) * vm * vm
    return total


@inlined
def _add(state: State, lu: Lanes, i: int, j: int, by_angle: Complex, by_magnitude: Complex) -> None:
    s = state.slot[j]
    block = masked((by_angle, by_magnitude), state.holds_angle[i], state.holds_voltage[i])
    lu[s] = plus(lu[s], block)


@compiled
def differentiate(network: Network, state: State, lu: Lanes, i: int) -> None:
    """Complete row `i` of the Jacobian, which has taken each admittance to be constant."""
    c, zero, vm = network.nodes[i].coupling, spread(0j), lanes(state.magnitude)[i]
    while c < len(network.couplings) and network.couplings[c].bus == i:
        coupling, on = network.couplings[c], state.coupled[c]
        other = coupling.other
        if coupling.kind == LOAD:
            _add(state, lu, i, i, zero, -lanes(state.load_parts)[c][0] * vm)
        elif coupling.kind == CONVERTER:
            drawn, slope = _converter(coupling, state)
            by_angle = pair(where(on, slope, 0.0), 0.0)
            _add(state, lu, i, i, by_angle, pair(where(on, -2.0 * drawn, 0.0), 0.0))
            _add(state, lu, i, other, -by_angle, zero)
        elif coupling.kind == MEMBER:
            rate = coupling.share * lanes(state.magnitude)[other]
            _add(state, lu, i, other, zero, pair(0.0, where(on, -rate, 0.0)))
        elif coupling.kind == COMPENSATOR:
            q = where(_is_saturated(network, state, i), im(lanes(state.generation)[i]), 0.0)
            _add(state, lu, i, i, zero, pair(0.0, -2.0 * q))
        else:
            one, slope = where(on, 1j, 0j), coupling.share * vm / lanes(state.magnitude)[other]
            lu[state.slot[i]] = plus(lu[state.slot[i]], (zero, one * (slope - 1.0)))
            lu[state.slot[other]] = plus(lu[state.slot[other]], (zero, one))
        c += 1
