"""Choosing changes that do well together, as if their effects added up."""

import numpy as np

from optimizer_service.auto.merit import Measured
from optimizer_service.auto.proposals import TIE, Candidates, leading
from optimizer_service.problems.moves import Moves
from varflow_model.arrays import Floats

_MOST_COMBINED = 20
_PAIRED = 24
_WATCHED_TERMS, _WATCHED_SHARE = 400, 0.25
"""A term is watched if one change can take up this share of its room."""
_DOUBT = 0.1
"""How far off, as a share, the effect of a change may be when it is made beside others."""


def combine(
    moves: Moves,
    at: Floats,
    here: Measured,
    changes: Candidates,
    alone: Measured,
    cap: int,
    weights: Floats,
) -> Floats:
    """Ever more changes, chosen greedily one or two at a time.

    `weights` has a last entry for the cap on moves, which is one more term.
    """
    solved, now = np.isfinite(alone.objective), here.excess[0]
    leaders, vectors = changes.leaders[solved], changes.vectors[solved]
    cost, added = (
        alone.objective[solved] - here.objective[0],
        moves.count(vectors) - moves.count(at),
    )
    reach = alone.excess.max(axis=0, where=solved[:, None], initial=-np.inf) - now
    urgency = np.where(now > 0, 1e9, reach / (1e-12 - now.clip(max=0)))
    watched = leading(np.where(urgency > _WATCHED_SHARE, urgency, 0.0), _WATCHED_TERMS)
    effects = alone.excess[np.ix_(solved, watched)] - now[watched]
    doubtful = np.column_stack([effects + _DOUBT * abs(effects), added])
    effects, weights = np.column_stack([effects, added]), weights[np.append(watched, -1)]
    excess = np.append(now[watched], moves.count(at) - cap)

    free, found = np.ones(len(leaders), np.bool_), list[Floats]()
    while len(found) < _MOST_COMBINED and free.any():
        penalty = excess.clip(min=0) @ weights
        single = cost + (excess + (doubtful if found else effects)).clip(min=0) @ weights - penalty
        firsts = leading(free * -np.minimum(cost, single), _PAIRED)
        pairs = np.array([(excess + effects[i] + doubtful).clip(min=0) @ weights for i in firsts])
        pairs = pairs.reshape(len(firsts), len(cost)) + cost[firsts, None] + cost - penalty
        pairs = np.where(free & (leaders[firsts, None] != leaders), pairs, np.inf)
        # Moves are scarce, so what counts is the gain for each.
        single = np.where(free, single, np.inf) / added.clip(min=1)
        pairs /= added[firsts, None].clip(min=1) + added.clip(min=0)
        if min(pairs.min(initial=np.inf), least := single.min()) >= 0:
            break
        chosen = [int(np.argmax(single <= least + TIE * abs(least)))]
        if pairs.min(initial=np.inf) < least:
            # A single change is certain, so it is worth keeping in hand.
            found += [vectors[single.argmin()]] * bool(not found and least < 0)
            first, second = np.unravel_index(pairs.argmin(), pairs.shape)
            chosen = [firsts[first], int(second)]
        for i in chosen:
            at = np.where(moves.leader == leaders[i], vectors[i], at)
            excess, free = excess + effects[i], free & (leaders != leaders[i])
        found.append(at)
    return np.array(found)
