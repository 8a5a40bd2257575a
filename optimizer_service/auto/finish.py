"""Searches that need no model: they improve the judge's best through the evaluator alone."""

import numpy as np

from optimizer_service.auto.judge import Judge, as_good
from varflow_api.arrays import Bools, Floats, Ints

_PATIENCE = 25
"""Generations without a gain that end the population search."""
_CROSSOVER = 0.9
_PRUNING_ROUNDS = 8
_SLIGHT = 1e-3
_MOST_TRIED_AGAIN = 1_000
"""Moves that each gain next to nothing, but that cannot be spared together."""


def evolve(judge: Judge) -> None:
    """Differential evolution, from a cloud round the best that is both tight and wide."""
    moves, rng, options = judge.moves, judge.trial.rng, judge.trial.options
    assert options.population
    assert options.iterations
    free, start, size = _free(judge), judge.best, options.population

    def settings(points: Floats) -> Floats:
        return np.where(free, moves.nearest(points), start)

    spread = np.geomspace(1e-4, 0.5, size)[:, None] * (moves.upper - moves.lower)
    points = (start + spread * rng.standard_normal(spread.shape)).clip(moves.lower, moves.upper)
    points[0] = start
    scores, stalled = judge.sift(settings(points)), 0
    for _ in range(options.iterations - 1):
        leaders = points[rng.choice(scores.order()[: 1 + size // 5], size)]
        way = leaders - points + rng.permutation(points) - rng.permutation(points)
        way *= rng.uniform(0.3, 0.9, (size, 1)) * (rng.random(way.shape) < _CROSSOVER)
        children, before = (points + way).clip(moves.lower, moves.upper), judge.score
        tried = judge.sift(settings(children))
        won = tried.beats(scores)
        points[won], scores[won] = children[won], tried[won]
        stalled = stalled + 1 if as_good(before, judge.score)[0] else 0
        if stalled >= _PATIENCE:
            return


def polish(judge: Judge, shares: tuple[float, ...]) -> None:
    """Try each control a step, or else a share of its range, either way. Combine what helps."""
    moves, step = judge.moves, judge.moves.controls.step
    for share in shares:
        reach = np.where(step > 0, step, share * (moves.upper - moves.lower))
        targets = moves.nearest(judge.best + np.array([reach, -reach]))
        chosen = _free(judge) & (moves.size > 0) & (reach > 0) & (targets != judge.best)
        side, leaders = np.nonzero(chosen)
        if not len(leaders):
            return
        scores = judge.each_change(leaders, targets[side, leaders])
        order = scores.order()
        order = order[~as_good(judge.score, scores)[order] & np.isfinite(scores.objective[order])]
        if len(order):
            target = judge.best.copy()
            target[leaders[order[::-1]]] = targets[side, leaders][order[::-1]]
            judge.offer(_combined(judge, leaders[order], target[moves.leader]))


def prune(judge: Judge, needed: Bools) -> None:
    """Take back every move that gains nothing. Those `needed` are known to gain."""
    moves = judge.moves
    # Many controls end a hair from where they began, and need no trying one by one.
    share = abs(judge.best - moves.present) / np.maximum(moves.upper - moves.lower, 1e-9)
    slight = np.flatnonzero((share > 0) & (share < _SLIGHT) & moves.may_stay & (moves.size > 0))
    if len(slight):
        _take_back(judge, slight[np.argsort(share[slight], stable=True)])

    for _ in range(_PRUNING_ROUNDS):
        moved = moves.in_gang(judge.best != moves.present)
        leaders = np.flatnonzero(moved & moves.may_stay & (moves.size > 0) & ~needed)
        if not len(leaders):
            break
        scores = judge.each_change(leaders, np.full(len(leaders), np.nan))
        useless = as_good(scores, judge.score)
        needed = needed | np.isin(np.arange(len(needed)), leaders[~useless])
        if not useless.any():
            break
        leaders = leaders[useless][scores[useless].order()]
        if not _take_back(judge, leaders):
            needed[leaders[0]] = True
        if np.count_nonzero((judge.best != moves.present)[leaders]) > _MOST_TRIED_AGAIN:
            break

    # Ipopt ends a hair from its bounds, and nobody wants to read 1.0999999997.
    tidy = np.array([moves.nearest(judge.best.round(digits)) for digits in (8, 6)])
    _keep_last_as_good(judge, np.where(judge.best == moves.present, judge.best, tidy))


def _take_back(judge: Judge, leaders: Ints) -> bool:
    """Undo as many of these moves, from the first, as can be spared."""
    return _keep_last_as_good(judge, _combined(judge, leaders, judge.moves.present))


def _keep_last_as_good(judge: Judge, vectors: Floats) -> bool:
    scores = judge.rate(vectors)
    if (fine := np.flatnonzero(as_good(scores, judge.score))).size:
        judge.keep(vectors[fine[-1]], scores[fine[-1:]])
    return bool(fine.size)


def _free(judge: Judge) -> Bools:
    """The controls that can change without adding to moves that are counted."""
    moves = judge.moves
    return moves.in_gang(judge.best != moves.present) if moves.counted else moves.movable


def _combined(judge: Judge, leaders: Ints, target: Floats) -> Floats:
    """The best with the first one, two, three... of `leaders` at their targets, up to all."""
    spread = np.geomspace(1, len(leaders), 10)
    counts = np.unique(np.round([spread, len(leaders) + 1 - spread]))
    place = np.full(len(target), len(leaders))
    place[leaders[::-1]] = np.arange(len(leaders))[::-1]
    return np.where(place[judge.moves.leader] < counts[:, None], target, judge.best)
