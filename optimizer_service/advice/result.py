"""The result of a reactive dispatch."""

import dataclasses

import numpy as np

from optimizer_service.advice.choice import best_harmless, in_few_digits
from optimizer_service.advice.plan import make_plan
from optimizer_service.advice.remedies import describe_inherited, find_slack_block
from optimizer_service.advice.worth import with_worth
from optimizer_service.problems.baseline import violated
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trials
from varflow_api.advice import Saturated
from varflow_api.search import Result, describe_settings

_LEADING_TRIALS = 4


def advise(problem: ReactiveProblem, trials: Trials) -> Result:
    """Solve the grid before and after, at exactly the settings reported, and plan the way."""
    problem, baseline = problem.whole, problem.baseline
    leaders = trials.leaders(_LEADING_TRIALS)
    chosen = best_harmless(problem, leaders)[0]
    vector = in_few_digits(problem, chosen)
    if np.array_equal(chosen, leaders[0]) and not np.array_equal(vector, chosen):
        trials.restate_best(vector, float(problem.score_vectors(vector[None]).objective[0]))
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
    mended = np.where(excess == 0, np.where(baseline.now, baseline.now, baseline.stated), 0.0)
    saturated = Saturated(baseline.loss_mw, baseline.limits.violations(baseline.now))
    now_mw = result.before.loss_mw if baseline.leaves_saturation(excess != 0) else baseline.loss_mw
    return dataclasses.replace(
        result,
        controls=with_worth(problem, result, mended),
        plan=make_plan(problem, vector, in_a_hurry=trials.stop_reason is not None),
        saturated=saturated if baseline.saturates else None,
        inherited=describe_inherited(problem, result, excess),
        mending_cost_mw=max(result.loss_mw - now_mw, 0.0) if mended.any() else 0.0,
        slack_block=find_slack_block(problem, result.after.generators["p_mw"]),
    )
