"""The result of a reactive dispatch: the answer, its verdict and its plan, whatever the method."""

import dataclasses

import numpy as np

from optimizer_service.explain.circulation import added_circulation
from optimizer_service.explain.plan import make_plan
from optimizer_service.explain.remedies import describe_inherited, find_slack_block
from optimizer_service.explain.worth import with_worth
from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.trials import Trials
from varflow_api.advice import Saturated, ViolationGrowth
from varflow_api.search import Result, describe_settings, with_problem
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU


def advise(problem: ReactiveProblem, answer: Point, trials: Trials) -> Result:
    """Solve the grid before and after, at exactly the settings reported, and plan the way."""
    table, vector, in_a_hurry = problem.table, answer.vector, trials.in_a_hurry
    trials.enter("checking the answer")
    before = problem.solution(problem.present)
    after = problem.solution(answer) if problem.moves.count(vector) else before
    if circulating := added_circulation(problem.resolved, before, after):
        after = dataclasses.replace(after, warnings=after.warnings + circulating)
    result = Result(
        controls=describe_settings(problem.resolved, vector),
        before=before,
        after=after,
        outages_unchecked=problem.outages_unchecked,
        skipped=problem.resolved.skipped,
        evaluations=int(trials.evaluations.sum()),
        seconds=0.0,
        search=trials.record(),
        move_cost=float(problem.moves.price(vector)),
    )
    excess = table.excess(answer)
    remains = np.isin(table.limit, table.limit[~(excess <= LIMIT_TOLERANCE_PU)])
    corrected = table.existing & ~remains
    real = table.ceiling[table.real]
    present = np.where(real > 0, real, table.ceiling[table.stated])
    rise_mw = max(float(answer.loss_mw - problem.present.loss_mw), 0.0)
    trials.enter("planning the moves")
    return dataclasses.replace(
        with_problem(result, problem.resolved),
        controls=with_worth(
            problem, result, np.where(corrected[table.stated], present, 0), in_a_hurry()
        ),
        plan=make_plan(problem, vector, in_a_hurry),
        worsened_outages=_worsened(problem, excess),
        largest_growth=_largest_growth(problem, result, excess),
        saturated=_saturated(problem, answer, excess),
        inherited=describe_inherited(problem, result, excess),
        mending_cost_mw=rise_mw if corrected.any() else 0.0,
        slack_block=find_slack_block(problem, result.after.generators["p_mw"]),
    )


def _saturated(problem: ReactiveProblem, answer: Point, excess: Floats) -> Saturated | None:
    table, listed = problem.table, problem.quantities.violations
    if not table.has_saturated_state:
        return None
    before = float(problem.present.loss_mw), listed(table.present[table.real])
    return Saturated(*before, float(answer.loss_mw), listed(excess[table.real]))


def _worsened(problem: ReactiveProblem, excess: Floats) -> tuple[str, ...]:
    table = problem.table
    worse = (excess > table.ceiling + LIMIT_TOLERANCE_PU)[table.outages] & table.applies
    return tuple(problem.resolved.outages[number].name for number in np.flatnonzero(worse))


def _largest_growth(
    problem: ReactiveProblem, result: Result, excess: Floats
) -> ViolationGrowth | None:
    """In the grid as it really is: saturated, if generators are beyond their Q limits."""
    table = problem.table
    growth = np.nan_to_num(excess - table.present.clip(min=0))
    growth[: table.real.start] = 0.0
    if (
        not table.applies
        or not len(growth)
        or growth[row := int(growth.argmax())] <= LIMIT_TOLERANCE_PU
    ):
        return None
    if table.is_outage[row]:
        violation = result.after.outages[row - table.outages.start].violations[0]
    else:
        violation = problem.quantities.violation(int(table.limit[row]), excess[row])
    return ViolationGrowth(violation, float(growth[row]))
