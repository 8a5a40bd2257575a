"""The L-index and the loadability margin: for the rows of a batch, or for one with its PV curve."""

import numpy as np

from powerflow_service.kernel.continuation import Curve, End
from powerflow_service.kernel.data import Complexes, Network, State, new_state
from powerflow_service.kernel.path import Path, new_path
from powerflow_service.kernel.stability import Stability, stability_rows
from powerflow_service.model import Model
from powerflow_service.network import load_mva
from powerflow_service.workers import Workers
from varflow_api.arrays import Floats, Ints
from varflow_api.errors import InputError
from varflow_api.loadability import CurveEnd, Loadability
from varflow_api.solution import RowStatus

MARGIN_COST = 15
"""About what a margin costs, in power flows. Only the size of slices and chunks depends on it."""
_NO_CURVE = Curve(0.1, np.empty(0, np.int64), np.empty((0, 2)))
_WEAKEST_BUSES = 5
_CURVE_STEPS, _MOST_POINTS = 40, 20_000


def stability(
    model: Model, workers: Workers, vectors: Floats, l_index: bool, margin: bool
) -> Floats:
    """By `Stability` and row. Only the figures asked for, of rows that solve, mean anything."""
    network = _growing(model) if margin else model.network
    out = np.empty((len(Stability), len(vectors)))

    def work(state: State, begin: int, end: int) -> None:
        path = new_path(len(network.nodes))
        stability_rows(
            network, model.start, state, path, _NO_CURVE, vectors, begin, end, l_index, out
        )

    workers.run(network, len(vectors), work, MARGIN_COST if margin else 1)
    return out


def pv_curve(model: Model, vector: Floats) -> Loadability:
    network, grid = _growing(model), model.resolved.study.grid
    growth = model.resolved.study.loadability
    numbers = grid.buses["number"][network.buses["row"]]
    load_mw = float(_load(model)[_growing_buses(model)].real.sum())
    # The margin comes from the same steps as in a batch, and the curve from shorter ones.
    figures, path = _trace(model, network, vector, _NO_CURVE)
    status = RowStatus(int(figures[Stability.STATUS]))
    if status is not RowStatus.CONVERGED:
        return Loadability(status, growth, load_mw)

    weakest = _weakest(path)
    drop = abs(path.magnitude[:, 0] - model.start.magnitude).max()
    points = np.full((_MOST_POINTS, 2 + len(weakest)), np.nan)
    _trace(model, network, vector, Curve(max(drop, 0.1) / _CURVE_STEPS, weakest, points))
    end = np.concatenate([[np.inf, figures[Stability.MARGIN]], path.magnitude[weakest, 0]])
    points = np.vstack([_forward(points, figures[Stability.MARGIN]), end])

    limiting = int(figures[Stability.LIMITING_BUS])
    return Loadability(
        status=status,
        growth=growth,
        load_mw=load_mw,
        margin_mw=float(figures[Stability.MARGIN] * grid.base_mva),
        ended_by=CurveEnd[End(int(figures[Stability.END])).name],
        limiting_bus=int(numbers[limiting]) if limiting >= 0 else None,
        l_index=float(figures[Stability.L_INDEX]),
        weakest_buses=tuple(numbers[weakest].tolist()),
        added_mw=points[:, 1] * grid.base_mva,
        vm_pu=points[:, 2:],
    )


def _trace(model: Model, network: Network, vector: Floats, curve: Curve) -> tuple[Floats, Path]:
    state, path = new_state(network), new_path(len(network.nodes))
    out = np.empty((len(Stability), 1))
    stability_rows(network, model.start, state, path, curve, np.array([vector]), 0, 1, True, out)
    return out[:, 0], path


def _weakest(path: Path) -> Ints:
    """The buses whose voltages move fastest where the curve ends."""
    rate = abs(path.tangent[:, 1, 0]) * path.magnitude[:, 0]
    return np.argsort(-rate, kind="stable")[: min(_WEAKEST_BUSES, max(1, np.count_nonzero(rate)))]


def _forward(points: Floats, margin: float) -> Floats:
    """The points short of the end, less those that overshot and were gone back on."""
    points = points[~np.isnan(points[:, 0])]
    later = np.append(np.minimum.accumulate(points[::-1, 0])[::-1][1:], np.inf)
    return np.asarray(points[(points[:, 0] < later[: len(points)]) & (points[:, 1] < margin)])


def _load(model: Model) -> Complexes:
    return np.asarray(load_mva(model.resolved)[model.network.buses["row"]])


def _growing_buses(model: Model) -> Ints:
    numbers = model.resolved.study.grid.buses["number"][model.network.buses["row"]]
    bus = model.resolved.study.loadability.bus
    return np.arange(len(numbers)) if bus is None else np.flatnonzero(numbers == bus)


def _growing(model: Model) -> Network:
    """The network with its study's direction of growth, scaled to add 1 p.u. of load."""
    study, load = model.resolved.study, _load(model)
    if study.loadability.p_only:
        load = load.real.astype(np.complex128)
    if study.loadability.bus is None:
        if load.real.sum() <= 0:
            raise InputError("loadability", "the grid has no load to raise: name a bus to load")
        generation = model.resolved.topology.by_bus(study.grid.generators["p_mw"])
        growth = (generation[model.network.buses["row"]] - load) / load.real.sum()
    else:
        growth, (bus,) = np.zeros_like(load), _growing_buses(model)
        # A bus with no load has no power factor, and takes real power alone.
        growth[bus] = -load[bus] / load[bus].real if load[bus].real > 0 else -1.0
    return model.network._replace(growth=growth)
