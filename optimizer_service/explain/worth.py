"""What each move is for: its share of the saving, and the violations that it corrects."""

import dataclasses
from collections import defaultdict

import numpy as np

from optimizer_service.problem.quantities import worst_first
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.batch import own_losses
from varflow_api.search import Result, Setting
from varflow_api.solution import Violation
from varflow_model.arrays import Floats

_MOST_ATTRIBUTED = 200
# Switching at Q limits makes the slopes jump, so one point on the way is then too few.
_POINTS_WITH_Q_LIMITS = 5


def with_worth(
    problem: ReactiveProblem, result: Result, corrected: Floats, in_a_hurry: bool
) -> tuple[Setting, ...]:
    """`corrected` is the present excess of each limit that the new settings satisfy, else 0.

    A move's worth is its Aumann-Shapley share: the slope of the losses by that control, averaged
    along the straight way from the old settings to the new, times its change.
    """
    present = problem.controls.present
    change, saved_mw = result.vector - present, own_losses(result.before) - own_losses(result.after)
    if not change.any() or not np.isfinite(saved_mw):
        return result.controls
    count = _POINTS_WITH_Q_LIMITS if problem.resolved.study.q_limits and not in_a_hurry else 1
    on_the_way = present + (np.arange(count)[:, None] + 0.5) / count * change
    found = map(problem.evaluations.sensitivities, on_the_way)
    slopes = [own_losses(at) for at in found if at.converged]
    if not slopes:
        return result.controls
    worth = -np.mean(slopes, axis=0) * change
    # The quadrature leaves a remainder, which is shared so that the parts add up to the whole.
    size = abs(worth) if worth.any() else np.asarray(change != 0, np.float64)
    worth += (saved_mw - worth.sum()) * size / size.sum()
    mends = _attribute(problem, on_the_way[count // 2], change, corrected)
    return tuple(
        dataclasses.replace(setting, worth_mw=float(worth[i]), mends=tuple(mends.get(i, ())))
        if change[i]
        else setting
        for i, setting in enumerate(result.controls)
    )


def _attribute(
    problem: ReactiveProblem, midway: Floats, change: Floats, corrected: Floats
) -> dict[int, list[Violation]]:
    """Give each violation to the move that takes it furthest towards its limit."""
    quantities, found = problem.quantities, defaultdict(list)
    sides = quantities.sides.take(rows := worst_first(corrected)[:_MOST_ATTRIBUTED])
    slopes = quantities.slopes(problem.derivatives(midway), sides.quantity)
    easing = np.where(change != 0, -sides.sign[:, None] * np.nan_to_num(slopes) * change, -np.inf)
    for row, control in zip(rows.tolist(), easing.argmax(axis=1).tolist(), strict=True):
        found[control].append(quantities.violation(row, corrected[row]))
    return found
