"""One solved power flow, with the equations that were in force when the kernel left it."""

from typing import NamedTuple

import numpy as np

from powerflow_service.contingencies import RecentBaseCases, solve_outages
from powerflow_service.kernel.contingencies import OutageMetric
from powerflow_service.kernel.data import LEVEL, BaseCases, Metric, Network, Records, Scenarios
from powerflow_service.kernel.details import NO_DETAILS
from powerflow_service.kernel.outages import ACTION, DROP, OPEN, SHUNT
from powerflow_service.kernel.rows import solve_rows
from powerflow_service.kernel.state import State
from powerflow_service.prepared import PreparedStudy
from powerflow_service.workers import Workers
from varflow_api.solution import RowStatus
from varflow_model.arrays import Bools, Complexes, Floats, Ints

# The kernel takes a participant that is this close to a limit to be at it.
_AT_LIMIT_PU = 1e-8


class OperatingPoint(NamedTuple):
    """In the kernel's numbering. Arrays are by node unless they say otherwise."""

    vector: Floats
    voltage: Complexes
    holds_angle: Bools
    holds_voltage: Bools
    energised: Bools
    closed: Bools
    """By branch."""
    coupled: Bools
    """By coupling: whether it acts."""
    participation: Floats
    """By participant: its weight, or 0 if it is at a limit or takes no part."""
    slacks: Ints
    """By island with a distributed slack: the node of its slack."""
    load_parts: Complexes
    """By coupling: a load's current and its impedance."""
    generated_q: Floats
    """What the generators of a PV bus give while they do not regulate."""
    output_q: Floats
    """What they give, whether or not they do."""
    lost_shunts: Records = np.zeros(0, ACTION)
    after_outage: bool = False


def find_operating_point(
    prepared: PreparedStudy,
    workers: Workers,
    vector: Floats,
    outage: int | None,
    recent: RecentBaseCases,
) -> OperatingPoint | None:
    """None if the power flow does not solve."""
    network, scenarios = prepared.network, Scenarios.of([vector])
    found: list[OperatingPoint] = []

    def read(state: State) -> None:
        found.append(_first_lane(network, state, vector))

    if outage is None:
        metrics, bases = np.empty((len(Metric), 1)), BaseCases.new(1, len(network.nodes))

        def work(state: State, begin: int, end: int) -> None:
            arguments = scenarios, begin, end, metrics, NO_DETAILS, bases, False
            solve_rows(network, prepared.start, state, *arguments)
            read(state)

        workers.run(network, 1, work)
        recent.keep(network, scenarios, bases)
        return found[-1] if metrics[Metric.STATUS, 0] == RowStatus.CONVERGED.value else None

    chosen = np.array([outage])
    after = solve_outages(prepared, workers, scenarios, outages=chosen, recent=recent, read=read)
    if after.metrics[OutageMetric.STATUS, 0, 0] != RowStatus.CONVERGED.value:
        return None
    assert prepared.plan is not None
    point, plan = found[-1], prepared.plan
    for begin, end in plan.actions(outage, DROP)[["target", "other"]].tolist():
        point.energised[plan.outages.tree[begin:end]] = False
    point.closed[:] = point.energised[network.branches["from_bus"]]
    point.closed[plan.actions(outage, OPEN)["target"]] = False
    return point._replace(lost_shunts=plan.actions(outage, SHUNT), after_outage=True)


def _first_lane(network: Network, state: State, vector: Floats) -> OperatingPoint:
    """A copy, since the lanes go on to other work."""
    each = network.participants
    share = each["weight"] * state.shift[each["island"], 0]
    within = (each["down"] + _AT_LIMIT_PU < share) & (share < each["up"] - _AT_LIMIT_PU)
    return OperatingPoint(
        vector=vector,
        voltage=state.voltage[:, 0, 0] + 1j * state.voltage[:, 1, 0],
        holds_angle=state.holds_angle & 1 == 1,
        holds_voltage=state.holds_voltage & 1 == 1,
        energised=network.nodes["kind"] != LEVEL,
        closed=np.ones(len(network.branches), np.bool_),
        coupled=state.coupled & 1 == 1,
        participation=np.where(within & (state.takes_part & 1 == 1), each["weight"], 0.0),
        slacks=state.slacks[:, 0].copy(),
        load_parts=state.load_parts[:, :, 0, 0] + 1j * state.load_parts[:, :, 1, 0],
        generated_q=state.generation[:, 1, 0].copy(),
        output_q=state.output[:, 1, 0].copy(),
    )
