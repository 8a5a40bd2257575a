"""Putting control vectors into lanes."""

import math

from powerflow_service.kernel.branch import admittances
from powerflow_service.kernel.compiler import compiled
from powerflow_service.kernel.data import HOLD, MEMBER, PARTS, PQ, SLACK, Network, Scenarios
from powerflow_service.kernel.injections import inject
from powerflow_service.kernel.lanes import ALL, WIDTH, Mask, pair, spread, where
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.state import State


@compiled
def reset(network: Network, state: State, q_limits: bool) -> None:
    """Give every lane the grid's own set-points and bus types."""
    for i in range(len(network.nodes)):
        kind = network.nodes[i].kind
        state.generates[i] = state.holds_voltage[i] = 0 if kind == PQ else ALL
        state.holds_angle[i] = ALL if kind >= SLACK else 0
        if kind != PQ:
            bus = network.buses[i]
            lanes(state.generation)[i] = pair(bus.generation_p, 0.0)
            lanes(state.setpoint)[i] = bus.setpoint
            if q_limits:
                lanes(state.q_range)[i] = pair(bus.switch_q_min, bus.switch_q_max)
                lanes(state.releases)[i] = 0.0
    for c in range(len(network.couplings)):
        coupling, state.coupled[c] = network.couplings[c], ALL
        lanes(state.load_parts)[c] = spread(coupling.current), spread(coupling.impedance)
        lanes(state.scaled_for)[c] = 1.0
        if coupling.kind == MEMBER:
            state.holds_voltage[coupling.bus] = 0
            if not q_limits:
                lanes(state.q_range)[coupling.bus] = pair(-math.inf, math.inf)
        elif coupling.kind == HOLD:
            lanes(state.setpoint)[coupling.other] = network.buses[coupling.other].setpoint
    for n in range(len(network.islands)):
        lanes(state.shift)[n] = network.islands[n].shift
        for k in range(WIDTH):
            state.slacks[n, k] = network.islands[n].slack
    for p in range(len(network.participants)):
        each, state.takes_part[p], lanes(state.added)[p] = network.participants[p], ALL, 0.0
        i, lanes(state.room)[p] = each.bus, pair(each.down, each.up)
        if network.nodes[i].kind == PQ:
            state.generates[i], lanes(state.generation)[i] = ALL, 0j


@compiled
def apply(network: Network, state: State, scenarios: Scenarios) -> Mask:
    """Give each lane its scenario. Returns the lanes whose settings are valid."""
    inject(network, state, scenarios)
    setting, admittance = lanes(state.setting), lanes(state.admittance)
    for k in range(WIDTH):
        scenario = state.scenarios[k]
        for c in range(len(state.setting)):
            state.setting[c, k] = scenarios.vectors[scenario, c]

    valid = ALL
    for c in range(len(network.setpoint_controls)):
        control = network.setpoint_controls[c]
        valid &= setting[control.column] > 0.0
        lanes(state.setpoint)[control.target] = setting[control.column]
    for curve in network.curves:
        value, change = setting[curve.column], spread(network.points[curve.first].change)
        for p in range(curve.first, curve.end):
            point = network.points[p]
            along = point.change + point.slope * (value - point.setting)
            change = where(value >= point.setting, along, change)
        lanes(state.admittance_change)[PARTS * curve.column + curve.part] = change
        if curve.term >= 0:
            admittance[curve.term] = change
    for c in range(len(network.tap_controls)):
        control = network.tap_controls[c]
        valid &= setting[control.column] > 0.0
        setting[control.column] = 1.0 / setting[control.column]
        parts = admittances(network.branches[control.target], state)
        for k in range(3):
            admittance[control.term + k] = parts[k]
    for c in range(len(network.shunt_controls)):
        control = network.shunt_controls[c]
        admittance[control.term] = pair(0.0, setting[control.column] / network.base_mva)
    return valid
