"""Choosing the settings to report: harmless, and in no more digits than they need."""

import numpy as np

from optimizer_service.problems.reactive import SAFE_VIOLATION_PU, ReactiveProblem
from optimizer_service.ranking import Scores
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_BACKTRACKS = np.array([0.9, 0.7, 0.5, 0.3, 0.15])[:, None]


def rank_answers(problem: ReactiveProblem, vectors: Floats) -> tuple[Scores, Floats]:
    """Scores by the rule of never worse than now, where it applies, and each vector's harm."""
    whole = problem.whole
    if not whole.baseline.applies:
        return whole.score_vectors(vectors), np.zeros(len(vectors))
    scores, harm = whole.baseline.rank(vectors)
    scores.objective[:] += whole.moves.price(vectors)
    return scores, harm


def best_harmless(problem: ReactiveProblem, vectors: Floats) -> tuple[Floats, Scores]:
    """The best of these and of staying put. If the first does harm, backtrack along its moves."""
    moves = problem.whole.moves
    stay = moves.present if problem.baseline.applies else moves.idle
    candidates = np.vstack([stay, vectors])
    scores, harm = rank_answers(problem, candidates)
    if harm[1] > LIMIT_TOLERANCE_PU:
        shorter = moves.nearest(stay + _BACKTRACKS * (vectors[0] - stay))
        shorter = np.where(vectors[0] == stay, stay, shorter)
        candidates = np.vstack([candidates, shorter])
        scores = scores.joined(rank_answers(problem, shorter)[0])
    return candidates[scores.best()], scores[[scores.best()]]


def in_few_digits(problem: ReactiveProblem, vector: Floats) -> Floats:
    """Rounded as far as loses nothing, so that the values printed are the values checked."""
    if len(candidates := problem.whole.moves.roundings(vector)) == 1:
        return vector
    scores, harm = rank_answers(problem, candidates)
    as_good = ~scores[[-1] * len(candidates)].beats(scores)
    as_good &= (scores.feasible >= scores.feasible[-1]) & (harm <= max(harm[-1], SAFE_VIOLATION_PU))
    return np.asarray(candidates[as_good.argmax()])
