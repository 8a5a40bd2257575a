"""Losses, voltage figures and violations of solved lanes."""

import math

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import PQ, SLACK, Figure, Network, Records, State
from powerflow_service.kernel.lanes import Complex, Real, abs2, conj, im, re, spread, sqrt, where
from powerflow_service.kernel.memory import Lanes, lanes
from powerflow_service.kernel.settings import turn_of


@inlined
def beyond(value: Real, low: float, high: float) -> Real:
    """Positive above `high`, negative below `low`, and 0 between them."""
    return value - min(max(value, low), high)


@inlined
def flows(branch: Records, state: State) -> tuple[Complex, Complex]:
    """The power entering a branch at its from end and at its to end."""
    voltage = lanes(state.voltage)
    near, far = voltage[branch.from_bus] * turn_of(branch, state), voltage[branch.to_bus]
    current = branch.series * (near - far)
    return (
        near * conj(current + branch.from_shunt * near),
        far * conj(branch.to_shunt * far - current),
    )


@inlined
def overload(rating: float, at_from: Complex, at_to: Complex) -> Real:
    square = max(abs2(at_from), abs2(at_to))
    over = square > rating * rating
    return where(over, sqrt(square) - rating, 0.0) if over else spread(0.0)


@inlined
def _count(figures: Lanes, kind: int, excess: Real) -> None:
    size = abs(excess)
    figures[kind] += size
    figures[kind + 1] += size * size
    figures[Figure.WORST] = max(figures[Figure.WORST], size)


@compiled
def measure(network: Network, state: State, injected: Real) -> None:
    figures = lanes(state.figures)
    for k in range(len(state.figures)):
        figures[k] = 0.0
    loss = injected
    deviation = total = profile = spread(0.0)
    for i in range(len(network.nodes)):
        bus, kind, vm = network.buses[i], network.nodes[i].kind, lanes(state.magnitude)[i]
        loss -= bus.shunt_g * vm * vm
        total += vm
        if bus.vm_max < math.inf:
            profile += abs(vm - bus.vm_max)
        _count(figures, Figure.VOLTAGE, beyond(vm, bus.vm_min, bus.vm_max))
        if kind == PQ:
            deviation += abs(vm - 1.0)
        else:
            output = lanes(state.output)[i]
            _count(figures, Figure.GENERATOR_Q, beyond(im(output), bus.q_min, bus.q_max))
            if kind == SLACK:
                _count(figures, Figure.SLACK_P, beyond(re(output), bus.p_min, bus.p_max))
    for b in network.rated:
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        _count(figures, Figure.BRANCH_FLOW, overload(branch.rating, at_from, at_to))
    figures[Figure.LOSS], figures[Figure.DEVIATION] = loss, deviation
    figures[Figure.PROFILE] = profile
    figures[Figure.AVERAGE] = total / len(network.nodes)
