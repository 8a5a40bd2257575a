"""The entry point for power flows: it solves the scenarios of a batch, `WIDTH` at a time."""

from powerflow_service.kernel.compiler import compiled, entry_point, inlined
from powerflow_service.kernel.couplings import update_groups
from powerflow_service.kernel.data import PV, BaseCases, Metric, Network, Scenarios, Start
from powerflow_service.kernel.details import Details, write_details, write_loadings, write_sums
from powerflow_service.kernel.distributed_slack import MOST_ROUNDS, dispatch_shifts, rebalance
from powerflow_service.kernel.equations import factorise
from powerflow_service.kernel.lanes import ALL, WIDTH, Mask, Real, lane, spread, where
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.metrics import measure
from powerflow_service.kernel.newton import CONVERGED, ITERATION_LIMIT, newton
from powerflow_service.kernel.q_limits import pin, pinned_side, switch
from powerflow_service.kernel.settings import apply, reset
from powerflow_service.kernel.state import State
from varflow_api.solution import RowStatus
from varflow_model.arrays import Floats

INVALID_SETTING = int(RowStatus.INVALID_SETTING)


@inlined
def _restart(start: Start, state: State, chosen: Mask) -> None:
    voltage, magnitude = lanes(state.voltage), lanes(state.magnitude)
    for i in range(len(start.voltage)):
        voltage[i] = where(chosen, start.voltage[i], voltage[i])
        magnitude[i] = where(chosen, start.magnitude[i], magnitude[i])


@compiled
def power_flow(
    network: Network, state: State, active: Mask, start: Start, q_limits: bool
) -> tuple[Real, Real, Real]:
    """`newton`, and again after each round of rebalancing or, with `q_limits`, of switching.

    If `start` has voltages, a lane that fails restarts from there, with the current mismatch.
    """
    status, steps, injected = spread(INVALID_SETTING), spread(0.0), spread(0.0)
    factors, may_retry, retrying = start.factors, len(start.voltage) > 0, 0
    with_factors = len(factors.single) + len(factors.double) > 0
    rounds = spread(0.0)
    dispatch_shifts(network, state)
    while active:
        solving = retrying or active
        outcome, taken, total = newton(
            network, state, solving, factors, with_factors, retrying != 0, start.pace
        )
        status, injected = where(solving, outcome, status), where(solving, total, injected)
        steps += taken
        retrying = active & (status > CONVERGED) if may_retry else 0
        if retrying:
            _restart(start, state, retrying)
        else:
            solved, active = active & (status <= CONVERGED), 0
            if len(network.islands):
                active = rebalance(network, state, solved)
                rounds += where(active, 1.0, 0.0)
                status = where(rounds > MOST_ROUNDS, ITERATION_LIMIT, status)
                solved, active = solved & ~active, active & (rounds <= MOST_ROUNDS)
            if q_limits:
                active |= switch(network, state, solved, True)
        with_factors = may_retry = False
    return status, steps, injected


@inlined
def solve_group(
    network: Network, start: Start, state: State, scenarios: Scenarios, first: int, end: int
) -> tuple[Real, Real, Real]:
    """Solve the scenarios from `first`, one in each lane. Lanes past `end` repeat the last."""
    for k in range(WIDTH):
        state.scenarios[k] = min(first + k, end - 1)
    _restart(start, state, ALL)
    reset(network, state, network.q_limits)
    valid = apply(network, state, scenarios)
    if len(start.side):
        for i in range(len(start.side)):
            if start.side[i]:
                pin(network, state, i, spread(start.side[i]))
        update_groups(network, state)
    return power_flow(network, state, valid, start, network.q_limits)


@inlined
def unload(source: Floats, out: Floats, first: int, end: int) -> None:
    """Copy the lanes of each metric in `source` to `out[metric]`, from `first` up to `end`."""
    for metric in range(len(out)):
        for k in range(min(WIDTH, end - first)):
            out[metric, first + k] = source[metric, k]


@compiled
def _keep_base_cases(
    network: Network, state: State, status: Real, out: BaseCases, first: int, end: int
) -> None:
    for k in range(min(WIDTH, end - first)):
        out.solved[first + k] = lane(status, k) == CONVERGED
        for i in range(len(network.nodes)):
            out.voltage[first + k, i] = complex(state.voltage[i, 0, k], state.voltage[i, 1, k])
            out.magnitude[first + k, i] = state.magnitude[i, k]
            if network.q_limits and network.nodes[i].kind == PV:
                out.side[first + k, i] = lane(pinned_side(network, state, i), k)


@entry_point
def solve_rows(
    network: Network,
    start: Start,
    state: State,
    scenarios: Scenarios,
    begin: int,
    end: int,
    metrics: Floats,
    details: Details,
    bases: BaseCases,
    leave_factors: bool,
) -> None:
    """Fill `metrics[metric, scenario]`, from `begin` up to `end`.

    So are `details` and `bases`, if they have scenarios.
    `state` is left as the last lanes ended, on request with their Jacobian factorised.
    """
    for first in range(begin, end, WIDTH):
        status, steps, injected = solve_group(network, start, state, scenarios, first, end)
        measure(network, state, injected)
        lanes(state.metrics)[Metric.STATUS] = status
        lanes(state.metrics)[Metric.STEPS] = steps
        unload(state.metrics, metrics, first, end)
        if details.buses.shape[1]:
            write_details(network, state, details, first)
        if len(details.loadings):
            write_loadings(network, state, details.loadings, first)
        if len(details.sums):
            write_sums(network, state, details.sums, first)
        if len(bases.solved):
            _keep_base_cases(network, state, status, bases, first, end)
    if leave_factors:
        factorise(network, state, False)
