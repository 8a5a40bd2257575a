"""The power-flow equations: their mismatch, their Jacobian, and a step in their unknowns.

Each bus has two equations, P and Q, and two unknowns, its angle and dV/V. Where a bus holds
its voltage or angle, the matching equation is masked, by lane, to say just that. So every
lane has the same sparsity, whatever has switched or tripped.
"""

import math

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import Network, State
from powerflow_service.kernel.lanes import (
    Complex,
    Mask,
    Real,
    abs2,
    conj,
    im,
    pair,
    re,
    spread,
    where,
)
from powerflow_service.kernel.memory import Lanes, lanes
from powerflow_service.kernel.sparse_lu import add, clear_row, eliminate_row, fix_unknowns

# Damping: no step changes a magnitude by more than this share, so none turns negative.
_LONGEST_STEP = 0.5


@compiled
def mismatch(network: Network, state: State, loading: Real) -> tuple[Real, Real]:
    """Fill `residual` and `output`, with `loading` p.u. of load added.

    Returns the worst squared mismatch over its tolerance, and the real power that the buses
    inject in all.
    """
    start, column, value = network.ybus
    voltage, admittance = lanes(state.voltage), lanes(state.admittance)
    residual = lanes(state.residual)
    growing = abs(loading) > 0.0
    worst = injected = spread(0.0)
    for i in range(len(network.nodes)):
        current = spread(0j)
        for e in range(start[i], start[i + 1]):
            current += value[e] * voltage[column[e]]
        t = state.first_term[i]
        while t >= 0:
            current += admittance[t] * voltage[state.terms[t].column]
            t = state.terms[t].next
        power = voltage[i] * conj(current)
        injected += re(power)

        node = network.nodes[i]
        error = node.injection - power
        if growing:
            error += loading * network.growth[i]
        if state.generates[i]:
            lanes(state.output)[i] = -error
            error += lanes(state.generation)[i]
        held = state.holds_voltage[i]
        if held:
            gap = lanes(state.setpoint)[i] / lanes(state.magnitude)[i] - 1.0
            error = pair(where(state.holds_angle[i], 0.0, re(error)), where(held, gap, im(error)))
        residual[i] = error
        worst = max(worst, abs2(error) * node.weight)
    # `max` passes over a NaN, but a sum does not.
    return where(abs(injected) < math.inf, worst, math.inf), injected


@inlined
def _stamp(lu: Lanes, slot: int, power: Complex) -> None:
    """Add the derivatives of power = V_i conj(Y_ij V_j) by bus j's unknowns."""
    add(lu, slot, pair(im(power), -re(power)), power)


@compiled
def factorise(network: Network, state: State) -> None:
    """Factorise the Jacobian, building each row just before it is needed, while it is in cache."""
    start, column, value = network.ybus
    pattern, slot = network.pattern, state.slot
    voltage, admittance, lu = lanes(state.voltage), lanes(state.admittance), lanes(state.factors)
    for i in range(len(network.nodes)):
        clear_row(pattern, lu, slot, i)
        own, total = voltage[i], spread(0j)
        for e in range(start[i], start[i + 1]):
            power = own * conj(value[e] * voltage[column[e]])
            _stamp(lu, slot[column[e]], power)
            total += power
        t = state.first_term[i]
        while t >= 0:
            term = state.terms[t]
            power = own * conj(admittance[t] * voltage[term.column])
            _stamp(lu, slot[term.column], power)
            total += power
            t = term.next
        add(lu, slot[i], pair(-im(total), re(total)), total)
        if state.holds_voltage[i]:
            fix_unknowns(pattern, lu, i, state.holds_angle[i], state.holds_voltage[i])
        eliminate_row(pattern, lu, slot, i)


@compiled
def advance(state: State, step: Lanes, moving: Mask) -> None:
    """Move the voltages of the `moving` lanes by `step`."""
    voltage, magnitude = lanes(state.voltage), lanes(state.magnitude)
    for i in range(len(state.slot)):
        angle = re(step[i])
        stretch = 1.0 + max(min(im(step[i]), _LONGEST_STEP), -_LONGEST_STEP)
        # (1 + ja/2) / (1 - ja/2) turns by a, to second order, with no sine or cosine.
        quarter = 0.25 * angle * angle
        turn = pair(1.0 - quarter, angle) * (stretch / (1.0 + quarter))
        voltage[i] = where(moving, voltage[i] * turn, voltage[i])
        magnitude[i] = where(moving, magnitude[i] * stretch, magnitude[i])
