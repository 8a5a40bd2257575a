"""Linearising the limits that an outage reaches, at a power flow that the evaluator has solved.

So Q limits, islands and a lost slack are treated as the evaluator treats them.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from optimizer_service.formulations.sensitivities import Sensitivities
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import ViolationKind
from varflow_model.resolved import ResolvedStudy

_NEGLIGIBLE = 2e-3
_MOST_SLOPES = 100


@dataclass(eq=False)
class OutageCut:
    """A row of `OutageLimits`. `limit` is an entry of a sweep's envelope."""

    outage: int
    limit: int
    controls: Ints
    slopes: Floats
    offset: float
    at_collapse: bool
    """It stands for the edge beyond which the outage has no solution, rather than for its limit."""
    idle_rounds: int = 0


def locate(limits: Ints, buses: int) -> tuple[Ints, Floats]:
    """The bus and the sign of some entries of an envelope, as `OutageLimits` has them."""
    sign = np.select([limits < buses, limits < 2 * buses], [-1.0, 1.0], 0.0)
    return limits % buses, sign


def make_cuts(
    problem: ReactiveProblem, at: Floats, wanted: Mapping[int, Ints], aimed_pu: Floats, sparse: bool
) -> list[OutageCut]:
    """For some limits of each outage or, given none, for the collapse that lies beyond `at`.

    A cut on a voltage is the base case's voltage plus the outage's effect on it. That effect
    depends on nearby controls alone, which keeps the cut sparse.
    """
    resolved, moves = problem.resolved, problem.moves
    solution = problem.solve_outages(at, list(wanted))
    if not solution.converged:
        return []
    before, size, cuts = Sensitivities.of(resolved, at, solution), len(resolved.grid.buses), []
    for number, (n, limits) in enumerate(wanted.items()):
        if solution.outages[number].worst_violation_pu == np.inf:
            continue
        after = Sensitivities.after_outage(resolved, at, solution, number, resolved.outages[n])
        if at_collapse := not len(limits):
            # Towards the nose, the slope of the losses turns into the normal of that edge.
            limits, excess = np.array([2 * size]), aimed_pu[[n]]
            own, base = after.of_losses(), before.of_losses()
            slopes = None if own is None or base is None else (own - base)[None]
        else:
            excess = emergency_excess(resolved, after)[limits := np.sort(limits)]
            slopes = emergency_slopes(after, limits)
        bus, sign = locate(limits, size)
        if slopes is None or (base := before.of_limited(ViolationKind.VOLTAGE, bus)) is None:
            continue
        span = moves.upper - moves.lower
        largest = (abs(slopes) * span).max(axis=1)
        slopes -= sign[:, None] * base
        for i, effect in enumerate(abs(slopes) * span):
            kept = np.argsort(-effect, stable=True)[: _MOST_SLOPES if sparse else None]
            kept = kept[effect[kept] > _NEGLIGIBLE * largest[i] * sparse]
            known = sign[i] * solution.buses["vm_pu"][bus[i]] + slopes[i, kept] @ at[kept]
            offset = excess[i] - known
            cuts.append(OutageCut(n, int(limits[i]), kept, slopes[i, kept], offset, at_collapse))
    return cuts


def emergency_excess(resolved: ResolvedStudy, after: Sensitivities) -> Floats:
    """In p.u.: of each bus's lower voltage limit, then each upper one, then each rating."""
    voltage = resolved.emergency_bounds[ViolationKind.VOLTAGE]
    rating = resolved.emergency_bounds[ViolationKind.BRANCH_FLOW].upper / resolved.grid.base_mva
    parts = voltage.lower - after.voltages, after.voltages - voltage.upper, after.flows - rating
    return np.nan_to_num(np.concatenate(parts), nan=0.0, neginf=-np.inf)


def emergency_slopes(after: Sensitivities, limits: Ints) -> Floats | None:
    """Of some entries of `emergency_excess`, in ascending order."""
    size = len(after.voltages)
    of_buses = limits[limits < 2 * size]
    voltages = after.of_limited(ViolationKind.VOLTAGE, of_buses % size)
    flows = after.of_limited(ViolationKind.BRANCH_FLOW, limits[len(of_buses) :] - 2 * size)
    if voltages is None or flows is None:
        return None
    return np.vstack([voltages * np.where(of_buses < size, -1, 1)[:, None], flows])
