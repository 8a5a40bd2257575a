"""The L-index and the loadability margin: for a batch, or for one vector with its PV curve."""

import numpy as np

from powerflow_service.kernel.continuation import CurveLog, End
from powerflow_service.kernel.data import LEVEL, Network, Scenarios, SingleOrDouble, Start
from powerflow_service.kernel.predictor import Predictor, new_predictor
from powerflow_service.kernel.stability import StabilityMetric, stability_rows
from powerflow_service.kernel.state import State, new_state
from powerflow_service.network import by_node
from powerflow_service.prepared import PreparedStudy
from powerflow_service.workers import Workers, abandoned
from varflow_api.loadability import CurveEnd, Loadability
from varflow_api.solution import RowStatus
from varflow_model.arrays import Floats, Ints
from varflow_model.errors import InputError

MARGIN_COST = 15
"""About what a margin costs, in power flows. Only the size of slices and chunks depends on it."""
_WEAKEST_BUSES = 5
_CURVE_STEPS, _MOST_POINTS = 40, 20_000


def stability(
    prepared: PreparedStudy, workers: Workers, scenarios: Scenarios, l_index: bool, margin: bool
) -> Floats:
    """By `StabilityMetric` and scenario. Only those asked for, where it solves, are set."""
    (network, start), rows = _in_double(prepared), len(scenarios.vectors)
    scenarios = _growing(prepared, scenarios) if margin else scenarios
    out, curve = np.empty((len(StabilityMetric), rows)), _no_curve()

    def work(state: State, begin: int, end: int) -> None:
        predictor = new_predictor(len(network.nodes))
        stability_rows(network, start, state, predictor, curve, scenarios, begin, end, l_index, out)

    workers.run(network, rows, work, MARGIN_COST if margin else 1)
    return out


def _in_double(prepared: PreparedStudy) -> tuple[Network, Start]:
    """The Jacobian is singular at the nose, and the L-index is not refined by further steps."""
    start = prepared.start._replace(
        factors=SingleOrDouble.of(prepared.start.factors.array.astype(np.float64))
    )
    return prepared.network._replace(single=False), start


def pv_curve(prepared: PreparedStudy, vector: Floats) -> Loadability:
    network, grid = prepared.network, prepared.resolved.grid
    growth, scenario = (
        prepared.resolved.study.loadability,
        _growing(prepared, Scenarios.of([vector])),
    )
    numbers = grid.buses["number"][network.buses["row"]]
    load_mw = float(network.buses["load"][_growing_buses(prepared)].real.sum() * grid.base_mva)
    # The margin comes from the same steps as in a batch, and the curve from shorter ones.
    metrics, predictor = _trace(prepared, scenario, _no_curve())
    status = RowStatus(int(metrics[StabilityMetric.STATUS]))
    if status is not RowStatus.CONVERGED:
        return Loadability(status, growth, load_mw, q_limits=network.q_limits)

    weakest = _weakest(network, predictor)
    drop = abs(predictor.magnitude[:, 0] - prepared.start.magnitude).max()
    points = np.full((_MOST_POINTS, 2 + len(weakest)), np.nan)
    curve = CurveLog(max(drop, 0.1) / _CURVE_STEPS, weakest, points, abandoned())
    _trace(prepared, scenario, curve)
    end = np.concatenate(
        [[np.inf, metrics[StabilityMetric.MARGIN]], predictor.magnitude[weakest, 0]]
    )
    points = np.vstack([_forward(points, metrics[StabilityMetric.MARGIN]), end])

    limiting = int(metrics[StabilityMetric.LIMITING_BUS])
    return Loadability(
        status=status,
        growth=growth,
        load_mw=load_mw,
        margin_mw=float(metrics[StabilityMetric.MARGIN] * grid.base_mva),
        ended_by=CurveEnd[End(int(metrics[StabilityMetric.END])).name],
        limiting_bus=int(numbers[limiting]) if limiting >= 0 else None,
        l_index=float(metrics[StabilityMetric.L_INDEX]),
        weakest_buses=tuple(numbers[weakest].tolist()),
        added_mw=points[:, 1] * grid.base_mva,
        vm_pu=points[:, 2:],
        q_limits=network.q_limits,
    )


def _no_curve() -> CurveLog:
    return CurveLog(0.1, np.empty(0, np.int64), np.empty((0, 2)), abandoned())


def _trace(
    prepared: PreparedStudy, scenario: Scenarios, curve: CurveLog
) -> tuple[Floats, Predictor]:
    network, start = _in_double(prepared)
    state, predictor = new_state(network), new_predictor(len(network.nodes))
    out = np.empty((len(StabilityMetric), 1))
    stability_rows(network, start, state, predictor, curve, scenario, 0, 1, True, out)
    return out[:, 0], predictor


def _weakest(network: Network, predictor: Predictor) -> Ints:
    """The buses whose voltages move fastest where the curve ends."""
    rate = abs(predictor.tangent[:, 1, 0]) * predictor.magnitude[:, 0]
    rate[network.nodes["kind"] == LEVEL] = 0.0
    return np.argsort(-rate, kind="stable")[: min(_WEAKEST_BUSES, max(1, np.count_nonzero(rate)))]


def _forward(points: Floats, margin: float) -> Floats:
    """The points short of the end, less those that overshot and were gone back on."""
    points = points[~np.isnan(points[:, 0])]
    later = np.append(np.minimum.accumulate(points[::-1, 0])[::-1][1:], np.inf)
    return np.asarray(points[(points[:, 0] < later[: len(points)]) & (points[:, 1] < margin)])


def _growing_buses(prepared: PreparedStudy) -> Ints:
    numbers = prepared.resolved.grid.buses["number"][prepared.network.buses["row"]]
    bus = prepared.resolved.study.loadability.bus
    return np.flatnonzero(
        (prepared.network.nodes["kind"] != LEVEL) & (bus is None or numbers == bus)
    )


def _growing(prepared: PreparedStudy, scenarios: Scenarios) -> Scenarios:
    """With the study's direction of growth from each one's own loads, scaled to add 1 p.u."""
    resolved, network, growth = (
        prepared.resolved,
        prepared.network,
        prepared.resolved.study.loadability,
    )
    usual = resolved.injections
    p, q, generation = (
        own if len(own) else whole[None]
        for own, whole in (
            (scenarios.load_mw, usual.load_mva.real),
            (scenarios.load_mvar, usual.load_mva.imag),
            (scenarios.generation_mw, usual.generation_mw),
        )
    )
    load = by_node(network, p + 1j * q * (not growth.p_only))
    if growth.bus is None:
        # A running sum adds in one order, whatever the shape of the batch.
        if ((total := load.real.cumsum(axis=1)[:, -1:]) <= 0).any():
            raise InputError("loadability", "the grid has no load to raise: name a bus to load")
        by_bus = np.array([resolved.topology.by_bus(row) for row in generation])
        direction = (by_node(network, by_bus) - load) / total
    else:
        direction, (bus,) = np.zeros_like(load), _growing_buses(prepared)
        # A bus with no load has no power factor, and takes real power alone.
        own = np.where(load[:, bus].real > 0, load[:, bus], 1.0)
        direction[:, bus] = -own / own.real
    return scenarios._replace(growth=np.ascontiguousarray(direction))
