"""PV-to-PQ switching: a generator that runs out of reactive power lets its voltage go."""

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import PV, Network, State
from powerflow_service.kernel.lanes import Mask, Real, im, pair, re, where
from powerflow_service.kernel.memory import lanes

# Well inside the tolerance of a limit, and well above that of the solver.
SWITCH_TOLERANCE = 1e-7
# A bus that has come back this often stays at its limit, so switching always ends.
_RELEASES = 4


@inlined
def pin(state: State, i: int, chosen: Mask, q: Real) -> None:
    """In the `chosen` lanes, make bus `i` give `q` and let its voltage go."""
    generation = lanes(state.generation)
    generation[i] = pair(re(generation[i]), where(chosen, q, im(generation[i])))
    state.holds_voltage[i] &= ~chosen


@inlined
def pinned_side(state: State, i: int) -> Real:
    """For a pinned bus: 1 at its upper limit, -1 at its lower, and 0 if those are the same."""
    low, high = re(lanes(state.q_range)[i]), im(lanes(state.q_range)[i])
    return where(low < high, where(im(lanes(state.generation)[i]) >= high, 1.0, -1.0), 0.0)


@inlined
def wrong_side(state: State, i: int) -> Real:
    """How far a pinned bus's voltage lies on the side that its generators could correct."""
    return pinned_side(state, i) * (lanes(state.magnitude)[i] - lanes(state.setpoint)[i])


@compiled
def switch(network: Network, state: State, solved: Mask) -> Mask:
    """Pin and release buses in the `solved` lanes. Returns those that need solving again."""
    changed = 0
    for i in range(len(network.nodes)):
        if network.nodes[i].kind == PV:
            low, high = re(lanes(state.q_range)[i]), im(lanes(state.q_range)[i])
            q = im(lanes(state.output)[i])
            regulating = solved & state.holds_voltage[i] & ~state.holds_angle[i]
            beyond = regulating & ((q > high + SWITCH_TOLERANCE) | (q < low - SWITCH_TOLERANCE))
            releases = lanes(state.releases)
            freed = solved & ~state.holds_voltage[i] & (releases[i] < _RELEASES)
            if freed:
                freed &= wrong_side(state, i) > SWITCH_TOLERANCE
                releases[i] += where(freed, 1.0, 0.0)
                state.holds_voltage[i] |= freed
            if beyond:
                pin(state, i, beyond, min(max(q, low), high))
            changed |= beyond | freed
    return changed
