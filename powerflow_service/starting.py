"""The initial guess of every scenario of a study: its solution at the present settings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

from powerflow_service.kernel.data import (
    LEVEL,
    NO_BASE_CASES,
    NO_FACTORS,
    SATURATED_PACE,
    SLACK,
    Metric,
    Network,
    Pace,
    Scenarios,
    SingleOrDouble,
    Start,
)
from powerflow_service.kernel.details import MODE, NO_DETAILS, Details, new_details
from powerflow_service.kernel.rows import solve_rows
from powerflow_service.kernel.state import State, new_state
from powerflow_service.network import by_node, scheduled_power
from powerflow_service.workers import Workers
from varflow_api.solution import RowStatus
from varflow_model.arrays import Floats
from varflow_model.devices import BusMode
from varflow_model.resolved import ResolvedStudy

_SLIGHT_TURN, _FEW_STEPS = 1e-6, 3
_ALONE_PACE = Pace(steps=10)
"""With no other lane to keep in step with, factors serve for as long as they converge."""
_STIFF_PU = 1e4
# Below this, a poor guess may have led to one of the equations' unstable solutions.
_SUSPECT_VOLTAGE_PU = 0.8
_FIRST_SHARES = (0.5, 0.25, 0.05, 1e-3, 1e-6)
_SHARE_PRECISION = 5e-4


def choose_precision(resolved: ResolvedStudy, network: Network) -> tuple[Network, Start]:
    """The network with factors in single precision if those serve it, and its start.

    They do not beside a branch of almost no impedance. That shows in the steps that the start's
    factors take to undo a slight turn of the angles, to which the equations respond linearly.
    """
    start, present = find_start(resolved, network), resolved.controls.present
    if len(start.factors.array):
        turn = np.exp(1j * _SLIGHT_TURN * (network.nodes["kind"] < SLACK))
        turned = start._replace(voltage=start.voltage * turn)
        plain = with_solved_shifts(resolved, network._replace(q_limits=False), start)
        if solve_alone(plain, turned, present).metrics[Metric.STEPS, 0] <= _FEW_STEPS:
            return network, start
    elif abs(network.branches["series"]).max(initial=0) < _STIFF_PU:
        return network, start
    network = network._replace(single=False)
    return network, find_start(resolved, network)


def find_start(resolved: ResolvedStudy, network: Network) -> Start:
    """Solve from each guess in turn, then by raising the load. Failing all, start at a guess."""
    network, present = network._replace(q_limits=False), resolved.controls.present
    found: list[Start] = []
    for guess in _guesses(resolved, network):
        if start := _solution(network, guess, present):
            if _lowest(network, start) > _SUSPECT_VOLTAGE_PU:
                return start
            found.append(start)
    if found:
        return max(found, key=lambda start: round(_lowest(network, start), 4))
    share, start = raise_load(resolved, network, present)
    return start if share == 1 else guess


def start_from(
    other: Network, known: Start, network: Network, vector: Floats, workers: Workers
) -> Start | None:
    """A sound solution of `network`, from that of another state of its grid. It has no factors."""
    was_bus, is_bus = (each.nodes["kind"] != LEVEL for each in (other, network))
    rows, size = (
        other.buses["row"][was_bus],
        max(n.buses["row"].max() for n in (other, network)) + 1,
    )
    voltage = np.ones(size, np.complex128)
    voltage[rows] = known.voltage[was_bus]
    voltage = np.where(is_bus, voltage[network.buses["row"]], 1.0)
    guess, found = Start(voltage, abs(voltage), pace=_ALONE_PACE), []
    if all(map(np.array_equal, _equations(network), _equations(other))):
        guess = guess._replace(factors=known.factors)
    plain, scenarios = network._replace(q_limits=False), Scenarios.of([vector])

    def work(state: State, begin: int, end: int) -> None:
        metrics = np.empty((len(Metric), 1))
        solve_rows(
            plain, guess, state, scenarios, begin, end, metrics, NO_DETAILS, NO_BASE_CASES, False
        )
        found.append(_as_start(state, with_factors=False))

    workers.run(network, 1, work)
    return found[0] if found[0] and _lowest(network, found[0]) > _SUSPECT_VOLTAGE_PU else None


def _equations(network: Network) -> tuple[Any, ...]:
    """What must be the same, for factors of one network to be of use in another."""
    return *network.pattern, network.buses["row"], network.nodes["kind"], network.branches["row"]


def with_solved_shifts(resolved: ResolvedStudy, network: Network, start: Start) -> Network:
    """Start a distributed slack where it ends at the present settings."""
    if not len(network.islands):
        return network
    state, islands = solve_alone(network, start, resolved.controls.present), network.islands.copy()
    if state.metrics[Metric.STATUS, 0] == RowStatus.CONVERGED:
        islands["shift"] = state.shift[:, 0]
    return network._replace(islands=islands)


def _lowest(network: Network, start: Start) -> float:
    return float(start.magnitude[network.nodes["kind"] != LEVEL].min())


def raise_load(resolved: ResolvedStudy, network: Network, vector: Floats) -> tuple[float, Start]:
    """The largest share of all loads and generation that solves, up to 1, and its solution."""
    for share in _FIRST_SHARES:
        lighter = scaled(network, share)
        guess = list(_guesses(resolved, lighter))[-1]
        if start := _solution(lighter, guess, vector):
            break
    else:
        return 0.0, guess
    step = share
    while share < 1 and step > _SHARE_PRECISION * share:
        trial = min(share + step, 1.0)
        if further := _solution(scaled(network, trial), start, vector):
            share, start = trial, further
        else:
            step = (trial - share) / 2
    return share, start


def start_near(network: Network, start: Start, vector: Floats) -> Start:
    """The solution at `vector`, with its generators as it saturates them, or else `start`."""
    details = new_details(1, network.buses["row"].max() + 1, 0)
    state = solve_alone(network, start, vector, details)
    if (near := _as_start(state, with_factors=True)) is None or not network.q_limits:
        return near or start
    mode = by_node(network, details.buses[MODE, 0])
    side = (mode == BusMode.AT_Q_MAX) * 1.0 - (mode == BusMode.AT_Q_MIN)
    return near._replace(side=side, pace=SATURATED_PACE)


def solve_alone(
    network: Network, start: Start, vector: Floats, details: Details = NO_DETAILS
) -> State:
    """Solve one scenario, and return the lanes as they end, with the Jacobian factorised."""
    state, metrics = new_state(network), np.empty((len(Metric), 1))
    solve_rows(
        network, start, state, Scenarios.of([vector]), 0, 1, metrics, details, NO_BASE_CASES, True
    )
    return state


def _solution(network: Network, start: Start, vector: Floats) -> Start | None:
    # Scenarios start with no bus switched to PQ, so factors with Q limits on may not suit them.
    return _as_start(solve_alone(network, start, vector), with_factors=not network.q_limits)


def _as_start(state: State, with_factors: bool) -> Start | None:
    if state.metrics[Metric.STATUS, 0] != RowStatus.CONVERGED:
        return None
    factors = state.factors.array[: None if with_factors else 0, ..., :1].copy()
    return Start(
        voltage=state.voltage[:, 0, 0] + 1j * state.voltage[:, 1, 0],
        magnitude=state.magnitude[:, 0].copy(),
        factors=SingleOrDouble.of(factors) if np.isfinite(factors).all() else NO_FACTORS,
    )


def scaled(network: Network, share: float) -> Network:
    nodes, buses, couplings = network.nodes.copy(), network.buses.copy(), network.couplings.copy()
    for part in ("current", "impedance", "offset"):
        couplings[part] *= share
    nodes["injection"] *= share
    buses["generation_p"] *= share
    islands = network.islands.copy()
    islands["shift"] *= share
    return network._replace(nodes=nodes, buses=buses, couplings=couplings, islands=islands)


def _guesses(resolved: ResolvedStudy, network: Network) -> Iterator[Start]:
    """The grid's own voltages, as MATPOWER would start; then 1 p.u. at a DC flow's angles."""
    buses = resolved.grid.buses[network.buses["row"]]
    angle = np.radians(buses["va_deg"])

    def guess(magnitude: Floats | float, angle: Floats) -> Start:
        setpoint = network.buses["setpoint"]
        held = np.where(np.isnan(setpoint), magnitude, setpoint)
        held[network.nodes["kind"] == LEVEL] = 1.0
        return Start(held * np.exp(1j * angle), held)

    yield guess(np.where(buses["vm_pu"] > 0, buses["vm_pu"], 1.0), angle)
    yield guess(1.0, _dc_angles(network, angle))


def _dc_angles(network: Network, slack_angle: Floats) -> Floats:
    nodes, branches = network.nodes, network.branches
    count, free = len(branches), nodes["kind"] < SLACK
    ends = np.concatenate([branches["from_bus"], branches["to_bus"]])
    incidence = coo_array(
        (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)), (count, len(nodes))
    ).tocsr()
    # |y| rather than 1/x keeps the matrix regular, whatever the signs of the reactances.
    weighted = incidence.T @ diags_array(abs(branches["series"]))
    power = scheduled_power(network).real
    # A DC flow has no losses, so spread the surplus that covers them over the loads.
    load = np.maximum(-power, 0)
    if load.any() and power.sum() > 0:
        power = power - power.sum() * load / load.sum()
    angle = np.where(free, 0.0, slack_angle)
    surplus = power - weighted @ (incidence @ angle + np.angle(branches["inverse_ratio"]))
    if free.any():
        angle[free] = spsolve((weighted @ incidence).tocsr()[free][:, free].tocsc(), surplus[free])
    return angle
