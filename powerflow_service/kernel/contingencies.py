"""The entry point for N-1 analysis: each lane solves one control vector under one outage."""

import math
from enum import IntEnum, auto
from typing import NamedTuple

from powerflow_service.kernel.branch import flows
from powerflow_service.kernel.compiler import compiled, entry_point, inlined
from powerflow_service.kernel.couplings import update_groups
from powerflow_service.kernel.data import (
    LEVEL,
    BaseCases,
    Network,
    Pace,
    Scenarios,
    SingleOrDouble,
    Start,
)
from powerflow_service.kernel.lanes import (
    WIDTH,
    Mask,
    Real,
    im,
    lane,
    pair,
    re,
    spread,
    sqrt,
    where,
)
from powerflow_service.kernel.memory import Lanes, lanes
from powerflow_service.kernel.metrics import beyond, loading_squared, overload
from powerflow_service.kernel.newton import CONVERGED, ITERATION_LIMIT
from powerflow_service.kernel.outages import OutageState, OutageTable, trip
from powerflow_service.kernel.q_limits import bus_mode, gave_up, pin
from powerflow_service.kernel.rows import power_flow, unload
from powerflow_service.kernel.settings import apply, reset
from powerflow_service.kernel.state import State
from varflow_model.arrays import Bools, Floats, Ints

VM, VA, MODE, DROP = range(4)


class OutageMetric(IntEnum):
    """What the kernel returns for each vector and outage. Violations are sizes, in p.u.

    All but the neighbours' are within the scope. A limit is an index of the envelope.
    """

    STATUS = 0
    TOTAL = auto()
    LOW = auto()
    LOW_BUS = auto()
    HIGH = auto()
    HIGH_BUS = auto()
    OVERLOAD = auto()
    OVERLOAD_BRANCH = auto()
    DROP = auto()
    DROP_BUS = auto()
    NEIGHBOUR = auto()
    NEIGHBOUR_LIMIT = auto()


class Pairs(NamedTuple):
    """The scenarios to solve. The allowances are only for the envelope."""

    vector: Ints
    outage: Ints
    allowance: Floats
    neighbour_allowance: Floats
    share: Floats
    """How much of the outage is applied."""

    def some(self, chosen: slice | Bools) -> "Pairs":
        return Pairs._make(each[chosen] for each in self)


@inlined
def _keep_worst(metrics: Lanes, metric: int, place: int, size: Real, element: int) -> None:
    """Keep the largest size in `metric`, and its element in `place`."""
    larger = size > metrics[metric]
    metrics[metric] = where(larger, size, metrics[metric])
    metrics[place] = where(larger, element, metrics[place])


@inlined
def _count(metrics: Lanes, metric: int, size: Real, element: int, own: bool, first: int) -> None:
    """Count a violation of the limit `first + element`. The metric's element follows it."""
    if own:
        metrics[OutageMetric.TOTAL] += max(size, 0.0)
        _keep_worst(metrics, metric, metric + 1, size, element)
    else:
        limit = first + element
        _keep_worst(metrics, OutageMetric.NEIGHBOUR, OutageMetric.NEIGHBOUR_LIMIT, size, limit)


@inlined
def voltage_drop(state: State, outaged: OutageState, i: int) -> Real:
    return lanes(outaged.drops_from)[i] - lanes(state.magnitude)[i]


@compiled
def _measure(network: Network, state: State, outages: OutageTable, outaged: OutageState) -> None:
    metrics, size = lanes(state.metrics), len(network.nodes)
    for metric in range(len(state.metrics)):
        metrics[metric] = 0.0
    for i in range(size):
        bus = network.buses[i]
        excess = beyond(lanes(state.magnitude)[i], bus.emergency_vm_min, bus.emergency_vm_max)
        if abs(excess) > 0.0:
            excess = where(outaged.dead[i], 0.0, excess)
            _count(metrics, OutageMetric.LOW.value, -excess, i, bus.own, 0)
            _count(metrics, OutageMetric.HIGH.value, excess, i, bus.own, size)
    for b in outages.rated:
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        square = loading_squared(branch, state, branch.emergency_weights, at_from, at_to)
        excess = overload(square, branch.emergency_rating)
        if excess > 0.0:
            excess = where(outaged.open[b] | outaged.dead[branch.from_bus], 0.0, excess)
            own = branch.loss_share > 0.0
            _count(metrics, OutageMetric.OVERLOAD.value, excess, b, own, 2 * size)
    for i in range(len(outaged.drops_from)):
        bus, first = network.buses[i], 2 * size + len(network.branches)
        excess = where(outaged.dead[i], 0.0, voltage_drop(state, outaged, i) - bus.max_drop)
        _count(metrics, OutageMetric.DROP.value, excess, i, bus.own, first)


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
                if len(out) > DROP:
                    drop = lane(voltage_drop(state, outaged, i), k)
                    out[DROP, first + k, network.buses[i].row] = drop


@inlined
def _widen(envelope: Lanes, limit: int, excess: Real, outage: Real, among: Mask) -> None:
    """Ties go to the first outage, so that the order of solving does not matter."""
    old = envelope[limit]
    wider = (excess > re(old)) | ((excess >= re(old)) & (outage < im(old)))
    envelope[limit] = where(wider & among, pair(excess, outage), old)


