"""The violations that remain, and what each of them needs."""

import math

import numpy as np

from optimizer_service.formulations.sensitivities import Sensitivities
from optimizer_service.problems.limit_vector import worst_first
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.advice import Inherited, Remedy, Shortfall, SlackBlock
from varflow_api.search import Result
from varflow_model.arrays import Floats
from varflow_model.limits import ViolationKind

_MOST_SIZED = 200
_AT_LIMIT_PU = 1e-3
"""A search through steps, or a population, stops a little short of a limit."""


def describe_inherited(
    problem: ReactiveProblem, result: Result, excess: Floats
) -> tuple[Inherited, ...]:
    """`excess` is that of each limit that is violated at the new settings, and else 0."""
    baseline, limits = problem.baseline, problem.baseline.limits
    entries = worst_first(np.where(limits.base_case & baseline.inherited, excess, 0))
    remedies: dict[int, tuple[Remedy, Shortfall | None] | None] = {}
    for kind, own, rows in limits.by_kind(np.array(entries, np.int64)):
        found = _REMEDIES[kind](problem, result, rows.tolist(), excess[own])
        remedies |= dict(zip(own.tolist(), found, strict=True))
    present = baseline.ceiling(excess != 0)
    return tuple(
        Inherited(
            limits.violation(i, excess[i]),
            limits.violation(i, present[i] or baseline.stated[i]).value,
            *remedies.get(i) or (),
        )
        for i in entries
    )


def find_slack_block(problem: ReactiveProblem, generator_mw: Floats) -> SlackBlock | None:
    """A slack that ends at its lower limit, or below it, in a study that holds that limit."""
    resolved = problem.resolved
    if not len(generator_mw) or not resolved.study.objective.loss:
        return None
    least = resolved.bounds[ViolationKind.SLACK_P].lower
    room = resolved.topology.by_bus(generator_mw) - least
    if not room[row := int(room.argmin())] <= _AT_LIMIT_PU * resolved.grid.base_mva:
        return None
    return SlackBlock(int(resolved.grid.buses["number"][row]), float(least[row]))


Remedies = list[tuple[Remedy, Shortfall | None] | None]


def _reactive(problem: ReactiveProblem, row: int, pu: float) -> tuple[Remedy, Shortfall]:
    grid = problem.resolved.grid
    return Remedy.REACTIVE_POWER, Shortfall(
        int(grid.buses["number"][row]), float(pu * grid.base_mva)
    )


def _for_voltages(
    problem: ReactiveProblem, result: Result, rows: list[int], excess: Floats
) -> Remedies:
    """Reactive power at the bus itself. None would move a voltage that a generator holds."""
    at = Sensitivities.of(problem.resolved, result.vector, result.after)
    slopes = at.of_voltages_by_own_q(np.array(rows[:_MOST_SIZED]))
    sized = [
        _reactive(problem, row, -amount / slope) if slope > 1e-9 else None
        for row, amount, slope in zip(rows, excess, slopes, strict=False)
    ]
    return [*sized, *[(Remedy.REACTIVE_POWER, None)] * len(rows[_MOST_SIZED:])]


def _for_q(problem: ReactiveProblem, result: Result, rows: list[int], excess: Floats) -> Remedies:
    return [_reactive(problem, row, amount) for row, amount in zip(rows, excess, strict=True)]


def _for_slacks(
    problem: ReactiveProblem, result: Result, rows: list[int], excess: Floats
) -> Remedies:
    return [(Remedy.REDISPATCH, None)] * len(rows)


def _for_flows(
    problem: ReactiveProblem, result: Result, rows: list[int], excess: Floats
) -> Remedies:
    """Redispatch if the real flow alone is too much. Otherwise, supply Q where it flows to."""
    resolved = problem.resolved
    found: Remedies = []
    for row in rows:
        flow, rating = (
            result.after.branches[row],
            resolved.bounds[ViolationKind.BRANCH_FLOW].upper[row],
        )
        ends = (flow["p_from_mw"], flow["q_from_mvar"]), (flow["p_to_mw"], flow["q_to_mvar"])
        if max(abs(p) for p, _ in ends) >= rating:
            found.append((Remedy.REDISPATCH, None))
            continue
        surplus = max(abs(q) - math.sqrt(rating**2 - p**2) for p, q in ends)
        receiver = (
            resolved.topology.to_bus if ends[0][1] > ends[1][1] else resolved.topology.from_bus
        )
        found.append(_reactive(problem, receiver[row], surplus / resolved.grid.base_mva))
    return found


_REMEDIES = {
    ViolationKind.VOLTAGE: _for_voltages,
    ViolationKind.GENERATOR_Q: _for_q,
    ViolationKind.SLACK_P: _for_slacks,
    ViolationKind.BRANCH_FLOW: _for_flows,
}
