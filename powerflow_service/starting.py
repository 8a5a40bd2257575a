"""The point from which every row of a study starts: its solution at the present settings."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from powerflow_service.kernel.data import PQ, SLACK, Figure, Network, Start, State, new_state
from powerflow_service.kernel.details import NO_DETAILS
from powerflow_service.kernel.rows import solve_rows
from varflow_api.arrays import Floats
from varflow_api.solution import RowStatus
from varflow_api.study import ResolvedStudy

_NO_FACTORS = np.empty((0, 2, 2, 1))


def find_start(resolved: ResolvedStudy, network: Network) -> Start:
    """Solve from each guess in turn. If none leads to a solution, start at the last."""
    for guess in _guesses(resolved, network):
        state = solve_alone(network._replace(q_limits=False), guess, resolved.controls.present)
        if state.figures[Figure.STATUS, 0] == RowStatus.CONVERGED:
            factors = state.factors[..., :1].copy()
            return Start(
                voltage=state.voltage[:, 0, 0] + 1j * state.voltage[:, 1, 0],
                magnitude=state.magnitude[:, 0].copy(),
                factors=factors if np.isfinite(factors).all() else _NO_FACTORS,
            )
    return guess


def solve_alone(network: Network, start: Start, vector: Floats) -> State:
    """Solve one row, and return the lanes as they end, with the Jacobian factorised."""
    state, figures = new_state(network), np.empty((len(Figure), 1))
    solve_rows(network, start, state, np.array([vector]), 0, 1, figures, NO_DETAILS, True)
    return state


def _guesses(resolved: ResolvedStudy, network: Network) -> Iterator[Start]:
    """The grid's own voltages, as MATPOWER would start; then 1 p.u. at a DC flow's angles."""
    buses = resolved.study.grid.buses[network.buses["row"]]
    angle = np.radians(buses["va_deg"])

    def guess(magnitude: Floats | float, angle: Floats) -> Start:
        held = np.where(network.nodes["kind"] == PQ, magnitude, network.buses["setpoint"])
        return Start(held * np.exp(1j * angle), held, _NO_FACTORS)

    yield guess(np.where(buses["vm_pu"] > 0, buses["vm_pu"], 1.0), angle)
    yield guess(1.0, _dc_angles(network, angle))


def _dc_angles(network: Network, slack_angle: Floats) -> Floats:
    nodes, branches = network.nodes, network.branches
    count, free = len(branches), nodes["kind"] != SLACK
    ends = np.concatenate([branches["from_bus"], branches["to_bus"]])
    incidence = coo_array(
        (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)), (count, len(nodes))
    ).tocsr()
    # |y| rather than 1/x keeps the matrix regular, whatever the signs of the reactances.
    weighted = incidence.T @ diags_array(abs(branches["series"]))
    power = nodes["injection"].real + (nodes["kind"] != PQ) * network.buses["generation_p"]
    # A DC flow has no losses, so spread the surplus that covers them over the loads.
    load = np.maximum(-power, 0)
    if load.any() and power.sum() > 0:
        power = power - power.sum() * load / load.sum()
    angle = np.where(free, 0.0, slack_angle)
    surplus = power - weighted @ (incidence @ angle + np.angle(branches["turn"]))
    if free.any():
        angle[free] = spsolve((weighted @ incidence).tocsr()[free][:, free].tocsc(), surplus[free])
    return angle
