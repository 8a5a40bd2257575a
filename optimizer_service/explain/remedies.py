"""The violations that remain, and what each of them needs."""

import numpy as np

from optimizer_service.problem.quantities import worst_first
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.advice import Inherited, Remedy, Shortfall, SlackBlock
from varflow_api.search import Result
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind

_MOST_SIZED = 200
_LEAST_SHARE = 0.02
_POWERS = ("p", "mw"), ("q", "mvar")
_AT_LIMIT_PU = 1e-3
"""A search through steps, or a population, stops a little short of a limit."""


def describe_inherited(
    problem: ReactiveProblem, result: Result, excess: Floats
) -> tuple[Inherited, ...]:
    """`excess` is by row of the table, at the new settings."""
    table, quantities = problem.table, problem.quantities
    rows = worst_first(np.where(table.existing & table.decides_verdict, excess, 0.0)[table.stated])
    sides = quantities.sides.take(rows)
    remedies: dict[int, tuple[Remedy, Shortfall | None] | None] = {}
    for kind, places, elements in quantities.by_kind(sides.quantity):
        if remedy := _REMEDIES.get(kind.kind):
            found = remedy(problem, result, elements.tolist(), (sides.sign * excess[rows])[places])
            remedies |= dict(zip(rows[places].tolist(), found, strict=True))
    present, real = table.ceiling[table.stated], table.ceiling[table.real]
    if not (excess[problem.saturable] > LIMIT_TOLERANCE_PU).any():
        present = np.where(real > 0, real, present)  # No generator stays beyond its range.
    return tuple(
        Inherited(
            quantities.violation(row, excess[row]),
            quantities.violation(row, present[row]).value,
            *remedies.get(row) or (),
        )
        for row in rows.tolist()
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
    buses = np.array(rows[:_MOST_SIZED])
    at = problem.evaluations.sensitivities(result.vector, buses=buses, injection_buses=buses)
    slopes = at.vm_pu_per_mvar.diagonal() * problem.resolved.grid.base_mva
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
    resolved, flows = problem.resolved, result.after.branches[rows]
    rating = resolved.allowed_mva(result.after.buses["vm_pu"])[:, rows]
    p, q = (np.array([flows[f"{x}_from_{u}"], flows[f"{x}_to_{u}"]]) for x, u in _POWERS)
    surplus = (abs(q) - np.sqrt((rating**2 - p**2).clip(0))).max(axis=0) / resolved.grid.base_mva
    topology = resolved.topology
    receiver = np.where(q[0] > q[1], topology.to_bus[rows], topology.from_bus[rows])
    found: Remedies = [(Remedy.REDISPATCH, None)] * len(rows)
    if not len(reactive := np.flatnonzero((abs(p) < rating).all(axis=0))):
        return found
    # In a mesh, only a share of what is supplied relieves this branch.
    sized = reactive[:_MOST_SIZED]
    slopes = problem.evaluations.sensitivities(
        result.vector, branches=np.array(rows)[sized], injection_buses=receiver[sized]
    ).flow_mva_per_mvar.diagonal()
    shares = -slopes * (np.hypot(p, q).max(axis=0) / abs(q).max(axis=0))[sized]
    for i in reactive:
        found[i] = Remedy.REACTIVE_POWER, None
    for i, share in zip(sized, shares, strict=True):
        if share > _LEAST_SHARE:
            found[i] = _reactive(problem, receiver[i], surplus[i] / share)
    return found


_REMEDIES = {
    ViolationKind.VOLTAGE: _for_voltages,
    ViolationKind.GENERATOR_Q: _for_q,
    ViolationKind.SLACK_P: _for_slacks,
    ViolationKind.BRANCH_FLOW: _for_flows,
}
