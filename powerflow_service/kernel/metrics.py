"""Losses, voltage metrics and violations of solved lanes."""

import math

from powerflow_service.kernel.branch import flows
from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import drawn_power
from powerflow_service.kernel.data import BANK, LEVEL, PQ, SLACK, Metric, Network, Records
from powerflow_service.kernel.lanes import Complex, Real, abs2, im, re, spread, sqrt, where
from powerflow_service.kernel.memory import Lanes, lanes
from powerflow_service.kernel.state import State


@inlined
def beyond(value: Real, low: float, high: float) -> Real:
    """Positive above `high`, negative below `low`, and 0 between them."""
    return value - min(max(value, low), high)


@inlined
def generated_q(network: Network, state: State, i: int) -> Real:
    """A compensator's is as it would be at 1 p.u."""
    q = im(lanes(state.output)[i])
    if network.buses[i].compensated:
        q = q / (lanes(state.magnitude)[i] * lanes(state.magnitude)[i])
    return q


@inlined
def q_excess(network: Network, state: State, i: int) -> Real:
    """As `beyond`, for `generated_q`."""
    bus, q = network.buses[i], generated_q(network, state, i)
    if not len(state.q_shift):
        return beyond(q, bus.q_min, bus.q_max)
    shift = lanes(state.q_shift)[i]
    margin = (network.q_margin if bus.own else 0.0) * (im(shift) - re(shift))
    return q - min(max(q, bus.q_min + re(shift) + margin), bus.q_max + im(shift) - margin)


@inlined
def loading_squared(
    branch: Records, state: State, weights: complex, at_from: Complex, at_to: Complex
) -> Real:
    from_square, to_square = abs2(at_from), abs2(at_to)
    if weights.real + weights.imag > 0.0:
        from_square *= weights.real / abs2(lanes(state.voltage)[branch.from_bus])
        to_square *= weights.imag / abs2(lanes(state.voltage)[branch.to_bus])
    return max(from_square, to_square)


@inlined
def overload(square: Real, rating: float) -> Real:
    """Given `loading_squared`."""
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
    for curve in network.curves:
        if curve.part == BANK:
            vm = lanes(state.magnitude)[curve.bus]
            loss -= re(lanes(state.admittance)[curve.term]) * vm * vm
    deviation = total = profile = target = spread(0.0)
    for i in range(len(network.nodes)):
        bus, kind, vm = network.buses[i], network.nodes[i].kind, lanes(state.magnitude)[i]
        if kind == LEVEL:
            continue
        loss -= bus.shunt_g * vm * vm
        if not bus.own:
            continue
        count += 1
        total += vm
        if bus.target > 0.0:
            target += abs(vm - bus.target)
        if bus.vm_max < math.inf:
            profile += abs(vm - bus.vm_max)
        _add_violation(
            metrics, Metric.VOLTAGE, Metric.VOLTAGE_SQUARED, beyond(vm, bus.vm_min, bus.vm_max)
        )
        if kind == PQ:
            deviation += abs(vm - 1.0)
        else:
            output, excess = lanes(state.output)[i], q_excess(network, state, i)
            _add_violation(metrics, Metric.GENERATOR_Q, Metric.GENERATOR_Q_SQUARED, excess)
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
        square = loading_squared(branch, state, branch.weights, at_from, at_to)
        excess = overload(square, branch.rating)
        _add_violation(metrics, Metric.BRANCH_FLOW, Metric.BRANCH_FLOW_SQUARED, excess)
    metrics[Metric.LOSS], metrics[Metric.DEVIATION] = loss, deviation
    metrics[Metric.PROFILE], metrics[Metric.TARGET] = profile, target
    metrics[Metric.AVERAGE] = total / max(count, 1)
    for b in network.scoped:
        at_from, at_to = flows(network.branches[b], state)
        metrics[Metric.SCOPE_LOSS] += network.branches[b].loss_share * (re(at_from) + re(at_to))
