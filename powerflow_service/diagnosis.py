"""Diagnosing a power flow that does not converge."""

import numpy as np
from scipy.sparse import bsr_array, csc_array, eye_array
from scipy.sparse.linalg import splu

from powerflow_service.kernel.data import Network
from powerflow_service.kernel.state import State
from powerflow_service.network import scheduled_power
from powerflow_service.prepared import PreparedStudy
from powerflow_service.starting import raise_load, scaled, solve_alone
from varflow_api.solution import MISMATCH, Failure
from varflow_model.arrays import Floats

_WORST_BUSES = 5


def diagnose(prepared: PreparedStudy, vector: Floats) -> Failure:
    network, grid = prepared.network, prepared.resolved.grid
    share, heaviest = raise_load(prepared.resolved, network, vector)
    state = solve_alone(scaled(network, share or 1.0), heaviest, vector)
    free = np.column_stack([state.holds_angle, state.holds_voltage]) & 1 == 0
    mismatch = (
        _least_mismatch(network, state, free, share)
        if share
        else state.residual.array[..., 0].astype(np.float64)
    )
    mismatch = np.where(free & np.isfinite(mismatch), mismatch, 0.0) * grid.base_mva
    size = np.hypot(*mismatch.T)
    worst = np.argsort(-size, kind="stable")[: min(_WORST_BUSES, np.count_nonzero(size))]
    numbers = grid.buses["number"][network.buses["row"][worst]]
    p_mw, q_mvar = mismatch[worst].T
    return Failure(share, MISMATCH.new(len(worst), bus=numbers, p_mw=p_mw, q_mvar=q_mvar))


def _least_mismatch(network: Network, state: State, free: np.ndarray, share: float) -> Floats:
    """The part of the unserved power that no change of voltages can take up.

    A diverged iterate says little. But at the heaviest load that solves, the Jacobian is all
    but singular, and its left null vector is the one direction in which power cannot follow.
    """
    power = scheduled_power(network)
    unserved = ((1 - share) * np.column_stack([power.real, power.imag]) * free).ravel()
    try:
        jacobian = splu(_jacobian(network, state))
    except (RuntimeError, np.linalg.LinAlgError):
        return np.asarray(unserved.reshape(-1, 2))
    null = jacobian.solve(jacobian.solve(unserved), trans="T") * free.ravel()
    return np.asarray((null * (null @ unserved) / (null @ null or 1.0)).reshape(-1, 2))


def _jacobian(network: Network, state: State) -> csc_array:
    """Multiply out the first lane's factors."""
    lower, upper, column = (indices.astype(np.int64) for indices in network.pattern)
    blocks = state.factors.array[..., 0].transpose(0, 2, 1).astype(np.float64, order="C")
    blocks[lower[1:] - 1] = np.linalg.inv(blocks[lower[1:] - 1])
    split, size = lower[-1], 2 * len(network.nodes)
    left = bsr_array((blocks[:split], column[:split], lower), shape=(size, size))
    right = bsr_array((blocks[split:], column[split:], upper - split), shape=(size, size))
    return csc_array(left.tocsr() @ (right.tocsr() + eye_array(size)))
