"""The result of a reactive dispatch."""

import dataclasses
from functools import partial

import numpy as np

from optimizer_service.advice.choice import best_harmless, in_few_digits
from optimizer_service.advice.plan import make_plan
from optimizer_service.advice.remedies import describe_inherited, find_slack_block
from optimizer_service.advice.worth import with_worth
from optimizer_service.problems.baseline import violated
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.ranking import Scores
from optimizer_service.trials import Trials
from varflow_api.advice import Saturated
from varflow_api.search import Result, describe_settings
from varflow_model.arrays import Floats

_LEADING_TRIALS = 4


def advise(problem: ReactiveProblem, trials: Trials) -> Result:
    """Solve the grid before and after, at exactly the settings reported, and plan the way."""
    problem, baseline = problem.whole, problem.baseline
    trials.restate(partial(_rounded, problem))
    vector = in_few_digits(problem, best_harmless(problem, trials.leaders(_LEADING_TRIALS))[0])
    result = Result(
        controls=describe_settings(problem.resolved, vector),
        before=problem.solve(),
        after=problem.solve(vector),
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
        batch = problem.evaluate(vector[None], details=True, q_limits=True)
        real, real_mw = violated(baseline.limits.excess(batch)[0]), float(batch.loss_mw[0])
    if baseline.saturates:
        listed = baseline.limits.violations
        saturated = Saturated(baseline.loss_mw, listed(baseline.now), real_mw, listed(real))
    present = np.where(baseline.now, baseline.now, baseline.stated)
    mended = np.where((excess == 0) & (real == 0), present, 0.0)
    return dataclasses.replace(
        result,
        controls=with_worth(problem, result, mended),
        plan=make_plan(problem, vector, in_a_hurry=trials.stop_reason is not None),
        saturated=saturated,
        inherited=describe_inherited(problem, result, excess),
        mending_cost_mw=max(real_mw - baseline.loss_mw, 0.0) if mended.any() else 0.0,
        slack_block=find_slack_block(problem, result.after.generators["p_mw"]),
    )


def _rounded(problem: ReactiveProblem, vector: Floats) -> tuple[Floats, Scores]:
    vector = in_few_digits(problem, vector)
    return vector, problem.score_vectors(vector[None])
