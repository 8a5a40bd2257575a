"""Putting an outage into a lane.

An outage changes no pattern. A branch or a shunt is cancelled by terms of Ybus that are 0 in the
other lanes, and a bus that it cuts off is masked as if it held its voltage and angle.
"""

from typing import NamedTuple

import numpy as np

from powerflow_service.kernel.branch import admittances
from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import sharing, wanted_q
from powerflow_service.kernel.data import BANK, MEMBER, PARTS, Network, Records, Scenarios, record
from powerflow_service.kernel.injections import each_part, own_load, own_power, own_q_shift
from powerflow_service.kernel.lanes import Complex, im, pair, re, spread, where
from powerflow_service.kernel.memory import allocate, lanes
from powerflow_service.kernel.q_limits import switch_to_pq
from powerflow_service.kernel.state import State
from varflow_model.arrays import Floats, Ints

OPEN = 0
"""The `target` is a branch. For the next six kinds of action it is a node."""
REAL_POWER = 1
"""Generator `other` of the user's grid gives none."""
Q_RANGE = 2
"""The generators that are left have the limits in `value`."""
FIXED_Q = 3
"""No generator regulates, and the imaginary part of `State.generation` becomes `value`'s."""
SHED = 4
"""A constant power of `value` trips, which is `share` of any load that a scenario adds. So do the
shares `current` and `impedance` of coupling `other`, if that is not -1."""
SHUNT = 5
"""An admittance of `value` trips, and the setting of control `other`, if that is not -1."""
BALANCE = 6
"""It is a slack, and that of the distributed slack's island `other`, if that is not -1."""
UNCOUPLE = 7
"""The `target` is a coupling."""
PART, DROP = 8, 9
"""The range of `OutageTable.tree` from `target` to `other` runs on apart, or is not energised."""

ACTION = record(
    kind="i8", target="i8", other="i8", value="c16", share="c16", current="c16", impedance="c16"
)


class OutageTable(NamedTuple):
    actions: Records
    first: Ints
    """By outage, and one more: where its actions begin."""
    tree: Ints
    place: Ints
    """By node: where it is in `tree`."""
    rated: Ints
    """The branches that have a limit after an outage."""
    q_limits: bool
    regulators: Ints
    """The PV buses."""


class OutageState(NamedTuple):
    """What one thread needs for outages, beside its `State`."""

    voltage: Floats
    """By bus, before any outage, as are the next three. `side` is its `pinned_side`."""
    magnitude: Floats
    side: Floats
    drops_from: Floats
    """Empty if no voltage drop is limited."""
    dead: Ints
    """By bus: the lanes in which it is cut off."""
    open: Ints
    """By branch: the lanes in which it is out."""
    envelope: Floats
    """By limit: the largest excess so far and, as imaginary part, its outage. It may be empty."""


def new_outage_state(network: Network, with_envelope: bool) -> OutageState:
    size = len(network.nodes)
    masks = np.zeros(size, np.int64), np.zeros(len(network.branches), np.int64)
    drops = size if np.isfinite(network.buses["max_drop"]).any() else 0
    envelope = allocate(2 * size + len(network.branches) + drops if with_envelope else 0, 2)
    envelope[:, 0] = -np.inf
    before = allocate(size, 2), allocate(size), allocate(size), allocate(drops)
    return OutageState(*before, *masks, envelope)


@inlined
def _cancel(state: State, t: int, row: int, column: int, admittance: Complex, k: int) -> None:
    lanes(state.admittance)[t] = where(1 << k, -admittance, 0j)
    state.terms[t].column, state.terms[t].next = column, state.first_term[row]
    state.first_term[row] = t


@inlined
def _open_branch(network: Network, state: State, b: int, share: float, t: int, k: int) -> None:
    branch = network.branches[b]
    from_bus, to_bus = branch.from_bus, branch.to_bus
    parts = admittances(branch, state)
    for n, (row, column) in enumerate(
        ((from_bus, from_bus), (from_bus, to_bus), (to_bus, from_bus), (to_bus, to_bus))
    ):
        _cancel(state, t + n, row, column, parts[n] * share, k)


