"""Putting each scenario's own loads and generation into its lane."""

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import LEVEL, LOAD, PQ, Network, Scenarios
from powerflow_service.kernel.lanes import WIDTH, Complex, Real, im, pair, re, spread, where
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.state import State
from varflow_model.arrays import Complexes, Floats


@inlined
def own_power(network: Network, state: State, rows: Floats, column: int, usual: float) -> Real:
    """Each lane's entry of a column, in per unit, or the study's if there are no rows."""
    if not len(rows):
        return spread(usual)
    power = spread(0.0)
    for k in range(WIDTH):
        power = where(1 << k, rows[state.scenarios[k], column], power)
    return power * (1.0 / network.base_mva)


@inlined
def own_load(network: Network, state: State, scenarios: Scenarios, i: int) -> Complex:
    bus = network.buses[i]
    return pair(
        own_power(network, state, scenarios.load_mw, bus.row, bus.load.real),
        own_power(network, state, scenarios.load_mvar, bus.row, bus.load.imag),
    )


@inlined
def each_part(one: Complex, other: Complex) -> Complex:
    return pair(re(one) * re(other), im(one) * im(other))


@inlined
def _copy(rows: Complexes, state: State, out: Floats) -> None:
    for k in range(WIDTH if len(rows) else 0):
        row = min(state.scenarios[k], len(rows) - 1)
        for i in range(rows.shape[1]):
            out[i, 0, k], out[i, 1, k] = rows[row, i].real, rows[row, i].imag


@inlined
def own_q_shift(state: State, scenarios: Scenarios, curve: int) -> Complex:
    shift = spread(0j)
    for k in range(WIDTH if len(scenarios.q_shifts) else 0):
        shift = where(1 << k, scenarios.q_shifts[state.scenarios[k], curve], shift)
    return shift


@compiled
def _follow_capability_curves(network: Network, state: State, scenarios: Scenarios) -> None:
    """At a load bus, both limits of a generator are the Q that it gives."""
    for curve, g in enumerate(network.curved):
        i, shift = network.generators[g].bus, own_q_shift(state, scenarios, curve)
        if network.nodes[i].kind == PQ:
            lanes(state.injection)[i] += pair(0.0, re(shift))
        else:
            lanes(state.q_shift)[i] += shift
            lanes(state.q_range)[i] += shift


@compiled
def inject(network: Network, state: State, scenarios: Scenarios) -> None:
    """A bus's load keeps the shares of constant power, current and impedance that it has."""
    _copy(scenarios.growth, state, state.growth)
    _copy(scenarios.room, state, state.room)
    state.varied[0] = (
        len(scenarios.load_mw) + len(scenarios.load_mvar) + len(scenarios.generation_mw)
    )
    for g in network.curved:
        lanes(state.q_shift)[network.generators[g].bus] = 0j
    if not state.varied[0]:
        return
    injection = lanes(state.injection)
    for i in range(len(network.nodes)):
        bus, injection[i] = network.buses[i], network.nodes[i].injection
        if network.nodes[i].kind != LEVEL:
            added = own_load(network, state, scenarios, i) - bus.load
            injection[i] -= each_part(added, spread(bus.constant_share))
    for c in range(len(network.couplings)):
        coupling = network.couplings[c]
        if coupling.kind == LOAD:
            load, usual = (
                own_load(network, state, scenarios, coupling.bus),
                network.buses[coupling.bus].load,
            )
            ratio = pair(
                re(load) / usual.real if usual.real else spread(1.0),
                im(load) / usual.imag if usual.imag else spread(1.0),
            )
            current, impedance = lanes(state.load_parts)[c]
            lanes(state.load_parts)[c] = each_part(current, ratio), each_part(impedance, ratio)
    for g in range(len(network.generators) if len(scenarios.generation_mw) else 0):
        i, usual_p = network.generators[g].bus, network.generators[g].p
        if i >= 0:
            more = own_power(network, state, scenarios.generation_mw, g, usual_p) - usual_p
            if network.nodes[i].kind == PQ:
                injection[i] += more
            else:
                lanes(state.generation)[i] += more
    if len(scenarios.q_shifts):
        _follow_capability_curves(network, state, scenarios)
