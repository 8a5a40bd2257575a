"""Results by element, in the user's units and order."""

import math
from typing import NamedTuple

import numpy as np

from powerflow_service.kernel.branch import flows
from powerflow_service.kernel.compiler import compiled
from powerflow_service.kernel.data import LEVEL, PQ, Network
from powerflow_service.kernel.lanes import WIDTH, Real, im, lane, re, sqrt
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.metrics import (
    beyond,
    generated_q,
    loading_squared,
    overload,
    q_excess,
)
from powerflow_service.kernel.q_limits import bus_mode
from powerflow_service.kernel.state import State
from varflow_model.arrays import Floats

VM, VA, P_GENERATED, Q_GENERATED, VOLTAGE_EXCESS, Q_EXCESS, P_EXCESS, MODE, SHIFT = range(9)
P_FROM, Q_FROM, P_TO, Q_TO, FLOW_EXCESS = range(5)


class Details(NamedTuple):
    """Indexed by metric, scenario and element. It has no scenarios if it is not wanted."""

    buses: Floats
    branches: Floats
    """It has no elements if only the buses are wanted."""
    angles: bool
    sums: Floats = np.empty((0, 0))
    """By scenario and reactive sum, without its constant. It may be wanted without the rest."""
    loadings: Floats = np.empty((0, 0))
    """By scenario and branch. So may this."""


@compiled
def _put(out: Floats, metric: int, first: int, column: int, value: Real) -> None:
    for k in range(min(WIDTH, out.shape[1] - first)):
        out[metric, first + k, column] = lane(value, k)


@compiled
def write_details(network: Network, state: State, details: Details, first: int) -> None:
    base, out = network.base_mva, details.buses
    for i in range(len(network.nodes)):
        if network.nodes[i].kind == LEVEL:
            continue
        bus, vm = network.buses[i], lanes(state.magnitude)[i]
        _put(out, VM, first, bus.row, vm)
        _put(out, MODE, first, bus.row, bus_mode(network, state, i))
        _put(out, VOLTAGE_EXCESS, first, bus.row, beyond(vm, bus.vm_min, bus.vm_max))
        for k in range(min(WIDTH, out.shape[1] - first) if details.angles else 0):
            angle = math.atan2(state.voltage[i, 1, k], state.voltage[i, 0, k])
            out[VA, first + k, bus.row] = math.degrees(angle)
        if network.nodes[i].kind != PQ:
            p, q = re(lanes(state.output)[i]), im(lanes(state.output)[i])
            _put(out, P_GENERATED, first, bus.row, p * base)
            _put(out, Q_GENERATED, first, bus.row, q * base)
            _put(out, P_EXCESS, first, bus.row, beyond(p, bus.p_min, bus.p_max) * base)
            _put(out, Q_EXCESS, first, bus.row, q_excess(network, state, i) * base)
    for n in range(len(network.islands)):
        _put(out, SHIFT, first, network.buses[network.islands[n].slack].row, lanes(state.shift)[n])

    for b in range(len(network.branches) if details.branches.shape[2] else 0):
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        square = loading_squared(branch, state, branch.weights, at_from, at_to)
        excess = overload(square, branch.rating)
        for metric, value in (
            (P_FROM, re(at_from)),
            (Q_FROM, im(at_from)),
            (P_TO, re(at_to)),
            (Q_TO, im(at_to)),
            (FLOW_EXCESS, excess),
        ):
            _put(details.branches, metric, first, branch.row, value * base)


@compiled
def write_loadings(network: Network, state: State, out: Floats, first: int) -> None:
    for branch in network.branches:
        at_from, at_to = flows(branch, state)
        loading = sqrt(loading_squared(branch, state, branch.weights, at_from, at_to))
        for k in range(min(WIDTH, len(out) - first)):
            out[first + k, branch.row] = lane(loading, k) * network.base_mva


@compiled
def write_sums(network: Network, state: State, out: Floats, first: int) -> None:
    """`out` begins at 0."""
    for term in network.sum_terms:
        if term.bus >= 0:
            q = generated_q(network, state, term.bus)
        else:
            at_from, at_to = flows(network.branches[term.branch], state)
            q = im(at_to) if term.at_to_end else im(at_from)
        for k in range(min(WIDTH, len(out) - first)):
            out[first + k, term.sum] += term.weight * network.base_mva * lane(q, k)


def new_details(rows: int, buses: int, branches: int, angles: bool = True) -> Details:
    return Details(np.zeros((9, rows, buses)), np.zeros((5, rows, branches)), angles)


NO_DETAILS = new_details(0, 0, 0)
