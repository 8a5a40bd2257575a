"""The incumbent: the best settings that the evaluator has confirmed so far."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import chain

import numpy as np

from optimizer_service.auto.outage_limits import OutageLimits
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.ranking import Scores
from optimizer_service.trials import Trial
from varflow_api.batch import Batch, join
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU

# The buses solved in one call: few enough that a time limit or a cancel is soon noticed.
_BUSES_A_CALL = 1_000_000
_OUTAGE_PENALTY = 1e3
"""For each p.u., as a share of the objective."""
_NOTHING = 1e-8
"""A relative gain that is not worth a move."""
_ROUNDING_COST = 5e-7
_DIFFERENCE_PU = 1e-5


class Incumbent:
    def __init__(
        self, problem: ReactiveProblem, trial: Trial, outage_limits: OutageLimits | None = None
    ) -> None:
        """`problem` is a base case. What `outage_limits` predict is a penalty on the objective."""
        self.problem, self.trial, self.moves = problem, trial, problem.moves
        self.outage_limits = outage_limits
        self.best, self.score = self.moves.idle, Scores.worst(1)
        self.by_count: dict[int, tuple[Floats, Scores]] = {}
        """The best with each number of moves, if moves are counted."""

    def evaluate(
        self, problem: ReactiveProblem, vectors: Floats, details: bool | Sequence[str] = False
    ) -> Batch:
        parts = []
        for rows in self._parts(problem, len(vectors)):
            self.trial.spend(len(vectors[rows]))
            parts.append(problem.evaluate(vectors[rows], details))
        return join(parts)

    def rate(self, vectors: Floats) -> Scores:
        """Score any vectors, without keeping them."""
        limits = self.outage_limits
        batch = self.evaluate(self.problem, vectors, ["vm_pu"] * bool(limits))
        scores = self.problem.rank(vectors, batch)
        if limits and batch.details:
            # Half of a row's margin is left for rounding.
            beyond = limits.excess(batch.details.vm_pu, vectors) - limits.aimed - LIMIT_TOLERANCE_PU
            penalty = _OUTAGE_PENALTY * np.nan_to_num(beyond).clip(min=0).sum(axis=1)
            scores.objective[:] += penalty * np.nan_to_num(abs(batch.objective))
        return scores

    def offer(self, vectors: Floats) -> Scores:
        """Score settings that an operator could apply, and keep any that is the new best."""
        vectors = np.atleast_2d(vectors)
        scores = self.rate(vectors)
        if self.moves.counted:
            for row, count in enumerate(self.moves.count(vectors).tolist()):
                if count not in self.by_count or scores[[row]].beats(self.by_count[count][1])[0]:
                    self.by_count[count] = vectors[row].copy(), scores[[row]]
        row = scores.best()
        if scores[[row]].beats(self.score)[0]:
            self.keep(vectors[row], scores[[row]])
        return scores

    def keep(self, vector: Floats, score: Scores) -> None:
        self.best, self.score = vector.copy(), score
        if self.problem.resolved.outages:
            return  # Only a sweep makes it an answer.
        # A variant of the study leaves out limits, so its best must not outrank a feasible point.
        violation = np.maximum(score.violation, LIMIT_TOLERANCE_PU * ~score.feasible)
        self.trial.set_best(self.best, Scores(violation, score.objective, score.feasible))

    def shorten(self) -> None:
        """Round the best to as few digits as keep it about as good, for those who type it in."""
        if len(vectors := self.moves.roundings(self.best)[:-1]):
            scores = self.rate(vectors)
            if len(good := np.flatnonzero(as_good(scores, self.score, _ROUNDING_COST))):
                self.keep(vectors[good[0]], scores[good[:1]])

    def each_change(self, leaders: Ints, values: Floats) -> Scores:
        """Score the best with one control or gang changed at a time."""
        varied = self._varied(self.problem, self.best, leaders, values)
        return reduce(Scores.joined, map(self.rate, varied))

    def slopes(
        self, problem: ReactiveProblem, at: Floats, read: Callable[[Batch], Floats]
    ) -> Floats:
        """A row for each metric, by central differences, or one-sided where a side is NaN."""
        leaders = np.flatnonzero(self.moves.movable & (self.moves.size > 0))
        difference = _DIFFERENCE_PU * problem.resolved.control_base[leaders]
        values = np.concatenate([at[leaders] + difference, at[leaders] - difference])
        varied = self._varied(problem, at, np.tile(leaders, 2), values)
        parts = chain([at[None]], varied)
        metrics = np.hstack([read(self.evaluate(problem, rows)) for rows in parts])
        up, down = np.split(metrics[:, 1:] - metrics[:, :1], 2, axis=1)
        sides = np.array([up, -down]) / difference
        known = np.isfinite(sides)
        slopes = np.zeros((len(metrics), len(at)))
        slopes[:, leaders] = np.where(known, sides, 0).sum(axis=0) / known.sum(axis=0).clip(1)
        return slopes

    def _varied(
        self, problem: ReactiveProblem, base: Floats, leaders: Ints, values: Floats
    ) -> Iterator[Floats]:
        """A value of NaN stands for the present setting."""
        for rows in self._parts(problem, len(leaders)):
            value = values[rows, None]
            changed = np.where(np.isnan(value), self.moves.present, value)
            yield np.where(self.moves.leader == leaders[rows, None], changed, base)

    def _parts(self, problem: ReactiveProblem, count: int) -> Iterator[slice]:
        size = max(8, _BUSES_A_CALL // problem.buses_a_row)
        return (slice(begin, begin + size) for begin in range(0, count, size))


def as_good(scores: Scores, other: Scores, share: float = _NOTHING) -> Bools:
    """Whether each is worse than `other` by no more than this share."""
    slack = share * abs(np.nan_to_num(other.objective, posinf=0.0))
    return np.where(
        other.violation > 0,
        scores.violation <= other.violation * (1 + share),
        (scores.violation == 0) & (scores.objective <= other.objective + slack),
    )
