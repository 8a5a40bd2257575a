"""The branch model of `varflow_model.branch`, for lanes."""

from powerflow_service.kernel.compiler import inlined
from powerflow_service.kernel.data import FROM_SHUNT, PARTS, SERIES, TO_SHUNT, Records
from powerflow_service.kernel.lanes import Complex, conj, spread
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.state import State


@inlined
def _currents(
    branch: Records, state: State, v_from: Complex, v_to: Complex
) -> tuple[Complex, Complex]:
    """The current entering a branch at its from end and at its to end."""
    inverse_ratio, admittance = spread(branch.inverse_ratio), spread(branch.series)
    from_shunt, to_shunt = spread(branch.from_shunt), spread(branch.to_shunt)
    if branch.control >= 0:
        inverse_ratio *= lanes(state.setting)[branch.control]
        if len(state.admittance_change):
            change, first = lanes(state.admittance_change), PARTS * branch.control
            admittance += change[first + SERIES]
            from_shunt += change[first + FROM_SHUNT]
            to_shunt += change[first + TO_SHUNT]
    v_pi = v_from * inverse_ratio
    series = admittance * (v_pi - v_to)
    at_from = (series + from_shunt * v_pi) * conj(inverse_ratio)
    return at_from, to_shunt * v_to - series


@inlined
def flows(branch: Records, state: State) -> tuple[Complex, Complex]:
    """The power entering a branch at its from end and at its to end."""
    v_from, v_to = lanes(state.voltage)[branch.from_bus], lanes(state.voltage)[branch.to_bus]
    i_from, i_to = _currents(branch, state, v_from, v_to)
    return v_from * conj(i_from), v_to * conj(i_to)


@inlined
def admittances(branch: Records, state: State) -> tuple[Complex, Complex, Complex, Complex]:
    """A branch's part of Ybus: from-from, from-to, to-from and to-to."""
    from_from, to_from = _currents(branch, state, spread(1 + 0j), spread(0j))
    from_to, to_to = _currents(branch, state, spread(0j), spread(1 + 0j))
    return from_from, from_to, to_from, to_to
