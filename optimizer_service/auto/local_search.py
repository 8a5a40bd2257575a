"""Derivative-free searches, which improve the incumbent through the evaluator alone."""

import numpy as np

from optimizer_service.auto.incumbent import Incumbent, as_good
from varflow_model.arrays import Bools, Floats, Ints

_PATIENCE = 25
"""Generations without a gain that end the population search."""
_CROSSOVER = 0.9
_PRUNING_ROUNDS = 8
_SLIGHT = 1e-3
_MOST_TRIED_AGAIN = 1_000
"""Of the moves that each gain next to nothing, but that cannot all be undone together."""


def evolve(incumbent: Incumbent) -> None:
    """Differential evolution, from points spread around the incumbent at every scale."""
    moves, rng, options = incumbent.moves, incumbent.trial.rng, incumbent.trial.options
    assert options.population
    assert options.iterations
    free, start, size = _free(incumbent), incumbent.best, options.population

    def settings(points: Floats) -> Floats:
        return np.where(free, moves.nearest(points), start)

    spread = np.geomspace(1e-4, 0.5, size)[:, None] * (moves.upper - moves.lower)
    points = (start + spread * rng.standard_normal(spread.shape)).clip(moves.lower, moves.upper)
    points[0] = start
    scores, stalled = incumbent.offer(settings(points)), 0
    for _ in range(options.iterations - 1):
        leaders = points[rng.choice(scores.order()[: 1 + size // 5], size)]
        way = leaders - points + rng.permutation(points) - rng.permutation(points)
        way *= rng.uniform(0.3, 0.9, (size, 1)) * (rng.random(way.shape) < _CROSSOVER)
        children, before = (points + way).clip(moves.lower, moves.upper), incumbent.score
        tried = incumbent.offer(settings(children))
        won = tried.beats(scores)
        points[won], scores[won] = children[won], tried[won]
        stalled = stalled + 1 if as_good(before, incumbent.score)[0] else 0
        if stalled >= _PATIENCE:
            return


def polish(incumbent: Incumbent, shares: tuple[float, ...]) -> None:
    """Pattern search: try each control a step, or a share of its range, either way."""
    moves, stepped, ways = incumbent.moves, incumbent.moves.controls.stepped, np.array([[1], [-1]])
    for share in shares:
        nearby = incumbent.best + ways * share * (moves.upper - moves.lower)
        targets = moves.nearest(
            np.where(stepped, moves.positions.shifted(incumbent.best, ways), nearby)
        )
        chosen = _free(incumbent) & (moves.size > 0) & (stepped | (share > 0))
        chosen = chosen & (targets != incumbent.best)
        side, leaders = np.nonzero(chosen)
        if not len(leaders):
            return
        scores = incumbent.each_change(leaders, targets[side, leaders])
        order = scores.order()
        order = order[
            ~as_good(incumbent.score, scores)[order] & np.isfinite(scores.objective[order])
        ]
        if len(order):
            target = incumbent.best.copy()
            target[leaders[order[::-1]]] = targets[side, leaders][order[::-1]]
            incumbent.offer(_combined(incumbent, leaders[order], target[moves.leader]))


def prune(incumbent: Incumbent, needed: Bools) -> None:
    """Take back every move that gains nothing. Those `needed` are known to gain."""
    moves = incumbent.moves
    # Many controls end very near where they began, and need no trying one by one.
    share = abs(incumbent.best - moves.present) / np.maximum(moves.upper - moves.lower, 1e-9)
    slight = np.flatnonzero((share > 0) & (share < _SLIGHT) & moves.may_stay & (moves.size > 0))
    if len(slight):
        _take_back(incumbent, slight[np.argsort(share[slight], stable=True)])

    for _ in range(_PRUNING_ROUNDS):
        moved = moves.in_gang(incumbent.best != moves.present)
        leaders = np.flatnonzero(moved & moves.may_stay & (moves.size > 0) & ~needed)
        if not len(leaders):
            break
        scores = incumbent.each_change(leaders, np.full(len(leaders), np.nan))
        useless = as_good(scores, incumbent.score)
        needed = needed | np.isin(np.arange(len(needed)), leaders[~useless])
        if not useless.any():
            break
        leaders = leaders[useless][scores[useless].order()]
        if not _take_back(incumbent, leaders):
            needed[leaders[0]] = True
        if np.count_nonzero((incumbent.best != moves.present)[leaders]) > _MOST_TRIED_AGAIN:
            break


def _take_back(incumbent: Incumbent, leaders: Ints) -> bool:
    """Undo as many of these moves, from the first, as can be spared."""
    return _keep_last_as_good(incumbent, _combined(incumbent, leaders, incumbent.moves.present))


def _keep_last_as_good(incumbent: Incumbent, vectors: Floats) -> bool:
    scores = incumbent.rate(vectors)
    if (fine := np.flatnonzero(as_good(scores, incumbent.score))).size:
        incumbent.keep(vectors[fine[-1]], scores[fine[-1:]])
    return bool(fine.size)


def _free(incumbent: Incumbent) -> Bools:
    """The controls that can change without adding to moves that are counted."""
    moves = incumbent.moves
    return moves.in_gang(incumbent.best != moves.present) if moves.counted else moves.movable


def _combined(incumbent: Incumbent, leaders: Ints, target: Floats) -> Floats:
    """The best with the first one, two, three... of `leaders` at their targets, up to all."""
    spread = np.geomspace(1, len(leaders), 10)
    counts = np.unique(np.round([spread, len(leaders) + 1 - spread]))
    place = np.full(len(target), len(leaders))
    place[leaders[::-1]] = np.arange(len(leaders))[::-1]
    return np.where(place[incumbent.moves.leader] < counts[:, None], target, incumbent.best)
