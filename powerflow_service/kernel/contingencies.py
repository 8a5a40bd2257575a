"""The entry point for N-1 analysis: each lane solves one control vector under one outage."""

import math
from enum import IntEnum, auto

from powerflow_service.kernel.branch import flows
from powerflow_service.kernel.compiler import compiled, entry_point, inlined
from powerflow_service.kernel.couplings import update_groups
from powerflow_service.kernel.data import (
    LEVEL,
    Network,
    Start,
    State,
)
from powerflow_service.kernel.lanes import WIDTH, Real, lane, pair, spread, where
from powerflow_service.kernel.memory import Lanes, lanes
from powerflow_service.kernel.metrics import beyond, overload
from powerflow_service.kernel.newton import CONVERGED
from powerflow_service.kernel.outages import OutageState, OutageTable, trip
from powerflow_service.kernel.q_limits import bus_mode
from powerflow_service.kernel.rows import power_flow, solve_group, unload
from powerflow_service.kernel.settings import apply, reset
from varflow_model.arrays import Floats

VM, VA, MODE = range(3)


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
                trip(network, state, outages, outaged, (first + k) % count, k)
            update_groups(network, state)

            status = power_flow(network, state, active, as_is, outages.q_limits)[0]
            _measure(network, state, outages, outaged)
            lanes(state.metrics)[OutageMetric.STATUS] = status
            unload(state.metrics, out, first, last)
            if voltages.shape[1]:
                _write_voltages(network, state, outaged, voltages, first, last)
            _restore(network, state, outaged)