@compiled
def widen_envelope(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    pairs: Pairs,
    first: int,
    solved: Mask,
) -> None:
    outage = own = others = spread(0.0)
    for k in range(min(WIDTH, len(pairs.outage) - first)):
        outage = where(1 << k, pairs.outage[first + k], outage)
        own = where(1 << k, pairs.allowance[first + k], own)
        others = where(1 << k, pairs.neighbour_allowance[first + k], others)
    envelope, size = lanes(outaged.envelope), len(network.nodes)
    for i in range(size):
        bus, vm, live = network.buses[i], lanes(state.magnitude)[i], solved & ~outaged.dead[i]
        allowance = own if bus.own else others
        _widen(envelope, i, bus.emergency_vm_min - vm - allowance, outage, live)
        _widen(envelope, size + i, vm - bus.emergency_vm_max - allowance, outage, live)
        if bus.max_drop < math.inf:
            excess = voltage_drop(state, outaged, i) - bus.max_drop
            _widen(envelope, 2 * size + len(network.branches) + i, excess - allowance, outage, live)
    for b in outages.rated:
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        square = loading_squared(branch, state, branch.emergency_weights, at_from, at_to)
        excess = sqrt(square) - branch.emergency_rating
        live = solved & ~(outaged.open[b] | outaged.dead[branch.from_bus])
        allowance = own if branch.loss_share > 0.0 else others
        _widen(envelope, 2 * size + b, excess - allowance, outage, live)


@compiled
def _load_base_case(bases: BaseCases, vector: int, outaged: OutageState, chosen: Mask) -> None:
    voltage, magnitude, side = lanes(outaged.voltage), lanes(outaged.magnitude), lanes(outaged.side)
    for i in range(len(outaged.dead)):
        voltage[i] = where(chosen, bases.voltage[vector, i], voltage[i])
        magnitude[i] = where(chosen, bases.magnitude[vector, i], magnitude[i])
        side[i] = where(chosen, bases.side[vector, i], side[i])
    drops_from = lanes(outaged.drops_from)
    for i in range(min(len(outaged.drops_from), bases.drops_from.shape[1])):
        drops_from[i] = where(chosen, bases.drops_from[vector, i], drops_from[i])


@compiled
def load_vectors(
    network: Network,
    state: State,
    outaged: OutageState,
    scenarios: Scenarios,
    bases: BaseCases,
    vectors: Ints,
    q_limits: bool,
) -> Mask:
    """Put the base case of each of the first `vectors` in a lane. Returns those that are solved.

    `state.scenarios` must say which base cases `outaged` holds, or be -1.
    """
    solved = 0
    for k in range(WIDTH):
        vector = vectors[min(k, len(vectors) - 1)]
        if state.scenarios[k] != vector:
            _load_base_case(bases, vector, outaged, -1 << k)
            for onward in range(k, WIDTH):
                state.scenarios[onward] = vector
        if k < len(vectors) and bases.solved[vector]:
            solved |= 1 << k
    for i in range(len(network.nodes)):
        lanes(state.voltage)[i] = lanes(outaged.voltage)[i]
        lanes(state.magnitude)[i] = lanes(outaged.magnitude)[i]
    reset(network, state, q_limits)
    apply(network, state, scenarios)
    return solved


@compiled
def forget_vectors(state: State) -> None:
    for k in range(WIDTH):
        state.scenarios[k] = -1


@compiled
def saturate(network: Network, state: State, outages: OutageTable, outaged: OutageState) -> None:
    """Put generators at the Q limits that they are at in the base case."""
    for i in outages.regulators:
        pin(network, state, i, lanes(outaged.side)[i])


@compiled
def load_pairs(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    scenarios: Scenarios,
    bases: BaseCases,
    pairs: Pairs,
    first: int,
    saturated: bool,
) -> Mask:
    """Put the pairs from `first` in the lanes. Returns those whose base case is solved."""
    vectors = pairs.vector[first:]
    solved = load_vectors(network, state, outaged, scenarios, bases, vectors, outages.q_limits)
    for k in range(min(WIDTH, len(vectors))):
        n, share = pairs.outage[first + k], pairs.share[first + k]
        trip(network, state, outages, outaged, scenarios, n, share, k)
    if saturated:
        saturate(network, state, outages, outaged)
    update_groups(network, state)
    return solved


@compiled
def restore(network: Network, state: State, outaged: OutageState) -> None:
    """Undo what of the outages `reset` does not."""
    for i in range(len(network.nodes)):
        state.first_term[i], outaged.dead[i] = network.first_term[i], 0
    for b in range(len(network.branches)):
        outaged.open[b] = 0


@entry_point
def outage_pairs(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    scenarios: Scenarios,
    bases: BaseCases,
    pace: Pace,
    pairs: Pairs,
    out: Floats,
    voltages: Floats,
) -> None:
    """Fill `out[metric, pair]`, starting each pair from its base case.

    `voltages[VM or VA or MODE or DROP, pair, bus]` is filled too, if it has pairs.
    """
    none = SingleOrDouble(state.factors.single[:0], state.factors.double[:0])
    as_is = Start(bases.voltage[0, :0], bases.magnitude[0, :0], none, bases.side[0, :0], pace)
    forget_vectors(state)
    end, saturated = len(pairs.vector), pace.switch_within > 0
    for first in range(0, end, WIDTH):
        active = load_pairs(
            network, state, outages, outaged, scenarios, bases, pairs, first, saturated
        )
        status = power_flow(network, state, active, as_is, outages.q_limits)[0]
        if saturated:
            for i in outages.regulators:
                status = where(gave_up(state, i), ITERATION_LIMIT, status)
        _measure(network, state, outages, outaged)
        lanes(state.metrics)[OutageMetric.STATUS] = status
        unload(state.metrics, out, first, end)
        if len(outaged.envelope):
            widen_envelope(network, state, outages, outaged, pairs, first, status <= CONVERGED)
        if voltages.shape[1]:
            _write_voltages(network, state, outaged, voltages, first, end)
        restore(network, state, outaged)
