"""The outer loop for Q limits: switching PV buses to PQ at a limit, and back again."""

import math

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import sharing, update_groups, wanted_q
from powerflow_service.kernel.data import MEMBER, PV, Network
from powerflow_service.kernel.lanes import Mask, Real, im, pair, re, spread, where
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.state import State
from varflow_model.devices import BusMode

# Well inside the tolerance of a limit, and well above that of the solver.
SWITCH_TOLERANCE = 1e-7
# A bus that has switched back to PV this often stays at its limit, so switching always ends.
_RELEASES = 12
_PQ_MODE, _PV_MODE, _SLACK_MODE = int(BusMode.PQ), int(BusMode.PV), int(BusMode.SLACK)
_AT_Q_MIN, _AT_Q_MAX = int(BusMode.AT_Q_MIN), int(BusMode.AT_Q_MAX)


@inlined
def switch_to_pq(state: State, i: int, chosen: Mask, q: Real) -> None:
    """In the `chosen` lanes, switch bus `i` to PQ, with its generators giving `q`."""
    generation = lanes(state.generation)
    generation[i] = pair(re(generation[i]), where(chosen, q, im(generation[i])))
    state.holds_voltage[i] &= ~chosen


@inlined
def limit_side(state: State, i: int) -> Real:
    """For a bus at a Q limit: 1 at its upper, -1 at its lower, and 0 if those are the same."""
    low, high = re(lanes(state.q_range)[i]), im(lanes(state.q_range)[i])
    return where(low < high, where(im(lanes(state.generation)[i]) >= high, 1.0, -1.0), 0.0)


@inlined
def wrong_side(state: State, i: int) -> Real:
    """For a bus at a Q limit: how far its voltage has crossed the set-point."""
    return limit_side(state, i) * (lanes(state.magnitude)[i] - lanes(state.setpoint)[i])


@inlined
def bus_mode(network: Network, state: State, i: int) -> Real:
    """The `BusMode` of an energised bus."""
    unregulated = spread(_PQ_MODE)
    if network.nodes[i].kind == PV:
        at_upper = im(lanes(state.generation)[i]) >= im(lanes(state.q_range)[i])
        unregulated = where(at_upper, _AT_Q_MAX, _AT_Q_MIN)
    regulating = state.holds_voltage[i] | sharing(network, state, i)
    return where(state.holds_angle[i], _SLACK_MODE, where(regulating, _PV_MODE, unregulated))


@inlined
def regulates_locally(network: Network, i: int) -> bool:
    """Whether it is a PV bus that holds its own voltage alone."""
    c = network.nodes[i].coupling
    return bool(network.nodes[i].kind == PV and (c < 0 or network.couplings[c].kind != MEMBER))


@inlined
def member_wrong_side(network: Network, state: State, c: int) -> Real:
    """As `wrong_side`. While others hold the bus, how far its share has come back inside."""
    member = network.couplings[c]
    hold = network.nodes[member.other].coupling
    regulated = network.couplings[hold].other
    gap = lanes(state.magnitude)[regulated] - lanes(state.setpoint)[regulated]
    q = im(lanes(state.generation)[member.bus])
    gap += (q - member.fixed_q) * (network.couplings[hold].share / member.share)
    inside = q - wanted_q(member, state)
    return limit_side(state, member.bus) * where(state.coupled[hold], inside, gap)


@compiled
def _switch_members(network: Network, state: State, solved: Mask, releasing: bool) -> Mask:
    changed, releases = 0, lanes(state.releases)
    for c in network.members:
        i = network.couplings[c].bus
        low, high = re(lanes(state.q_range)[i]), im(lanes(state.q_range)[i])
        q, may_switch = im(lanes(state.output)[i]), solved & ~state.holds_angle[i]
        beyond = (q > high + SWITCH_TOLERANCE) | (q < low - SWITCH_TOLERANCE)
        beyond &= may_switch & state.coupled[c]
        freed = may_switch & ~state.coupled[c] & (releases[i] < _RELEASES) if releasing else 0
        freed &= member_wrong_side(network, state, c) > SWITCH_TOLERANCE
        releases[i] += where(freed, 1.0, 0.0)
        switch_to_pq(state, i, beyond, min(max(q, low), high))
        state.coupled[c] ^= beyond | freed
        changed |= beyond | freed
    update_groups(network, state)
    return changed


@compiled
def switch(network: Network, state: State, solved: Mask, releasing: bool) -> Mask:
    """Switch buses in the `solved` lanes to PQ and, if `releasing`, back to PV.

    Returns the lanes that need solving again.
    """
    changed = _switch_members(network, state, solved, releasing) if len(network.members) else 0
    for i in range(len(network.nodes)):
        if regulates_locally(network, i):
            low, high = re(lanes(state.q_range)[i]), im(lanes(state.q_range)[i])
            q = im(lanes(state.output)[i])
            regulating = solved & state.holds_voltage[i] & ~state.holds_angle[i]
            beyond = regulating & ((q > high + SWITCH_TOLERANCE) | (q < low - SWITCH_TOLERANCE))
            releases = lanes(state.releases)
            freed = solved & ~state.holds_voltage[i] & (releases[i] < _RELEASES) if releasing else 0
            if freed:
                freed &= wrong_side(state, i) > SWITCH_TOLERANCE
                releases[i] += where(freed, 1.0, 0.0)
                state.holds_voltage[i] |= freed
            if beyond:
                switch_to_pq(state, i, beyond, min(max(q, low), high))
            changed |= beyond | freed
    return changed


@inlined
def pinned_side(network: Network, state: State, i: int) -> Real:
    """For a PV bus: 1 at its upper Q limit, -1 at its lower, and 0 while it regulates."""
    mode = bus_mode(network, state, i)
    return where(abs(mode - _AT_Q_MAX) < 0.5, 1.0, where(abs(mode - _AT_Q_MIN) < 0.5, -1.0, 0.0))


@inlined
def pin(network: Network, state: State, i: int, side: Real) -> None:
    """The inverse of `pinned_side`, in the lanes in which the bus regulates and is no slack."""
    shared, q_range = sharing(network, state, i), lanes(state.q_range)[i]
    limit = where(side > 0.0, im(q_range), re(q_range))
    chosen = (abs(side) > 0.0) & (state.holds_voltage[i] | shared) & ~state.holds_angle[i]
    chosen &= abs(limit) < math.inf
    switch_to_pq(state, i, chosen, limit)
    if shared:
        state.coupled[network.nodes[i].coupling] &= ~chosen


@inlined
def gave_up(state: State, i: int) -> Mask:
    """The lanes in which a PV bus may no longer leave its limit."""
    return lanes(state.releases)[i] >= _RELEASES  # type: ignore[no-any-return]
