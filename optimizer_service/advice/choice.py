"""Choosing the settings to report: harmless, and in no more digits than they need.

Outages are dear, so candidates are ranked in the base case first, and swept only if they could win.
"""

import numpy as np

from optimizer_service.problems.reactive import SAFE_VIOLATION_PU, ReactiveProblem
from optimizer_service.ranking import Scores
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_BACKTRACKS = np.array([0.9, 0.7, 0.5, 0.3, 0.15])[:, None]
_ROUNDINGS_SWEPT = 3
_UNSOLVED_OUTAGE_PU = 100.0


class Ranking:
    """Scores by the rule of never worse than now, where it applies, and each vector's harm.

    A row's are those of its base case, which is the best that it could do, until it is `checked`.
    """

    def __init__(self, problem: ReactiveProblem, vectors: Floats) -> None:
        self._problem, self.vectors, baseline = problem.whole, vectors, problem.baseline
        if baseline.applies:
            self.scores, self.harm = baseline.rank(vectors)
            self.scores.objective[:] += self._problem.moves.price(vectors)
        else:
            batch = problem.base_case.evaluate(vectors)
            self.scores, self.harm = self._problem.rank(vectors, batch), np.zeros(len(vectors))
        self._unswept = np.isfinite(self.scores.violation) & bool(problem.resolved.outages)

    def checked(self, row: int) -> Scores:
        if self._unswept[row]:
            self._unswept[row] = False
            self._add_outages(row)
        return self.scores[[row]]

    def best(self) -> int:
        while self._unswept[row := self.scores.best()]:
            self.checked(row)
        return row

    def _add_outages(self, row: int) -> None:
        problem, baseline, scores = self._problem, self._problem.baseline, self.scores
        known = baseline.insecure_outages is not None or not problem.before.converged
        sweep = problem.sweeps.in_time(self.vectors[row]) if known else None
        scores.feasible[row] &= sweep is not None and sweep.worst_pu.max() <= LIMIT_TOLERANCE_PU
        if sweep is None:
            if problem.moves.count(self.vectors[row]):
                scores.violation[row] = scores.objective[row] = np.inf
        elif baseline.applies:
            share, harm = baseline.rank_outages(sweep.worst_pu)
            scores.violation[row] += share
            self.harm[row] = max(self.harm[row], harm)
        elif not (problem.resolved.study.objective.penalty or scores.feasible[row]):
            scores.violation[row] += sweep.worst_pu.clip(max=_UNSOLVED_OUTAGE_PU).sum()


def best_harmless(problem: ReactiveProblem, vectors: Floats) -> tuple[Floats, Scores]:
    """The best of these and of staying put. If the first does harm, backtrack along its moves."""
    moves = problem.whole.moves
    stay = moves.present if problem.baseline.applies else moves.idle
    ranking = Ranking(problem, np.vstack([stay, vectors]))
    if ranking.best() != 1 and ranking.harm[1] > LIMIT_TOLERANCE_PU:
        shorter = moves.nearest(stay + _BACKTRACKS * (vectors[0] - stay))
        shorter = np.where(vectors[0] == stay, stay, shorter)
        ranking = Ranking(problem, np.vstack([ranking.vectors[ranking.best()], shorter]))
    return ranking.vectors[row := ranking.best()], ranking.checked(row)


def in_few_digits(problem: ReactiveProblem, vector: Floats) -> Floats:
    """Rounded as far as loses nothing, so that the values printed are the values checked."""
    if len(candidates := problem.whole.moves.roundings(vector)) == 1:
        return vector
    ranking = Ranking(problem, candidates)
    # One that is worse in the base case is not worth a sweep.
    hopeful = np.flatnonzero(~ranking.scores[[-1] * len(candidates)].beats(ranking.scores))[:-1]
    exact = ranking.checked(-1)

    def as_good(row: int) -> bool:
        score, harm = ranking.scores[[row]], ranking.harm[row]
        harmless = harm <= max(ranking.harm[-1], SAFE_VIOLATION_PU)
        return bool(harmless and score.feasible >= exact.feasible and not exact.beats(score)[0])

    for row in [row for row in hopeful.tolist() if as_good(row)][:_ROUNDINGS_SWEPT]:
        ranking.checked(row)
        if as_good(row):
            return np.asarray(candidates[row])
    return vector
