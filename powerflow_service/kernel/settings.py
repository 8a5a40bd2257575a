"""Putting control vectors into lanes."""

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import PQ, SLACK, Network, Records, State
from powerflow_service.kernel.lanes import ALL, WIDTH, Complex, Mask, abs2, conj, pair, spread
from powerflow_service.kernel.memory import lanes
from varflow_api.arrays import Floats
from varflow_api.controls import ControlKind


@compiled
def reset(network: Network, state: State, q_limits: bool) -> None:
    """Give every lane the grid's own set-points and bus types."""
    for i in range(len(network.nodes)):
        kind = network.nodes[i].kind
        state.generates[i] = state.holds_voltage[i] = 0 if kind == PQ else ALL
        state.holds_angle[i] = ALL if kind == SLACK else 0
        if kind != PQ:
            bus = network.buses[i]
            lanes(state.generation)[i] = pair(bus.generation_p, 0.0)
            lanes(state.setpoint)[i] = bus.setpoint
            if q_limits:
                lanes(state.q_range)[i] = pair(bus.switch_q_min, bus.switch_q_max)
                lanes(state.releases)[i] = 0.0


@inlined
def turn_of(branch: Records, state: State) -> Complex:
    """The factor from a branch's from bus to the far side of its ideal transformer."""
    if branch.control < 0:
        return spread(branch.turn)
    return branch.turn * lanes(state.setting)[branch.control]


@inlined
def admittances(branch: Records, state: State) -> tuple[Complex, Complex, Complex, Complex]:
    """A branch's part of Ybus: from-from, from-to, to-from and to-to."""
    turn = turn_of(branch, state)
    return (
        (branch.series + branch.from_shunt) * abs2(turn),
        -branch.series * conj(turn),
        -branch.series * turn,
        spread(branch.series + branch.to_shunt),
    )


@compiled
def apply(network: Network, state: State, vectors: Floats) -> Mask:
    """Give each lane its row of `vectors`. Returns the lanes whose settings make sense."""
    setting, admittance = lanes(state.setting), lanes(state.admittance)
    for k in range(WIDTH):
        row = state.rows[k]
        for c in range(len(network.controls)):
            state.setting[c, k] = vectors[row, c]

    valid = ALL
    for c in range(len(network.controls)):
        control, value = network.controls[c], setting[c]
        if control.kind != ControlKind.SHUNT:
            valid &= value > 0.0
        if control.kind == ControlKind.VOLTAGE:
            lanes(state.setpoint)[control.target] = value
        elif control.kind == ControlKind.TAP:
            setting[c] = 1.0 / value
            parts = admittances(network.branches[control.target], state)
            for k in range(3):
                admittance[control.term + k] = parts[k]
        else:
            admittance[control.term] = pair(0.0, value / network.base_mva)
    return valid
