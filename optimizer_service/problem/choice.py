"""Choosing among settings by their score. Outages are dear, so only a possible winner is swept."""

from collections.abc import Callable

import numpy as np

from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_model.arrays import Floats

_BACKTRACKS = np.array([0.9, 0.7, 0.5, 0.3, 0.15])[:, None]
_ROUNDINGS_SWEPT = 3
_WORTHWHILE = 2e-5
"""Moves that correct nothing must gain this share of the objective."""


def best_of(problem: ReactiveProblem, vectors: Floats) -> Point | None:
    """The first of the best, checked in every state. None if none could be checked in time."""
    points = problem.points(vectors)
    scores, checked = problem.table.score(points), dict[int, Point | None]()
    # A score without the outages is the best that a point could do.
    while (row := scores.best()) not in checked:
        checked[row] = point = (
            problem.checked(vectors[row]) if problem.resolved.outages else points[row]
        )
        if point and not problem.outages_unchecked:
            scores[[row]] = problem.table.score(point)
        else:
            checked[row], scores.violation[row] = None, np.inf
    return checked[row]


def staying(problem: ReactiveProblem) -> Point:
    """The answer that any other must beat."""
    if problem.table.applies or not problem.moves.count(idle := problem.moves.idle):
        return problem.present
    return problem.checked(idle) or problem.present


def backtracked(problem: ReactiveProblem, vector: Floats, best: Point) -> Point:
    """The better of `best` and `vector`. If that does harm, shorter steps towards it are tried."""
    found = best_of(problem, np.array([best.vector, vector])) or best
    is_swept = problem.evaluations.has_swept(vector)
    tried = (is_swept and problem.checked(vector)) or problem.point(vector)
    if tried.is_solved and not problem.table.harm(tried).any():
        return found
    origin = staying(problem).vector
    shorter = problem.moves.nearest(origin + _BACKTRACKS * (vector - origin))
    shorter = np.where(vector == origin, origin, shorter)
    return best_of(problem, np.vstack([found.vector, shorter])) or found


def in_few_digits(problem: ReactiveProblem, point: Point) -> Point:
    """Rounded as far as loses nothing, so that the values printed are the values checked."""
    if not len(vectors := problem.moves.roundings(point.vector)[:-1]):
        return point
    exact = problem.table.score(point)
    hopeful = ~exact.beats(problem.table.score(problem.points(vectors)))
    for vector in vectors[hopeful][:_ROUNDINGS_SWEPT]:
        rounded = problem.checked(vector)
        if rounded and rounded.feasible >= point.feasible and not problem.beats(point, rounded):
            return rounded
    return point


class Answer:
    """The best point so far that has been checked in every state."""

    def __init__(
        self,
        problem: ReactiveProblem,
        publish: Callable[[Point], None] = lambda point: None,
        first: Point | None = None,
    ) -> None:
        """`publish` is told each new best point. `first` is the one to beat, if not staying put."""
        self._problem, self._publish = problem, publish
        self.best = first or staying(problem)
        self._first = self._score = problem.table.score(self.best)
        publish(self.best)

    @property
    def has_improved(self) -> bool:
        return self._score is not self._first

    def could_take(self, point: Point) -> bool:
        """Whether a point is better, as far as the outages that it was solved under show."""
        score, first, moves = self._problem.table.score(point), self._first, self._problem.moves
        if moves.count(point.vector) > moves.cap or not score.beats(self._score)[0]:
            return False
        if score.violation[0] != first.violation[0]:
            return True
        return bool(first.objective[0] - score.objective[0] > _WORTHWHILE * np.abs(first.objective))

    def offer(self, point: Point) -> None:
        if self.could_take(point):
            self.best, self._score = point, self._problem.table.score(point)
            self._publish(point)
