"""Errors in the load forecast: scenarios of them, and the margins that they call for.

This is the scenario approach, by constraint tightening. Each limit gets a margin as large as its
worst scenario moves it, so a search needs no more power flows than it does without them.
"""

from collections.abc import Iterator

import numpy as np

from optimizer_service.problem.evaluations import Evaluations
from optimizer_service.problem.quantities import Quantities
from varflow_api.batch import Batch
from varflow_model.arrays import Floats
from varflow_model.row_injections import RowInjections

_SCENARIOS = 2_000
"""A fresh error is worse for one limit than all of these with a chance of 1 in this many."""
_SAFETY_FACTOR = 1.15
"""The margins are found at other settings than the answer's, and many limits bind at once."""
_NUMBERS_PER_CALL = 2_000_000
_SCENARIO_SEED = 1


def sampled(
    evaluations: Evaluations, quantities: Quantities, vector: Floats, count: int, seed: int
) -> Iterator[tuple[Batch, Floats]]:
    """In parts: the grid, and the excess of each side, with a normal error in each bus's load."""
    uncertainty, buses = evaluations.resolved.study.uncertainty, evaluations.resolved.grid.buses
    assert uncertainty
    rng, size = np.random.default_rng(seed), max(_NUMBERS_PER_CALL // len(quantities), 1)
    for first in range(0, count, size):
        errors = rng.normal(0, uncertainty.load, (min(size, count - first), len(buses)))
        yield _solve(evaluations, quantities, vector, errors)


def margins_at(evaluations: Evaluations, quantities: Quantities, vector: Floats) -> Floats:
    """By side. The scenarios are all load up, all load down, and a seeded sample."""
    uncertainty, buses = evaluations.resolved.study.uncertainty, evaluations.resolved.grid.buses
    assert uncertainty
    together = np.outer([0.0, uncertainty.load, -uncertainty.load], np.ones(len(buses)))
    excess = _solve(evaluations, quantities, vector, together)[1]
    worst = np.fmax.reduce(excess)
    for _, part in sampled(evaluations, quantities, vector, _SCENARIOS, _SCENARIO_SEED):
        worst = np.fmax(worst, np.fmax.reduce(part))
    return np.asarray(_SAFETY_FACTOR * np.nan_to_num(worst - excess[0]))


def _solve(
    evaluations: Evaluations, quantities: Quantities, vector: Floats, errors: Floats
) -> tuple[Batch, Floats]:
    load_mva = evaluations.resolved.injections.load_mva * (1 + errors)
    injections = RowInjections(load_mw=load_mva.real.copy(), load_mvar=load_mva.imag.copy())
    batch = evaluations.batch(vector[None], quantities.details, injections=injections)
    vectors = np.broadcast_to(vector, (len(errors), len(vector)))
    return batch, quantities.sides.excess(quantities.values(batch, vectors))