@compiled
def _change_generation(
    network: Network, state: State, scenarios: Scenarios, action: Records, share: float, k: int
) -> None:
    i, chosen, generation = action.target, 1 << k, lanes(state.generation)
    if not state.generates[i]:
        generation[i] = 0j
        state.generates[i] = chosen
    if action.kind == REAL_POWER:
        usual = network.generators[action.other].p
        lost = own_power(network, state, scenarios.generation_mw, action.other, usual)
        generation[i] -= pair(where(chosen, lost * share, 0.0), 0.0)
        for p in range(len(network.participants)):
            if network.participants[p].generator == action.other:
                state.takes_part[p] &= ~chosen
        curve = network.generators[action.other].curve
        if curve >= 0:
            lanes(state.q_shift)[i] -= where(chosen, own_q_shift(state, scenarios, curve), 0j)
        return
    shift = lanes(state.q_shift)[i] if len(state.q_shift) else spread(0j)
    if action.kind == Q_RANGE:
        lanes(state.q_range)[i] = where(chosen, shift + action.value, lanes(state.q_range)[i])
    else:
        switch_to_pq(state, i, chosen, re(shift) + action.value.imag)
        state.holds_angle[i] &= ~chosen
        if sharing(network, state, i):
            state.coupled[network.nodes[i].coupling] &= ~chosen


@compiled
def _shed(
    network: Network, state: State, scenarios: Scenarios, action: Records, share: float, k: int
) -> None:
    i, chosen, injection = action.target, 1 << k, lanes(state.injection)
    if not state.varied[0]:
        state.varied[0] = 1
        for node in range(len(network.nodes)):
            injection[node] = network.nodes[node].injection
    added = own_load(network, state, scenarios, i) - network.buses[i].load
    lost = each_part(added, spread(action.share)) + action.value
    injection[i] = where(chosen, injection[i] + lost * share, injection[i])
    if action.other >= 0:
        current, impedance = lanes(state.load_parts)[action.other]
        lanes(state.load_parts)[action.other] = (
            current - each_part(current, where(chosen, action.current * share, 0j)),
            impedance - each_part(impedance, where(chosen, action.impedance * share, 0j)),
        )


@compiled
def _uncouple(network: Network, state: State, c: int, q_limits: bool, k: int) -> None:
    """A DC link stops. A regulator that is parted from its bus keeps its Q."""
    coupling, chosen = network.couplings[c], 1 << k
    if coupling.kind == MEMBER and state.coupled[c] & chosen:
        i, q, q_range = coupling.bus, wanted_q(coupling, state), lanes(state.q_range)
        if q_limits:
            q = min(max(q, re(q_range[i])), im(q_range[i]))
        q_range[i] = where(chosen, pair(q, q), q_range[i])
        switch_to_pq(state, i, chosen, q)
        state.holds_angle[i] &= ~chosen
    state.coupled[c] &= ~chosen


@compiled
def _cut_off(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    action: Records,
    k: int,
) -> None:
    """Generators take no part in a distributed slack once they are parted from most of the grid."""
    chosen = 1 << k
    for p in range(len(network.participants)):
        if action.target <= outages.place[network.participants[p].bus] < action.other:
            state.takes_part[p] &= ~chosen
    for place in range(action.target, action.other if action.kind == DROP else 0):
        i = outages.tree[place]
        outaged.dead[i] |= chosen
        state.holds_voltage[i] |= chosen
        state.holds_angle[i] |= chosen
        state.setpoint[i, k] = state.magnitude[i, k]


@compiled
def trip(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    scenarios: Scenarios,
    n: int,
    share: float,
    k: int,
) -> None:
    """Put a share of outage `n` in lane `k`."""
    t = len(network.terms) + k * network.outage_terms
    for a in range(outages.first[n], outages.first[n + 1]):
        action = outages.actions[a]
        if action.kind == OPEN:
            _open_branch(network, state, action.target, share, t, k)
            outaged.open[action.target] |= 1 << k
            t += 4
        elif action.kind <= FIXED_Q:
            _change_generation(network, state, scenarios, action, share, k)
        elif action.kind == SHED:
            _shed(network, state, scenarios, action, share, k)
        elif action.kind == SHUNT:
            mvar = state.setting[action.other, k] if action.other >= 0 else 0.0
            admittance = spread(action.value + 1j * mvar / network.base_mva)
            if action.other >= 0 and len(state.admittance_change):
                admittance += lanes(state.admittance_change)[PARTS * action.other + BANK]
            _cancel(state, t, action.target, action.target, admittance * share, k)
            t += 1
        elif action.kind == BALANCE:
            state.holds_angle[action.target] |= 1 << k
            if action.other >= 0:
                state.slacks[action.other, k] = action.target
        elif action.kind == UNCOUPLE:
            _uncouple(network, state, action.target, outages.q_limits, k)
        else:
            _cut_off(network, state, outages, outaged, action, k)
