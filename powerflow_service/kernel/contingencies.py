"""The entry point for N-1 analysis: each lane solves one control vector under one outage.

An outage changes no pattern. A branch is cancelled by four terms of Ybus that are 0 in the
other lanes, and a bus that it cuts off is masked as if it held its voltage and angle.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from powerflow_service.kernel.branch import admittances, flows
from powerflow_service.kernel.compiler import compiled, entry_point, inlined
from powerflow_service.kernel.couplings import sharing, update_groups, wanted_q
from powerflow_service.kernel.data import (
    CONVERTER,
    LEVEL,
    MEMBER,
    Network,
    Records,
    Start,
    State,
    record,
)
from powerflow_service.kernel.lanes import WIDTH, Real, im, lane, pair, re, spread, where
from powerflow_service.kernel.memory import Lanes, allocate, lanes
from powerflow_service.kernel.metrics import beyond, overload
from powerflow_service.kernel.newton import CONVERGED
from powerflow_service.kernel.q_limits import bus_mode, switch_to_pq
from powerflow_service.kernel.rows import power_flow, solve_group, unload
from powerflow_service.kernel.settings import apply, reset
from varflow_model.arrays import Floats, Ints

VM, VA, MODE = range(3)

OUTAGE = record(
    branch="i8",  # Or -1.
    generator="i8",  # Its index in the user's grid, or -1.
    bus="i8",  # Of the generator, or -1.
    generation="c16",  # What `State.generation` becomes there.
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


class OutageState(NamedTuple):
    """What one thread needs for outages, beside its `State`."""

    voltage: Floats
    """By bus, before any outage, as is `magnitude`."""
    magnitude: Floats
    dead: Ints
    """By bus: the lanes in which it is cut off."""
    open: Ints
    """By branch: the lanes in which it is out."""


class OutageMetric(IntEnum):
    """What the kernel returns for each vector and outage. Violations are sizes, in p.u."""

    STATUS = 0
    TOTAL = auto()
    LOW = auto()
    LOW_BUS = auto()
    HIGH = auto()
    HIGH_BUS = auto()
    OVERLOAD = auto()
    OVERLOAD_BRANCH = auto()


def new_outage_state(network: Network) -> OutageState:
    size = len(network.nodes)
    masks = np.zeros(size, np.int64), np.zeros(len(network.branches), np.int64)
    return OutageState(allocate(size, 2), allocate(size), *masks)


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
def _trip_generator(network: Network, state: State, case: Records, k: int) -> None:
    i, chosen = case.bus, 1 << k
    generation = lanes(state.generation)
    if not state.generates[i]:
        generation[i] = 0j
        state.generates[i] = chosen
    generation[i] = where(chosen, case.generation, generation[i])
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
def _trip(
    network: Network, state: State, outages: OutageTable, outaged: OutageState, n: int, k: int
) -> None:
    """Put outage `n` in lane `k`."""
    case, chosen = outages.cases[n], 1 << k
    if case.branch >= 0:
        _open_branch(network, state, case.branch, k)
        outaged.open[case.branch] |= chosen
    else:
        _trip_generator(network, state, case, k)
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


@inlined
def _keep_worst(metrics: Lanes, metric: int, place: int, size: Real, element: int) -> None:
    """Keep the largest size in `metric`, and its element in `place`."""
    larger = size > metrics[metric]
    metrics[metric] = where(larger, size, metrics[metric])
    metrics[place] = where(larger, element, metrics[place])


@compiled
def _measure(network: Network, state: State, outages: OutageTable, outaged: OutageState) -> None:
    metrics, total = lanes(state.metrics), spread(0.0)
    for metric in range(len(state.metrics)):
        metrics[metric] = 0.0
    for i in range(len(network.nodes)):
        bus = network.buses[i]
        excess = beyond(lanes(state.magnitude)[i], bus.emergency_vm_min, bus.emergency_vm_max)
        if abs(excess) > 0.0:
            excess = where(outaged.dead[i], 0.0, excess)
            total += abs(excess)
            _keep_worst(metrics, OutageMetric.LOW, OutageMetric.LOW_BUS, -excess, i)
            _keep_worst(metrics, OutageMetric.HIGH, OutageMetric.HIGH_BUS, excess, i)
    for b in outages.rated:
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        excess = overload(branch, state, branch.emergency_rating, at_from, at_to)
        if excess > 0.0:
            excess = where(outaged.open[b] | outaged.dead[branch.from_bus], 0.0, excess)
            total += excess
            _keep_worst(metrics, OutageMetric.OVERLOAD, OutageMetric.OVERLOAD_BRANCH, excess, b)
    metrics[OutageMetric.TOTAL] = total


@compiled
def _write_voltages(
    network: Network, state: State, outaged: OutageState, out: Floats, first: int, end: int
) -> None:
    for k in range(min(WIDTH, end - first)):
        for i in range(len(network.nodes)):
            if network.nodes[i].kind != LEVEL and not outaged.dead[i] >> k & 1:
                angle = math.atan2(state.voltage[i, 1, k], state.voltage[i, 0, k])
                out[VM, first + k, network.buses[i].row] = state.magnitude[i, k]
                out[VA, first + k, network.buses[i].row] = math.degrees(angle)
                out[MODE, first + k, network.buses[i].row] = lane(bus_mode(network, state, i), k)


@compiled
def _copy_starts(state: State, outaged: OutageState, first_vector: int) -> None:
    """Start each lane at its vector's base-case voltages. Neighbouring lanes mostly share one."""
    voltage, magnitude = lanes(state.voltage), lanes(state.magnitude)
    for k in range(WIDTH):
        if k == 0 or state.scenarios[k] != state.scenarios[k - 1]:
            onward, source = -1 << k, state.scenarios[k] - first_vector
            for i in range(len(state.slot)):
                own = pair(outaged.voltage[i, 0, source], outaged.voltage[i, 1, source])
                voltage[i] = where(onward, own, voltage[i])
                magnitude[i] = where(onward, outaged.magnitude[i, source], magnitude[i])


