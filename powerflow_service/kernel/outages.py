"""Putting an outage into a lane.

An outage changes no pattern. A branch is cancelled by four terms of Ybus that are 0 in the
other lanes, and a bus that it cuts off is masked as if it held its voltage and angle.
"""

from typing import NamedTuple

import numpy as np

from powerflow_service.kernel.branch import admittances
from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import sharing, wanted_q
from powerflow_service.kernel.data import CONVERTER, MEMBER, Network, Records, Scenarios, record
from powerflow_service.kernel.injections import own_power
from powerflow_service.kernel.lanes import im, pair, re, where
from powerflow_service.kernel.memory import allocate, lanes
from powerflow_service.kernel.q_limits import switch_to_pq
from powerflow_service.kernel.state import State
from varflow_model.arrays import Floats, Ints

OUTAGE = record(
    branch="i8",  # Or -1.
    generator="i8",  # Its index in the user's grid, or -1.
    bus="i8",  # Of the generator, or -1.
    q="f8",  # What the imaginary part of `State.generation` becomes there.
    q_min="f8",
    q_max="f8",
    last_regulator="?",
    new_slack="i8",  # Or -1.
    old_slack="i8",  # The one that it takes over from.
    first_dead="i8",  # The buses cut off, as a range of `OutageTable.tree`.
    end_dead="i8",
    first_cut="i8",  # The same if they run on, with a new slack.
    end_cut="i8",
)


class OutageTable(NamedTuple):
    cases: Records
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
    """By bus, before any outage, as are `magnitude` and `side`, which is its `pinned_side`."""
    magnitude: Floats
    side: Floats
    dead: Ints
    """By bus: the lanes in which it is cut off."""
    open: Ints
    """By branch: the lanes in which it is out."""
    envelope: Floats
    """By limit: the largest excess so far and, as imaginary part, its outage. It may be empty."""


def new_outage_state(network: Network, with_envelope: bool) -> OutageState:
    size = len(network.nodes)
    masks = np.zeros(size, np.int64), np.zeros(len(network.branches), np.int64)
    envelope = allocate((2 * size + len(network.branches)) * with_envelope, 2)
    envelope[:, 0] = -np.inf
    return OutageState(allocate(size, 2), allocate(size), allocate(size), *masks, envelope)


@inlined
def _open_branch(network: Network, state: State, b: int, k: int) -> None:
    branch = network.branches[b]
    from_bus, to_bus = branch.from_bus, branch.to_bus
    parts = admittances(branch, state)
    for n, (row, column) in enumerate(
        ((from_bus, from_bus), (from_bus, to_bus), (to_bus, from_bus), (to_bus, to_bus))
    ):
        t = len(network.terms) + 4 * k + n
        lanes(state.admittance)[t] = where(1 << k, -parts[n], 0j)
        state.terms[t].column, state.terms[t].next = column, state.first_term[row]
        state.first_term[row] = t


@inlined
def _trip_generator(
    network: Network, state: State, scenarios: Scenarios, case: Records, k: int
) -> None:
    i, chosen = case.bus, 1 << k
    generation = lanes(state.generation)
    if not state.generates[i]:
        generation[i] = 0j
        state.generates[i] = chosen
    usual = network.generators[case.generator].p
    lost = own_power(network, state, scenarios.generation_mw, case.generator, usual)
    generation[i] = where(chosen, pair(re(generation[i]) - lost, case.q), generation[i])
    lanes(state.q_range)[i] = where(chosen, pair(case.q_min, case.q_max), lanes(state.q_range)[i])
    if case.last_regulator:
        state.holds_voltage[i] &= ~chosen
        state.holds_angle[i] &= ~chosen
        if sharing(network, state, i):
            state.coupled[network.nodes[i].coupling] &= ~chosen


@compiled
def _cut_couplings(network: Network, state: State, outages: OutageTable, n: int, k: int) -> None:
    """Stop the DC links that an outage parts. A regulator parted from its bus keeps its Q."""
    case, chosen, place = outages.cases[n], 1 << k, outages.place
    for c in range(len(network.couplings)):
        coupling = network.couplings[c]
        i, other = coupling.bus, coupling.other
        if coupling.kind == MEMBER:
            other = network.couplings[network.nodes[other].coupling].other
        elif coupling.kind != CONVERTER:
            continue
        cut_off = case.first_cut <= place[i] < case.end_cut
        dead = case.first_dead <= place[i] < case.end_dead
        if dead or cut_off != (case.first_cut <= place[other] < case.end_cut):
            state.coupled[c] &= ~chosen
            if coupling.kind == MEMBER:
                q, q_range = wanted_q(coupling, state), lanes(state.q_range)
                if outages.q_limits:
                    q = min(max(q, re(q_range[i])), im(q_range[i]))
                q_range[i] = where(chosen, pair(q, q), q_range[i])
                switch_to_pq(state, i, chosen, q)


@compiled
def _leave_distribution(
    network: Network, state: State, outages: OutageTable, n: int, k: int
) -> None:
    """A generator takes no part if it trips, or is parted from the greater part of its island."""
    case, place = outages.cases[n], outages.place
    for p in range(len(network.participants)):
        each = network.participants[p]
        parted = case.first_dead <= place[each.bus] < case.end_dead
        if case.new_slack >= 0 and network.islands[each.island].slack == case.old_slack:
            state.slacks[each.island, k] = case.new_slack
            parted = case.branch >= 0 and not case.first_cut <= place[each.bus] < case.end_cut
        if parted or each.generator == case.generator:
            state.takes_part[p] &= ~(1 << k)


@inlined
def trip(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    scenarios: Scenarios,
    n: int,
    k: int,
) -> None:
    """Put outage `n` in lane `k`."""
    case, chosen = outages.cases[n], 1 << k
    if case.branch >= 0:
        _open_branch(network, state, case.branch, k)
        outaged.open[case.branch] |= chosen
    else:
        _trip_generator(network, state, scenarios, case, k)
    if case.first_cut < case.end_cut:
        _cut_couplings(network, state, outages, n, k)
    if len(network.islands):
        _leave_distribution(network, state, outages, n, k)
    if case.new_slack >= 0:
        state.holds_angle[case.new_slack] |= chosen
    for place in range(case.first_dead, case.end_dead):
        i = outages.tree[place]
        outaged.dead[i] |= chosen
        state.holds_voltage[i] |= chosen
        state.holds_angle[i] |= chosen
        state.setpoint[i, k] = state.magnitude[i, k]
