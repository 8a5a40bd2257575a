"""Kessel and Glavitsch's L-index: 0 at no load, and about 1 at voltage collapse."""

from powerflow_service.kernel.compiler import compiled
from powerflow_service.kernel.data import Network, State
from powerflow_service.kernel.lanes import Real, abs2, spread, sqrt, where
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.sparse_lu import (
    add,
    clear_row,
    eliminate_row,
    fix_unknowns,
    substitute,
)


@compiled
def l_index(network: Network, state: State) -> Real:
    """The largest |1 - U/V|, where U are the voltages if load buses drew no current.

    A bus pinned at a Q limit counts as a load bus. Overwrites the factors and the residual.
    """
    start, column, value = network.ybus
    pattern, slot = network.pattern, state.slot
    voltage, lu, unloaded = lanes(state.voltage), lanes(state.factors), lanes(state.residual)
    for i in range(len(network.nodes)):
        clear_row(pattern, lu, slot, i)
        # As a block, multiplying by y takes 1 to y, and j to jy.
        for e in range(start[i], start[i + 1]):
            add(lu, slot[column[e]], spread(value[e]), spread(value[e] * 1j))
        t = state.first_term[i]
        while t >= 0:
            y = lanes(state.admittance)[t]
            add(lu, slot[state.terms[t].column], y, y * 1j)
            t = state.terms[t].next
        held = state.holds_voltage[i]
        if held:
            fix_unknowns(pattern, lu, i, held, held)
        eliminate_row(pattern, lu, slot, i)
        unloaded[i] = where(held, voltage[i], 0j)
    substitute(pattern, lu, unloaded)

    worst = spread(0.0)
    for i in range(len(network.nodes)):
        worst = max(worst, abs2(voltage[i] - unloaded[i]) / abs2(voltage[i]))
    return sqrt(worst)
