"""A simple baseline for few moves: take the best single move that holds every limit, and repeat."""

import numpy as np

import varflow
from varflow_model.arrays import Floats

_SHARES = np.array([-1.0, -0.3, 0.1, 0.3, 1.0])[:, None]
"""Of the way to a control's lower end, if negative, or to its upper."""
_LEADING = 150


def greedy(client: varflow.Client, study: varflow.Study, moves: int) -> Floats:
    """Every control is tried at first, and then the leading ones. No violation may grow in sum."""
    controls = study.controls
    best, left = controls.present.copy(), np.arange(len(controls))
    room = np.where(_SHARES < 0, best - controls.lower, controls.upper - best)
    targets = controls.snap(best + _SHARES * room)
    now = client.evaluate(study, best)
    loss_mw, allowed_pu = now.loss_mw[0], now.total_violation_pu[0] + 1e-6
    for _ in range(moves):
        vectors = np.tile(best, (len(targets), len(left), 1))
        vectors[:, np.arange(len(left)), left] = targets[:, left]
        batch = client.evaluate(study, vectors.reshape(-1, len(best)))
        losses = np.where(batch.total_violation_pu <= allowed_pu, batch.loss_mw, np.inf)
        size, chosen = np.unravel_index(losses.argmin(), vectors.shape[:2])
        if losses.min() >= loss_mw:
            break
        best, loss_mw = vectors[size, chosen], losses.min()
        left = left[losses.reshape(len(targets), -1).min(axis=0).argsort(stable=True)[1:_LEADING]]
    return best
