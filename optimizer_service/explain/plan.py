"""Ordering the moves into steps that keep the grid within its limits on the way.

Every state is solved with Q limits on, since real generators saturate. A greedy search takes single
moves while some add no violation. Moves that are safe only together become a group, which is
ramped in stages.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optimizer_service.problem.quantities import worst_first
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.advice import PlanStep
from varflow_api.batch import own_losses
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU
from varflow_model.positions import SAME_SETTING

# Work is counted, not timed, so that a job always gives the same plan. This much is a fraction of
# one solve of the NLP, whatever the size of the grid.
_POWER_FLOWS = 400
_POWER_FLOWS_PER_ROUND = 60
"""What a round counts as at least, since its two calls take time however small they are."""
_NEGLIGIBLE_PU = 2e-3
_STAGE_PU = 0.01
"""The furthest that a voltage or a ratio goes in one stage of a ramp."""
_MOST_STAGES = 10
_FURTHER_DIGITS = 3
_CORRECTIONS = 3
_CORRECTED_LIMITS = 30
_LISTED_VIOLATIONS = 5


class _Solved(NamedTuple):
    """Some states of the grid."""

    vectors: Floats
    loss_mw: Floats
    excess: Floats
    added: Floats
    """The part of each excess that is beyond both the present and the final state."""
    effective: Floats
    """The vectors, with the solved voltage in place of a saturated generator's set-point."""

    @property
    def added_pu(self) -> Floats:
        return np.asarray(np.nan_to_num(self.added.sum(axis=1), nan=np.inf))

    def take(self, rows: slice) -> "_Solved":
        return _Solved(*(column[rows] for column in self))


def make_plan(
    problem: ReactiveProblem, first: Floats, final: Floats, in_a_hurry: Callable[[], bool]
) -> tuple[PlanStep, ...]:
    """Single moves can lead into a corner. If they do, ramping all from the start is tried."""
    if np.array_equal(final, first):
        return ()
    planner = _Planner(problem, first, final, in_a_hurry)
    plan = planner.plan(_POWER_FLOWS)
    if _peak_pu(plan) > _NEGLIGIBLE_PU and planner.searched and not in_a_hurry():
        ramp = planner.plan(0)
        return ramp if _peak_pu(ramp) < _peak_pu(plan) / 2 else plan
    return plan


def _peak_pu(plan: tuple[PlanStep, ...]) -> float:
    return max(step.added_violation_pu for step in plan)


