"""The result of a reactive dispatch: the answer, its verdict and its plan, whatever the method."""

import dataclasses

import numpy as np

from optimizer_service.explain.circulation import added_circulation
from optimizer_service.explain.omissions import find_omissions
from optimizer_service.explain.plan import make_plan
from optimizer_service.explain.regulators import with_targets
from optimizer_service.explain.remedies import describe_inherited, find_slack_block
from optimizer_service.explain.sample import sample_load_errors
from optimizer_service.explain.worth import with_worth
from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.trials import Trials
from varflow_api.advice import Saturated, ViolationGrowth
from varflow_api.search import Result, Setting, describe_settings, with_problem
from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode
from varflow_model.limits import LIMIT_TOLERANCE_PU


def advise(problem: ReactiveProblem, answer: Point, trials: Trials) -> Result:
    """Solve the grid before and after, at exactly the settings reported, and plan the way."""
    table, vector, in_a_hurry = problem.table, answer.vector, trials.in_a_hurry
    trials.enter("checking the answer")
    before = problem.solution(problem.present)
    after = problem.solution(answer) if problem.moves.count(vector) else before
    if left_out := problem.resolved.automatic.warnings():
        after = dataclasses.replace(after, warnings=tuple(dict.fromkeys(after.warnings + left_out)))
    if circulating := added_circulation(problem.resolved, vector):
        after = dataclasses.replace(after, warnings=after.warnings + circulating)
    result = Result(
        controls=describe_settings(problem.resolved, vector),
        before=dataclasses.replace(before, regulators=problem.regulators_now),
        after=after,
        outages_unchecked=problem.outages_unchecked,
        skipped=problem.resolved.skipped,
        evaluations=int(trials.evaluations.sum()),
        seconds=0.0,
        search=trials.record(),
        move_cost=float(problem.moves.price(vector)),
        move_count=int(problem.moves.count(vector)),
    )
    excess = table.excess(answer)
    remains = np.isin(table.limit, table.limit[~(excess <= LIMIT_TOLERANCE_PU)])
    corrected = table.existing & table.decides_verdict & ~remains
    real = table.ceiling[table.real]
    present = np.where(real > 0, real, table.ceiling[table.stated])
    rise_mw = max(float(answer.loss_mw - problem.present.loss_mw), 0.0)
    trials.enter("planning the moves")
    mended = np.where(corrected[table.stated], present, 0)
    controls = with_worth(problem, result, mended, in_a_hurry())
    plan = make_plan(problem, problem.controls.present, vector, in_a_hurry)
    result = dataclasses.replace(
        with_problem(result, problem.resolved),
        controls=_with_effects(problem, result, controls, answer, trials),
        plan=plan,
        worsened_outages=_worsened(problem, excess),
        largest_growth=_largest_growth(problem, result, excess),
        saturated=_saturated(problem, answer, excess),
        inherited=describe_inherited(problem, result, excess),
        mending_cost_mw=rise_mw if corrected.any() else 0.0,
        slack_block=find_slack_block(problem, result.after.generators["p_mw"]),
    )
    if not in_a_hurry():
        result = dataclasses.replace(result, load_sample=sample_load_errors(problem, vector))
    return with_targets(problem, result, in_a_hurry())


def _with_effects(
    problem: ReactiveProblem,
    result: Result,
    settings: tuple[Setting, ...],
    answer: Point,
    trials: Trials,
) -> tuple[Setting, ...]:
    """With each move's group, its generators' Q, and what leaving it out would do."""
    moves, found = problem.moves, list(settings)
    moved = np.flatnonzero(answer.vector != moves.present)
    worth = np.bincount(moves.master, [each.worth_mw or 0 for each in settings], len(settings))
    masters = np.unique(moves.master[moved]) if trials.options.explain else moved[:0]
    masters = masters[np.argsort(-abs(worth[masters]), stable=True)]
    omissions = find_omissions(problem, answer, masters, trials.in_a_hurry)
    for i, master in zip(moved.tolist(), moves.master[moved].tolist(), strict=True):
        group = settings[master].name if moves.size[master] > 1 else ""
        found[i] = dataclasses.replace(found[i], group=group, omission=omissions.get(master))
        if found[i].kind is ControlKind.VOLTAGE:
            found[i] = _with_generators(problem, result, found[i], int(problem.controls.row[i]))
    return tuple(found)


def _with_generators(
    problem: ReactiveProblem, result: Result, setting: Setting, bus: int
) -> Setting:
    generators, q_limit = problem.resolved.regulators[bus], None
    before, after = (
        float(each.generators["q_mvar"][generators].sum()) if each.converged else None
        for each in (result.before, result.after)
    )
    if result.after.converged:
        modes = result.after.buses["mode"][problem.resolved.topology.generator_bus[generators]]
        at_limit = (each for each in (BusMode.AT_Q_MIN, BusMode.AT_Q_MAX) if (modes == each).all())
        q_limit = next(at_limit, None)
    return dataclasses.replace(setting, q_before_mvar=before, q_after_mvar=after, q_limit=q_limit)


def _saturated(problem: ReactiveProblem, answer: Point, excess: Floats) -> Saturated | None:
    table, listed = problem.table, problem.quantities.violations
    if not table.has_saturated_state:
        return None
    before = float(problem.present.loss_mw), listed(table.present[table.real])
    return Saturated(*before, float(answer.loss_mw), listed(excess[table.real]))


def _worsened(problem: ReactiveProblem, excess: Floats) -> tuple[str, ...]:
    table = problem.table
    worse = (excess > table.ceiling + LIMIT_TOLERANCE_PU)[table.outages] & table.applies
    numbers = np.flatnonzero(table.by_outage(worse))
    return tuple(problem.resolved.outages[number].name for number in numbers)


def _largest_growth(
    problem: ReactiveProblem, result: Result, excess: Floats
) -> ViolationGrowth | None:
    """In the grid as it really is: saturated, if generators are beyond their Q limits."""
    table = problem.table
    growth = np.nan_to_num(excess - table.present.clip(min=0))
    growth[: table.real.start] = growth[table.real][problem.quantities.only_for_search] = 0.0
    if (
        not table.applies
        or not len(growth)
        or growth[row := int(growth.argmax())] <= LIMIT_TOLERANCE_PU
    ):
        return None
    if table.is_outage[row]:
        outage, after = result.after.outages[table.outage(row)], result.after
        listed = outage.violations if table.decides_verdict[row] else after.neighbour_violations
        violation = next(v for v in (*listed, *outage.violations) if v.outage == outage.name)
    else:
        violation = problem.quantities.violation(int(table.limit[row]), excess[row])
    return ViolationGrowth(violation, float(growth[row]))
