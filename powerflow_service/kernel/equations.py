"""The power-flow equations: their mismatch, their Jacobian, and a step in their unknowns.

Each bus has two equations, P and Q, and two unknowns, its angle and dV/V. Where a bus holds
its voltage or angle, the matching equation is masked, by lane, to say just that. So every
lane has the same sparsity, whatever has switched or tripped.
"""

from powerflow_service.kernel.compiler import compiled, inlined, keep_loops_rolled
from powerflow_service.kernel.couplings import differentiate, refresh
from powerflow_service.kernel.data import Network, SingleOrDouble
from powerflow_service.kernel.lanes import (
    Complex,
    Mask,
    Real,
    abs2,
    add_product,
    conj,
    finite_or_inf,
    im,
    in_double,
    pair,
    re,
    spread,
    where,
)
from powerflow_service.kernel.memory import Block, Lanes, lanes, shared
from powerflow_service.kernel.sparse_lu import eliminate_row, identity, masked, plus, substitute
from powerflow_service.kernel.state import State

# Damping: no step changes a magnitude by more than this share, so none turns negative.
_LONGEST_STEP = 0.5


@compiled
def mismatch(network: Network, state: State, loading: Real) -> tuple[Real, Real]:
    """Fill `residual` and `output`, with `loading` p.u. of load added.

    Returns the worst squared mismatch over its tolerance, and the real power that the buses
    inject in all.
    """
    if len(network.couplings):
        refresh(network, state)
    if network.single:
        return _mismatch(network, state, lanes(state.residual.single), loading)
    return _mismatch(network, state, lanes(state.residual.double), loading)


@compiled
def _mismatch(network: Network, state: State, residual: Lanes, loading: Real) -> tuple[Real, Real]:
    keep_loops_rolled()
    start, column, value, _ = network.ybus
    voltage, admittance = lanes(state.voltage), lanes(state.admittance)
    growing, varied = abs(loading) > 0.0, state.varied[0]
    worst = injected = spread(0.0)
    for i in range(len(network.nodes)):
        current = spread(0j)
        for e in range(start[i], start[i + 1]):
            current = add_product(current, spread(value[e]), voltage[column[e]])
        t = state.first_term[i]
        while t >= 0:
            current = add_product(current, admittance[t], voltage[state.terms[t].column])
            t = state.terms[t].next
        power = voltage[i] * conj(current)
        injected += re(power)

        node = network.nodes[i]
        error = (lanes(state.injection)[i] if varied else spread(node.injection)) - power
        if growing:
            error += loading * lanes(state.growth)[i]
        if state.generates[i]:
            lanes(state.output)[i] = -error
            error += lanes(state.generation)[i]
        held = state.holds_voltage[i]
        if held | state.holds_angle[i]:
            gap = lanes(state.setpoint)[i] / lanes(state.magnitude)[i] - 1.0
            error = pair(where(state.holds_angle[i], 0.0, re(error)), where(held, gap, im(error)))
        residual[i] = error
        worst = max(worst, abs2(error) * node.weight)
    return finite_or_inf(worst, injected), injected


@inlined
def _derivatives(power: Complex) -> Block:
    """Of power = V_i conj(Y_ij V_j), by bus j's unknowns."""
    return pair(im(power), -re(power)), power


@compiled
def factorise(network: Network, state: State, by_current: bool) -> None:
    """Factorise the Jacobian, building each row just before it is needed, while it is in cache.

    `by_current` gives Newton's step for the mismatch of currents, not powers, and needs
    `residual` filled. The two agree at a solution; far from one, they fail in different scenarios.
    """
    if len(network.couplings):
        refresh(network, state)
    if network.single:
        _factorise(network, state, lanes(state.factors.single), by_current)
    else:
        _factorise(network, state, lanes(state.factors.double), by_current)


@compiled
def _factorise(network: Network, state: State, lu: Lanes, by_current: bool) -> None:
    keep_loops_rolled()
    for i in range(len(network.nodes)):
        differentiate_row(network, state, lu, i, by_current)
        eliminate_row(network.pattern, lu, state.slot, i)


@inlined
def differentiate_row(network: Network, state: State, lu: Lanes, i: int, by_current: bool) -> None:
    """Put row `i` of the Jacobian in its slots, and fill `slot` for it."""
    pattern, slot = network.pattern, state.slot
    voltage, admittance = lanes(state.voltage), lanes(state.admittance)
    no_p, no_q = state.holds_angle[i], state.holds_voltage[i]
    own, total = voltage[i], spread(0j)
    for starts in (pattern.lower, pattern.upper):
        for s in range(starts[i], starts[i + 1]):
            j = pattern.column[s]
            power = own * conj(network.ybus.by_slot[s] * voltage[j])
            lu[s], slot[j] = masked(_derivatives(power), no_p, no_q), s
            total += power
    t = state.first_term[i]
    while t >= 0:
        term = state.terms[t]
        power, s = own * conj(admittance[t] * voltage[term.column]), slot[term.column]
        lu[s] = plus(lu[s], masked(_derivatives(power), no_p, no_q))
        total += power
        t = term.next
    if by_current:
        single, double = lanes(state.residual.single), lanes(state.residual.double)
        error = in_double(single[i]) if network.single else double[i]
        total += pair(re(error), where(no_q, 0.0, im(error)))
    own_part = masked((pair(-im(total), re(total)), total), no_p, no_q)
    lu[slot[i]] = plus(plus(lu[slot[i]], own_part), identity(no_p, no_q))
    if network.nodes[i].coupling >= 0:
        differentiate(network, state, lu, i)


@compiled
def solve_own(network: Network, state: State) -> Real:
    """`substitute` for the residual, with each lane's own factors."""
    factors, residual = state.factors, state.residual
    if network.single:
        return substitute(network.pattern, lanes(factors.single), lanes(residual.single))
    return substitute(network.pattern, lanes(factors.double), lanes(residual.double))


@compiled
def solve_shared(network: Network, state: State, factors: SingleOrDouble) -> Real:
    """`substitute` for the residual, with the same factors in every lane."""
    if network.single:
        return substitute(network.pattern, shared(factors.single), lanes(state.residual.single))
    return substitute(network.pattern, shared(factors.double), lanes(state.residual.double))


@compiled
def advance(network: Network, state: State, moving: Mask) -> None:
    """Move the voltages of the `moving` lanes by the step that has replaced the residual."""
    if network.single:
        move(state, lanes(state.residual.single), moving)
    else:
        move(state, lanes(state.residual.double), moving)


@compiled
def move(state: State, step: Lanes, moving: Mask) -> None:
    """A step of 0 multiplies by exactly 1."""
    voltage, magnitude = lanes(state.voltage), lanes(state.magnitude)
    for i in range(len(state.slot)):
        own = where(moving, step[i], 0j)
        angle = in_double(re(own))
        stretch = 1.0 + in_double(max(min(im(own), _LONGEST_STEP), -_LONGEST_STEP))
        # The Cayley transform (1 + ja/2) / (1 - ja/2) rotates by a, to second order.
        quarter = 0.25 * angle * angle
        voltage[i] *= pair(1.0 - quarter, angle) * (stretch / (1.0 + quarter))
        magnitude[i] *= stretch
