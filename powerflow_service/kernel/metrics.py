"""Losses, voltage metrics and violations of solved lanes."""

import math

from powerflow_service.kernel.branch import flows
from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import drawn_power
from powerflow_service.kernel.data import LEVEL, PQ, SLACK, Metric, Network, Records
from powerflow_service.kernel.lanes import Complex, Real, abs2, im, re, spread, sqrt, where
from powerflow_service.kernel.memory import Lanes, lanes
from powerflow_service.kernel.state import State


@inlined
def beyond(value: Real, low: float, high: float) -> Real:
    """Positive above `high`, negative below `low`, and 0 between them."""
    return value - min(max(value, low), high)


@inlined
def loading_squared(branch: Records, state: State, at_from: Complex, at_to: Complex) -> Real:
    from_square, to_square = abs2(at_from), abs2(at_to)
    if branch.from_weight + branch.to_weight > 0.0:
        from_square *= branch.from_weight / abs2(lanes(state.voltage)[branch.from_bus])
        to_square *= branch.to_weight / abs2(lanes(state.voltage)[branch.to_bus])
    return max(from_square, to_square)


@inlined
def overload(
    branch: Records, state: State, rating: float, at_from: Complex, at_to: Complex
) -> Real:
    square = loading_squared(branch, state, at_from, at_to)
    over = square > rating * rating
    return where(over, sqrt(square) - rating, 0.0) if over else spread(0.0)


@inlined
def _add_violation(metrics: Lanes, total: int, squared: int, excess: Real) -> None:
    size = abs(excess)
    metrics[total] += size
    metrics[squared] += size * size
    metrics[Metric.WORST] = max(metrics[Metric.WORST], size)


@compiled
def measure(network: Network, state: State, injected: Real) -> None:
    metrics = lanes(state.metrics)
    for k in range(len(state.metrics)):
        metrics[k] = 0.0
    loss, count = injected, 0
    if len(network.couplings):
        loss -= drawn_power(network, state)
    deviation = total = profile = spread(0.0)
    for i in range(len(network.nodes)):
        bus, kind, vm = network.buses[i], network.nodes[i].kind, lanes(state.magnitude)[i]
        if kind == LEVEL:
            continue
        count += 1
        loss -= bus.shunt_g * vm * vm
        total += vm
        if bus.vm_max < math.inf:
            profile += abs(vm - bus.vm_max)
        _add_violation(
            metrics, Metric.VOLTAGE, Metric.VOLTAGE_SQUARED, beyond(vm, bus.vm_min, bus.vm_max)
        )
        if kind == PQ:
            deviation += abs(vm - 1.0)
        else:
            output = lanes(state.output)[i]
            _add_violation(
                metrics,
                Metric.GENERATOR_Q,
                Metric.GENERATOR_Q_SQUARED,
                beyond(im(output), bus.q_min, bus.q_max),
            )
            if kind == SLACK:
                _add_violation(
                    metrics,
                    Metric.SLACK_P,
                    Metric.SLACK_P_SQUARED,
                    beyond(re(output), bus.p_min, bus.p_max),
                )
    for b in network.rated:
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        _add_violation(
            metrics,
            Metric.BRANCH_FLOW,
            Metric.BRANCH_FLOW_SQUARED,
            overload(branch, state, branch.rating, at_from, at_to),
        )
    metrics[Metric.LOSS], metrics[Metric.DEVIATION] = loss, deviation
    metrics[Metric.PROFILE] = profile
    metrics[Metric.AVERAGE] = total / count