@compiled
def _restore(network: Network, state: State, outaged: OutageState) -> None:
    for i in range(len(network.nodes)):
        state.first_term[i], outaged.dead[i] = network.first_term[i], 0
    for b in range(len(network.branches)):
        outaged.open[b] = 0


@entry_point
def outage_pairs(
    network: Network,
    start: Start,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    vectors: Floats,
    begin: int,
    end: int,
    out: Floats,
    voltages: Floats,
) -> None:
    """Fill `out[metric, pair]`, where pair = vector * outages + outage, from `begin` up to `end`.

    `voltages[VM or VA or MODE, pair, bus]` is filled too, if it has pairs.
    """
    count, size = len(outages.cases), len(network.nodes)
    as_is = Start(start.voltage[:0], start.magnitude[:0], start.factors[:0])
    end_vector = (end - 1) // count + 1
    for first_vector in range(begin // count, end_vector, WIDTH):
        # Each outage starts from its own vector's base-case solution.
        solved = (
            solve_group(network, start, state, vectors, first_vector, end_vector)[0] <= CONVERGED
        )
        for i in range(size):
            lanes(outaged.voltage)[i] = lanes(state.voltage)[i]
            lanes(outaged.magnitude)[i] = lanes(state.magnitude)[i]

        last = min(end, (first_vector + WIDTH) * count)
        for first in range(max(begin, first_vector * count), last, WIDTH):
            active = 0
            for k in range(WIDTH):
                state.scenarios[k] = min(first + k, last - 1) // count
                if first + k < last:
                    active |= (solved >> (state.scenarios[k] - first_vector) & 1) << k
            _copy_starts(state, outaged, first_vector)
            reset(network, state, outages.q_limits)
            apply(network, state, vectors)
            for k in range(min(WIDTH, last - first)):
                _trip(network, state, outages, outaged, (first + k) % count, k)
            update_groups(network, state)

            status = power_flow(network, state, active, as_is, outages.q_limits)[0]
            _measure(network, state, outages, outaged)
            lanes(state.metrics)[OutageMetric.STATUS] = status
            unload(state.metrics, out, first, last)
            if voltages.shape[1]:
                _write_voltages(network, state, outaged, voltages, first, last)
            _restore(network, state, outaged)
