"""The result of a reactive dispatch."""

import dataclasses

import numpy as np

from optimizer_service.advice.choice import Ranking, best_harmless, in_few_digits
from optimizer_service.advice.plan import make_plan
from optimizer_service.advice.remedies import describe_inherited, find_slack_block
from optimizer_service.advice.worth import with_worth
from optimizer_service.problems.baseline import violated
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.problems.start import start_vector
from optimizer_service.ranking import Scores
from optimizer_service.trials import Trial, Trials
from varflow_api.advice import Saturated
from varflow_api.search import Result, describe_settings
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_LEADING_TRIALS = 4


def advise(problem: ReactiveProblem, trials: Trials) -> Result:
    """Solve the grid before and after, at exactly the settings reported, and plan the way."""
    problem, baseline = problem.whole, problem.baseline
    trials.enter("checking the answer")
    vector, hurried = _choose(problem, trials), trials.in_a_hurry
    before = problem.with_outages(problem.before, problem.moves.present)
    unchecked = bool(problem.resolved.outages) and before.converged and not before.outages
    if unchecked:
        trials.should_stop()
    moved = bool(problem.moves.count(vector))
    result = Result(
        controls=describe_settings(problem.resolved, vector),
        before=before,
        after=problem.with_outages(problem.base_case.solve(vector), vector) if moved else before,
        outages_unchecked=unchecked,
        skipped=problem.resolved.skipped,
        evaluations=int(trials.evaluations.sum()),
        seconds=0.0,
        search=trials.record(),
        move_cost=float(problem.moves.price(vector)),
    )
    excess = np.zeros(baseline.limits.size)
    if baseline.applies and not result.feasible:
        excess = violated(baseline.excess(vector[None])[0])
    real, real_mw, saturated = excess, result.loss_mw, None
    if baseline.leaves_saturation(excess != 0):
        batch = problem.base_case.evaluate(vector[None], details=True, q_limits=True)
        real, real_mw = violated(baseline.limits.excess(batch)[0]), float(batch.loss_mw[0])
    if baseline.saturates:
        listed = baseline.limits.violations
        saturated = Saturated(baseline.loss_mw, listed(baseline.now), real_mw, listed(real))
    present = np.where(baseline.now, baseline.now, baseline.stated)
    mended = np.where((excess == 0) & (real == 0) & baseline.limits.base_case, present, 0.0)
    secured = sum(o.secure for o in result.after.outages) > sum(o.secure for o in before.outages)
    trials.enter("planning the moves")
    return dataclasses.replace(
        result,
        controls=with_worth(problem, result, mended, hurried()),
        plan=make_plan(problem, vector, hurried),
        worsened_outages=_worsened(result) * baseline.applies,
        saturated=saturated,
        inherited=describe_inherited(problem, result, excess),
        mending_cost_mw=max(real_mw - baseline.loss_mw, 0.0) if mended.any() or secured else 0.0,
        slack_block=find_slack_block(problem, result.after.generators["p_mw"]),
    )


def _choose(problem: ReactiveProblem, trials: Trials) -> Floats:
    def rounded(vector: Floats) -> tuple[Floats, Scores]:
        vector = in_few_digits(problem, vector)
        return vector, Ranking(problem, vector[None]).checked(0)

    if not trials.evaluations.any():  # Solving the grid as it is was the only evaluation.
        Trial(trials, 0).spend(1)
        Trial(trials, 0).set_best(problem.moves.present, Scores.worst(1))
    trials.restate(rounded)
    candidates = list(trials.leaders(_LEADING_TRIALS))
    if (start := start_vector(problem, trials.options.start)) is not None:
        candidates.append(start)
    vector = best_harmless(problem, np.array(candidates))[0]
    return vector if np.array_equal(vector, candidates[0]) else in_few_digits(problem, vector)


def _worsened(result: Result) -> tuple[str, ...]:
    return tuple(
        after.name
        for before, after in zip(result.before.outages, result.after.outages, strict=False)
        if after.worst_violation_pu
        > before.worst_violation_pu * (not before.secure) + LIMIT_TOLERANCE_PU
    )
