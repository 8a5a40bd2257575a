"""Limits in the saturated state, as linear cuts.

While generators stay beyond their Q limits, the NLP of a study without Q limits is not the real
grid, in which they saturate. What would be violated there is added as cuts.
"""

import numpy as np

from optimizer_service.auto.cuts import Cut, CuttingPlaneModel
from optimizer_service.auto.relaxation import PENALTY, NlpSolution
from optimizer_service.auto.workspace import Workspace
from optimizer_service.formulations.sensitivities import Sensitivities
from optimizer_service.problems.limit_vector import beyond, worst_first
from varflow_model.limits import LIMIT_TOLERANCE_PU

_KEY = "saturation"
_ROUNDS = 6
_CUTS_A_ROUND = 30
_MOST_CUTS = 120
_BACK_OFF_PU = 2e-5


def refine_for_saturation(space: Workspace, point: NlpSolution) -> NlpSolution:
    problem = space.incumbent.problem
    baseline, base_case = problem.baseline, problem.base_case
    for _ in range(_ROUNDS if baseline.leaves_saturation(problem.held) else 0):
        space.trial.spend(1)
        batch = base_case.evaluate(point.vector[None], details=True, q_limits=True)
        harm = beyond(baseline.limits.excess(batch)[0], baseline.now * problem.held)
        foreseen = 1.25 * point.predicted.get(_KEY, 0.0) + LIMIT_TOLERANCE_PU / 4
        if not (entries := worst_first(np.where(abs(harm) > foreseen, harm, 0))[:_CUTS_A_ROUND]):
            break
        solution = base_case.solve(point.vector, q_limits=True)
        here = Sensitivities.of(problem.resolved, point.vector, solution)
        model = space.cut_models.setdefault(_KEY, CuttingPlaneModel(PENALTY, floor=0.0))
        for kind, own, rows in baseline.limits.by_kind(np.array(entries)):
            if (slopes := here.of_limited(kind, rows)) is not None:
                slopes *= np.sign(harm[own, None])
                offsets = abs(harm[own]) + _BACK_OFF_PU - slopes @ point.vector
                model.cuts = [*model.cuts, *map(Cut, slopes, offsets)][-_MOST_CUTS:]
        point = space.solve_with_new_cuts(point, point.lower, point.upper)
    return point
