"""The L-index and the loadability margin: for a batch, or for one vector with its PV curve."""

import numpy as np

from powerflow_service.kernel.continuation import CurveLog, End
from powerflow_service.kernel.data import LEVEL, Network, State, new_state
from powerflow_service.kernel.predictor import Predictor, new_predictor
from powerflow_service.kernel.stability import StabilityMetric, stability_rows
from powerflow_service.network import by_node
from powerflow_service.prepared import PreparedStudy
from powerflow_service.workers import Workers
from varflow_api.loadability import CurveEnd, Loadability
from varflow_api.solution import RowStatus
from varflow_model.arrays import Complexes, Floats, Ints
from varflow_model.errors import InputError

MARGIN_COST = 15
"""About what a margin costs, in power flows. Only the size of slices and chunks depends on it."""
_NO_CURVE = CurveLog(0.1, np.empty(0, np.int64), np.empty((0, 2)))
_WEAKEST_BUSES = 5
_CURVE_STEPS, _MOST_POINTS = 40, 20_000


def stability(
    prepared: PreparedStudy, workers: Workers, vectors: Floats, l_index: bool, margin: bool
) -> Floats:
    """By `StabilityMetric` and vector. Only those asked for, where the vector solves, are set."""
    network = _growing(prepared) if margin else prepared.network
    out = np.empty((len(StabilityMetric), len(vectors)))

    def work(state: State, begin: int, end: int) -> None:
        predictor = new_predictor(len(network.nodes))
        stability_rows(
            network, prepared.start, state, predictor, _NO_CURVE, vectors, begin, end, l_index, out
        )

    workers.run(network, len(vectors), work, MARGIN_COST if margin else 1)
    return out


def pv_curve(prepared: PreparedStudy, vector: Floats) -> Loadability:
    network, grid = _growing(prepared), prepared.resolved.grid
    growth = prepared.resolved.study.loadability
    numbers = grid.buses["number"][network.buses["row"]]
    load_mw = float(_load(prepared)[_growing_buses(prepared)].real.sum())
    # The margin comes from the same steps as in a batch, and the curve from shorter ones.
    metrics, predictor = _trace(prepared, network, vector, _NO_CURVE)
    status = RowStatus(int(metrics[StabilityMetric.STATUS]))
    if status is not RowStatus.CONVERGED:
        return Loadability(status, growth, load_mw, q_limits=network.q_limits)

    weakest = _weakest(network, predictor)
    drop = abs(predictor.magnitude[:, 0] - prepared.start.magnitude).max()
    points = np.full((_MOST_POINTS, 2 + len(weakest)), np.nan)
    _trace(prepared, network, vector, CurveLog(max(drop, 0.1) / _CURVE_STEPS, weakest, points))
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


def _trace(
    prepared: PreparedStudy, network: Network, vector: Floats, curve: CurveLog
) -> tuple[Floats, Predictor]:
    state, predictor = new_state(network), new_predictor(len(network.nodes))
    out = np.empty((len(StabilityMetric), 1))
    stability_rows(
        network, prepared.start, state, predictor, curve, np.array([vector]), 0, 1, True, out
    )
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


def _load(prepared: PreparedStudy) -> Complexes:
    return np.asarray(by_node(prepared.network, prepared.resolved.injections.load_mva))


def _growing_buses(prepared: PreparedStudy) -> Ints:
    numbers = prepared.resolved.grid.buses["number"][prepared.network.buses["row"]]
    bus = prepared.resolved.study.loadability.bus
    return np.flatnonzero(
        (prepared.network.nodes["kind"] != LEVEL) & (bus is None or numbers == bus)
    )


def _growing(prepared: PreparedStudy) -> Network:
    """The network with its study's direction of growth, scaled to add 1 p.u. of load."""
    study, load = prepared.resolved.study, _load(prepared)
    if study.loadability.p_only:
        load = load.real.astype(np.complex128)
    if study.loadability.bus is None:
        if load.real.sum() <= 0:
            raise InputError("loadability", "the grid has no load to raise: name a bus to load")
        generation = prepared.resolved.topology.by_bus(prepared.resolved.injections.generation_mw)
        growth = (by_node(prepared.network, generation) - load) / load.real.sum()
    else:
        growth, (bus,) = np.zeros_like(load), _growing_buses(prepared)
        # A bus with no load has no power factor, and takes real power alone.
        growth[bus] = -load[bus] / load[bus].real if load[bus].real > 0 else -1.0
    return prepared.network._replace(growth=growth)