class _Planner:
    def __init__(
        self, problem: ReactiveProblem, first: Floats, final: Floats, in_a_hurry: Callable[[], bool]
    ) -> None:
        self._problem, self._final, self._in_a_hurry = problem, final, in_a_hurry
        self._moves, self._quantities = problem.moves, problem.quantities
        self._first = first
        self._range = np.minimum(self._moves.lower, first), np.maximum(self._moves.upper, first)
        self._ends = np.zeros(len(self._quantities.sides.bound))
        ends = self._solve(np.array([first, final]))
        self._ends = np.fmax.reduce(ends.excess, initial=0.0)
        self._effective_now = ends.effective[0]

    def plan(self, power_flows: int) -> tuple[PlanStep, ...]:
        """Search with about this many power flows, and then ramp whatever is left."""
        self._at, self._effective = self._first, self._effective_now
        self._steps: list[PlanStep] = []
        self.searched = False
        while len(left := self._masters_left()):
            power_flows -= max(2 * len(left), _POWER_FLOWS_PER_ROUND)
            if len(left) == 1:
                self._accept(self._solve(self._final[None]))
            elif power_flows < 0 or self._in_a_hurry():
                self._ramp(self._final)
            else:
                self._take_safest(left)
                self.searched = True
        return tuple(self._steps)

    def _masters_left(self) -> Ints:
        return np.unique(self._moves.master[self._at != self._final])

    def _take_safest(self, left: Ints) -> None:
        """Chain the moves in the order in which each does best alone, as far as that is safe."""
        each = self._moves.master == left[:, None]
        alone = self._solve(np.where(each, self._final, self._at))
        order = np.lexsort((alone.loss_mw, alone.added_pu))
        chain = self._solve(np.where(each[order].cumsum(axis=0) > 0, self._final, self._at))
        safe = np.append(chain.added_pu[:-1] == 0, True)
        if safe[0]:
            self._accept(chain.take(slice(len(safe) if safe.all() else safe.argmin())))
        else:
            self._ramp(chain.vectors[safe.argmax()])

    def _ramp(self, target: Floats) -> None:
        """Move all that differs from `target` together, in equal stages.

        A saturated generator's set-point starts from the voltage that it really has. Otherwise
        it would act late, or all at once, and the others would get ahead of it. A stage that
        still adds a violation is corrected by Newton steps.
        """
        moving = target != self._at
        origin = np.where(moving, self._effective, self._at)
        widest = abs(target - origin)[self._problem.resolved.control_base == 1].max(initial=0)
        stages = min(max(math.ceil(widest / _STAGE_PU), 2), _MOST_STAGES)
        points = origin + np.arange(1, stages)[:, None] / stages * (target - origin)
        best = self._solve_stages(points, target, 0)
        for attempt in range(1 + _CORRECTIONS):
            if not _NEGLIGIBLE_PU < best.added_pu[:-1].max() < np.inf or (
                attempt and self._in_a_hurry()
            ):
                break
            # Between closely coupled generators, the last digit alone can shift many MVAr.
            if attempt:
                points = best.vectors[:-1].copy()
                for row in np.flatnonzero(best.added_pu[:-1] > _NEGLIGIBLE_PU):
                    points[row] += self._correction(best.take(slice(row, row + 1)), moving)
            other = self._solve_stages(points.clip(*self._range), target, _FURTHER_DIGITS)
            if other.added_pu.sum() < best.added_pu.sum():
                best = other
            elif attempt:
                break
        self._accept(best)

    def _correction(self, state: _Solved, moving: Bools) -> Floats:
        """The least-norm change of continuous controls that would undo the worst added excess."""
        problem, vector, added = self._problem, state.vectors[0], state.added[0]
        sides = self._quantities.sides.take(worst := worst_first(added)[:_CORRECTED_LIMITS])
        slopes = self._quantities.slopes(problem.derivatives(vector, q_limits=True), sides.quantity)
        slopes, excess = np.nan_to_num(slopes), sides.sign * added[worst]
        free = moving & ~problem.controls.stepped & (self._moves.size == 1)
        scale = problem.resolved.control_base * free
        return np.asarray(scale * np.linalg.lstsq(slopes * scale, -excess, rcond=1e-3)[0])

    def _solve_stages(self, points: Floats, target: Floats, further_digits: int) -> _Solved:
        """The settings near these points that an operator can enter, and then the target."""
        moves, controls, moving = self._moves, self._problem.controls, target != self._at
        scale = 10.0 ** (moves.decimals + further_digits)
        stated = [control.min_change or 0.0 for control in self._problem.resolved.study.controls]
        least = np.maximum(stated, 1 / scale) - SAME_SETTING
        staged = [self._at]
        points = moves.groups.followed(np.rint(points * scale) / scale)
        for point in np.where(controls.stepped, controls.snap(points), points):
            # No stage may be smaller than the least change, nor leave less than that to do.
            size = np.minimum(
                abs(point - staged[-1]), np.where(point == target, np.inf, abs(target - point))
            )
            # The position nearest to a setting that is off its steps may lie the other way.
            is_onward = (point - self._at) * (target - self._at) > 0
            staged.append(np.where(moving & is_onward & (size >= least), point, staged[-1]))
        return self._solve(np.array([*staged[1:], target]))

    def _solve(self, vectors: Floats) -> _Solved:
        problem, quantities = self._problem, self._quantities
        batch = problem.evaluations.batch(vectors, quantities.details, q_limits=True)
        excess = quantities.sides.excess(values := quantities.values(batch, vectors))
        excess[:, quantities.only_for_search] = 0.0
        added = np.where(excess - self._ends <= LIMIT_TOLERANCE_PU, 0.0, excess - self._ends)
        return _Solved(vectors, own_losses(batch), excess, added, problem.reached(vectors, values))

    def _accept(self, states: _Solved) -> None:
        controls, names = self._problem.controls, self._problem.controls.names
        for added_pu, *state in zip(states.added_pu, *states, strict=True):
            vector, loss_mw, excess, added, effective = state
            if changed := np.flatnonzero(vector != self._at).tolist():
                settings = {names[i]: float(vector[i]) for i in changed}
                worst = worst_first(added)[:_LISTED_VIOLATIONS]
                violations = tuple(self._quantities.violation(i, excess[i]) for i in worst)
                at = controls.positions(vector) if controls.stepped[changed].any() else []
                positions = {names[i]: at[i] or 0 for i in changed if controls.stepped[i]}
                self._steps.append(
                    PlanStep(settings, float(loss_mw), float(added_pu), violations, positions)
                )
                self._at, self._effective = vector, effective
