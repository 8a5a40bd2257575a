"""Making an optimum fit to advise: no move that gains nothing, and no digit that is not needed."""

import math

import numpy as np

from optimizer_service.auto.loop import Loop
from optimizer_service.problem.points import Point
from varflow_model.arrays import Bools, Floats, Ints

_NOTHING = 1e-8
"""A share of the objective that is not worth a move."""
_ROUNDING_COST = 5e-7
"""A share of the objective that is not worth more digits."""
_PRUNING_ROUNDS = 4
_SLIGHT = 1e-3
"""Many controls end within this share of their range from where they began."""
_VERIFIED = 2


def tidied(loop: Loop, point: Point, needed: Bools, lower: Floats, upper: Floats) -> Point:
    """The `needed` moves are known to gain. A control whose bounds are equal is held there."""
    if not point.is_solved:
        return point
    point = _pruned(loop, loop.check(point), needed | (lower == upper))
    vector = point.vector
    roundings = loop.problem.moves.roundings(vector)[:-1]
    roundings = roundings.clip(np.minimum(lower, vector), np.maximum(upper, vector))
    return _first_as_good(loop, point, roundings, _ROUNDING_COST)


def _pruned(loop: Loop, point: Point, needed: Bools) -> Point:
    moves = loop.problem.moves
    may_go = moves.may_stay & (moves.size > 0) & ~needed
    share = abs(point.vector - moves.present) / np.maximum(moves.upper - moves.lower, 1e-9)
    slight = np.flatnonzero((share > 0) & (share < _SLIGHT) & may_go)
    point = _take_back(loop, point, slight[np.argsort(share[slight], stable=True)])
    for _ in range(_PRUNING_ROUNDS):
        masters = np.flatnonzero(moves.in_group(point.vector != moves.present) & may_go)
        if not len(masters):
            break
        # In parts, since thousands of points on a large grid would fill the memory.
        parts = np.array_split(masters, math.ceil(len(masters) / loop.problem.rows_per_call))
        loss = np.concatenate([_losses_without(loop, point, part) for part in parts])
        may_go[masters[loss > _NOTHING]] = False
        if not len(useless := masters[np.argsort(loss, stable=True)][: np.sum(loss <= _NOTHING)]):
            break
        point, may_go[useless[0]] = _take_back(loop, point, useless), False
    return point


def _losses_without(loop: Loop, point: Point, masters: Ints) -> Floats:
    """`_loss` for taking back each of these moves alone."""
    moves = loop.problem.moves
    vectors = np.where(moves.master == masters[:, None], moves.present, point.vector)
    # Most moves show their gain in the objective or the verdict, which are far quicker to fetch.
    loop.trial.spend(len(vectors))
    batch = loop.problem.evaluations.batch(vectors)
    objective = batch.objective + moves.price(vectors)
    loss = np.nan_to_num((objective - point.objective) / _size(point), nan=np.inf)
    if point.feasible and loop.problem.table.is_enforced:
        loss[~batch.feasible] = np.inf
    loss[loss <= _NOTHING] = _losses(loop, point, vectors[loss <= _NOTHING])
    return loss


def _take_back(loop: Loop, point: Point, masters: Ints) -> Point:
    """Undo as many of these moves, from the first, as can be spared together."""
    if not len(masters):
        return point
    moves, spread = loop.problem.moves, np.geomspace(1, len(masters), 8)
    counts = np.unique(np.round([spread, len(masters) + 1 - spread]))[::-1]
    place = np.full(len(point.vector), len(masters))
    place[masters] = np.arange(len(masters))
    vectors = np.where(place[moves.master] < counts[:, None], moves.present, point.vector)
    return _first_as_good(loop, point, vectors, _NOTHING)


def _first_as_good(loop: Loop, point: Point, vectors: Floats, share: float) -> Point:
    for vector in vectors[_losses(loop, point, vectors) <= share][:_VERIFIED]:
        other = loop.check(loop.problem.point(vector))
        if _loss(loop, point, other) <= share:
            return other
        loop.check(point)
    return point


def _losses(loop: Loop, point: Point, vectors: Floats) -> Floats:
    """`_loss` for a batch, with its outages only predicted."""
    if not len(vectors):
        return np.empty(0)
    points = loop.solve(vectors)
    return _loss(
        loop, point, loop.active.predicted(points, loop.targets) if loop.active else points
    )


def _loss(loop: Loop, point: Point, others: Point) -> Floats:
    """How much higher their merit is, as a share of the objective."""
    rise = loop.targets.merit(others) - loop.targets.merit(point)
    return np.asarray(rise / _size(point))


def _size(point: Point) -> float:
    return max(abs(float(point.objective)), 1e-9)
