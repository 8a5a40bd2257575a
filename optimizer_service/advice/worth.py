"""What each move is for: its share of the saving, and the violations that it mends."""

import dataclasses
from collections import defaultdict

import numpy as np

from optimizer_service.formulations.sensitivities import Sensitivities
from optimizer_service.problems.limit_vector import worst_first
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.search import Result, Setting
from varflow_api.solution import Violation
from varflow_model.arrays import Floats

_MOST_ATTRIBUTED = 200
# Switching at Q limits makes the slopes jump, so one point on the way is then too few.
_POINTS_WITH_Q_LIMITS = 5


def with_worth(
    problem: ReactiveProblem, result: Result, mended: Floats, in_a_hurry: bool
) -> tuple[Setting, ...]:
    """`mended` is the present excess of each limit that holds at the new settings, and else 0.

    A move's worth is its Aumann-Shapley share: the slope of the losses by that control, averaged
    along the straight way from the old settings to the new, times its change.
    """
    present, plain = problem.controls.present, problem.base_case
    change, saved_mw = result.vector - present, result.before.loss_mw - result.loss_mw
    if not change.any() or not np.isfinite(saved_mw):
        return result.controls
    count = _POINTS_WITH_Q_LIMITS if problem.resolved.study.q_limits and not in_a_hurry else 1
    points = [
        (v, plain.solve(v)) for v in present + (np.arange(count)[:, None] + 0.5) / count * change
    ]
    on_the_way = [Sensitivities.of(plain.resolved, v, at) for v, at in points if at.converged]
    slopes = [slope for each in on_the_way if (slope := each.of_losses()) is not None]
    if not slopes:
        return result.controls
    worth = -np.mean(slopes, axis=0) * change * problem.resolved.grid.base_mva
    # The quadrature leaves a remainder, which is shared so that the parts add up to the whole.
    size = abs(worth) if worth.any() else np.asarray(change != 0, np.float64)
    worth += (saved_mw - worth.sum()) * size / size.sum()
    mends = _attribute(problem, on_the_way[len(on_the_way) // 2], change, mended)
    return tuple(
        dataclasses.replace(setting, worth_mw=float(worth[i]), mends=tuple(mends.get(i, ())))
        if change[i]
        else setting
        for i, setting in enumerate(result.controls)
    )


def _attribute(
    problem: ReactiveProblem, midway: Sensitivities, change: Floats, mended: Floats
) -> dict[int, list[Violation]]:
    """Give each violation to the move that takes it furthest towards its limit."""
    limits = problem.baseline.limits
    menders: dict[int, int] = {}
    worst = worst_first(mended)[:_MOST_ATTRIBUTED]
    for kind, entries, rows in limits.by_kind(np.array(worst, np.int64)):
        if (slopes := midway.of_limited(kind, rows)) is not None:
            easing = -np.sign(mended[entries, None]) * slopes * change
            easing[:, change == 0] = -np.inf
            menders |= dict(zip(entries.tolist(), easing.argmax(axis=1).tolist(), strict=True))
    found = defaultdict(list)
    for entry in (entry for entry in worst if entry in menders):
        found[menders[entry]].append(limits.violation(entry, mended[entry]))
    return found
