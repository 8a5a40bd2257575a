"""The entry point for the L-index and the loadability margin."""

from enum import IntEnum, auto

from powerflow_service.kernel.compiler import entry_point
from powerflow_service.kernel.continuation import CurveLog, trace
from powerflow_service.kernel.data import Network, Scenarios, Start
from powerflow_service.kernel.l_index import l_index
from powerflow_service.kernel.lanes import WIDTH
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.newton import CONVERGED
from powerflow_service.kernel.predictor import Predictor
from powerflow_service.kernel.rows import solve_group, unload
from powerflow_service.kernel.state import State
from varflow_model.arrays import Floats


class StabilityMetric(IntEnum):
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
    predictor: Predictor,
    curve: CurveLog,
    scenarios: Scenarios,
    begin: int,
    end: int,
    with_l_index: bool,
    out: Floats,
) -> None:
    """Fill `out[metric, scenario]`, with margins if the scenarios have a direction of growth."""
    metrics = lanes(state.metrics)
    for first in range(begin, end, WIDTH):
        status = solve_group(network, start, state, scenarios, first, end)[0]
        metrics[StabilityMetric.STATUS] = status
        if with_l_index:
            metrics[StabilityMetric.L_INDEX] = l_index(network, state)
        if len(scenarios.growth):
            margin, ending, bus = trace(network, state, predictor, curve, status <= CONVERGED)
            metrics[StabilityMetric.MARGIN], metrics[StabilityMetric.END] = margin, ending
            metrics[StabilityMetric.LIMITING_BUS] = bus
        unload(state.metrics, out, first, end)
