"""A job's bound: under the study's limits and, where some are violated, with those held."""

import dataclasses
import math
import time

from optimizer_service.bound.branching import BoundBudget, BoundSearch
from optimizer_service.bound.scope import left_out
from optimizer_service.monitor import Monitor
from optimizer_service.problem.quantities import Quantities, worst_first
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.bound import Bound
from varflow_model.arrays import Floats
from varflow_model.limits import ELEMENT_LIMITS, Allowance, ViolationKind
from varflow_model.resolved import ResolvedStudy

USUAL_LIMIT_S = 60.0


def prove(
    problem: ReactiveProblem,
    monitor: Monitor,
    advice: Floats | None,
    most_relaxations: float = math.inf,
) -> Bound:
    """It is compared with the settings of `advice`, or else with the present ones."""
    vector = problem.controls.present if advice is None else advice
    # These have the limits of the verdict. A search may have narrowed those of the problem.
    resolved, started = problem.evaluations.resolved, time.monotonic()
    quantities = Quantities(resolved)
    ends = started + (monitor.seconds_left if monitor.is_limited else USUAL_LIMIT_S)
    with problem.unless_cancelled(monitor):
        batch = problem.evaluations.batch(vector[None], quantities.details)
    reference_mw = float(batch.loss_mw[0])
    (values,) = quantities.values(batch, vector[None])
    allowances = _allowances(quantities, quantities.sides.excess(values))
    within = bool(batch.converged[0]) and not allowances

    holds = advice is not None and bool(allowances)
    stated = BoundSearch(resolved, problem.moves, reference_mw, feasible=within)
    stated.run(BoundBudget(monitor, (started + ends) / 2 if holds else ends, most_relaxations))
    searches = [stated]
    if holds or (allowances and stated.least_mw == math.inf):
        study = dataclasses.replace(resolved.study, allowances=allowances)
        searches.append(
            BoundSearch(ResolvedStudy(study), problem.moves, reference_mw, feasible=True)
        )
        searches[-1].run(BoundBudget(monitor, ends, most_relaxations - stated.relaxations))

    # Whatever bounds the wider limits bounds the stated ones too.
    least_mw, compared_mw = max(each.least_mw for each in searches), searches[-1].least_mw
    comparable = math.isfinite(reference_mw - compared_mw)
    return Bound(
        loss_mw=least_mw if math.isfinite(least_mw) else None,
        infeasible=least_mw == math.inf,
        reason=stated.reason if least_mw == -math.inf else "",
        left_out=left_out(resolved, problem.moves),
        reference_loss_mw=reference_mw if batch.converged[0] else None,
        held_loss_mw=compared_mw if len(searches) > 1 and comparable else None,
        gap_mw=max(reference_mw - compared_mw, 0.0) if comparable else None,
        relaxations=sum(each.relaxations for each in searches),
        seconds=time.monotonic() - started,
        cut_short=any(each.cut_short for each in searches),
    )


def _allowances(quantities: Quantities, excess_pu: Floats) -> tuple[Allowance, ...]:
    """They widen each violated limit to its value."""
    sides = quantities.sides.take(violated := worst_first(excess_pu))
    signed_pu = sides.sign * excess_pu[violated]
    return tuple(
        Allowance(float(signed_pu[place] * kind.base), kind.kind, int(element))
        for kind, places, elements in quantities.by_kind(sides.quantity)
        if kind.kind in (*ELEMENT_LIMITS, ViolationKind.MARGIN)  # The relaxation has no others.
        for place, element in zip(places, elements, strict=True)
    )
