"""Kessel and Glavitsch's L-index: 0 at no load, and about 1 at voltage collapse."""

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import sharing, without_admittances
from powerflow_service.kernel.data import Network
from powerflow_service.kernel.lanes import Complex, Mask, Real, abs2, spread, sqrt, where
from powerflow_service.kernel.memory import Block, lanes
from powerflow_service.kernel.sparse_lu import eliminate_row, identity, masked, plus, substitute
from powerflow_service.kernel.state import State


@inlined
def _multiplying(y: Complex, unless: Mask) -> Block:
    """The block that multiplies by y: it takes 1 to y, and j to jy."""
    return masked((y, y * 1j), unless, unless)


@compiled
def l_index(network: Network, state: State) -> Real:
    """The largest |1 - U/V|, where U are the voltages if load buses drew no current.

    A bus switched to PQ at a Q limit counts as a load bus. Overwrites the factors, which must be
    in double precision, and the residual.
    """
    pattern, slot = network.pattern, state.slot
    voltage, lu, unloaded = (
        lanes(state.voltage),
        lanes(state.factors.double),
        lanes(state.residual.double),
    )
    without_admittances(network, state)
    for i in range(len(network.nodes)):
        held = state.holds_voltage[i] | sharing(network, state, i)
        for starts in (pattern.lower, pattern.upper):
            for s in range(starts[i], starts[i + 1]):
                lu[s] = _multiplying(spread(network.ybus.by_slot[s]), held)
                slot[pattern.column[s]] = s
        t = state.first_term[i]
        while t >= 0:
            s = slot[state.terms[t].column]
            lu[s] = plus(lu[s], _multiplying(lanes(state.admittance)[t], held))
            t = state.terms[t].next
        lu[slot[i]] = plus(lu[slot[i]], identity(held, held))
        eliminate_row(pattern, lu, slot, i)
        unloaded[i] = where(held, voltage[i], 0j)
    substitute(pattern, lu, unloaded)

    worst = spread(0.0)
    for i in range(len(network.nodes)):
        worst = max(worst, abs2(voltage[i] - unloaded[i]) / abs2(voltage[i]))
    return sqrt(worst)
