"""How the advice fares in a fresh sample of load errors, against the present settings in each."""

import numpy as np

from optimizer_service.problem.load_error import sampled
from optimizer_service.problem.quantities import Quantities
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.advice import LoadSample
from varflow_api.batch import own_losses
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_SIZE, _SEED = 1_000, 2


def sample_load_errors(problem: ReactiveProblem, vector: Floats) -> LoadSample | None:
    """Of the base case, against the limits of the verdict."""
    evaluations, uncertainty = problem.evaluations, problem.resolved.study.uncertainty
    if not uncertainty:
        return None
    quantities = Quantities(evaluations.resolved)
    samples = (
        sampled(evaluations, quantities, each, _SIZE, _SEED)
        for each in (problem.controls.present, vector)
    )
    held, held_before, newly, savings = 0, 0, 0, []
    for (before, old), (after, new) in zip(*samples, strict=True):
        is_new = (new > LIMIT_TOLERANCE_PU) & (old <= LIMIT_TOLERANCE_PU)
        is_new = (is_new & ~quantities.only_for_search).any(axis=1)
        newly += int(np.count_nonzero(is_new | (before.converged & ~after.converged)))
        held_before, held = held_before + before.feasible.sum(), held + after.feasible.sum()
        savings.append(own_losses(before) - own_losses(after))
    saved_mw = np.concatenate(savings)
    least_mw, most_mw = float(np.fmin.reduce(saved_mw)), float(np.fmax.reduce(saved_mw))
    return LoadSample(
        uncertainty.load, _SIZE, int(held_before), int(held), newly, least_mw, most_mw
    )
