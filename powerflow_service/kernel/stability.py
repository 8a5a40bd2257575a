"""The kernel's way in for the L-index and the loadability margin."""

from enum import IntEnum, auto

from powerflow_service.kernel.compiler import entry_point
from powerflow_service.kernel.continuation import Curve, trace
from powerflow_service.kernel.data import Network, Start, State
from powerflow_service.kernel.l_index import l_index
from powerflow_service.kernel.lanes import WIDTH
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.newton import CONVERGED
from powerflow_service.kernel.path import Path
from powerflow_service.kernel.rows import solve_group, unload
from varflow_api.arrays import Floats


class Stability(IntEnum):
    STATUS = 0
    L_INDEX = auto()
    MARGIN = auto()
    END = auto()
    LIMITING_BUS = auto()


@entry_point
def stability_rows(
    network: Network,
    start: Start,
    state: State,
    path: Path,
    curve: Curve,
    vectors: Floats,
    begin: int,
    end: int,
    with_l_index: bool,
    out: Floats,
) -> None:
    """Fill `out[figure, row]`, with margins if `network` has a direction of growth."""
    figures = lanes(state.figures)
    for first in range(begin, end, WIDTH):
        status = solve_group(network, start, state, vectors, first, end)[0]
        figures[Stability.STATUS] = status
        if with_l_index:
            figures[Stability.L_INDEX] = l_index(network, state)
        if len(network.growth):
            margin, ending, bus = trace(network, state, path, curve, status <= CONVERGED)
            figures[Stability.MARGIN], figures[Stability.END] = margin, ending
            figures[Stability.LIMITING_BUS] = bus
        unload(state.figures, out, first, end)
