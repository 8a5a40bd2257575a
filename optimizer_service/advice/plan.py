"""Ordering the moves into steps that keep the grid within its limits on the way.

Every state is solved with Q limits on, since real generators saturate. A greedy search takes single
moves while some add no violation. Moves that are safe only together become a group, which is
ramped in stages.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer_service.problems.baseline import violated
from optimizer_service.problems.limit_vector import beyond
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.advice import PlanStep
from varflow_model.arrays import Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.positions import SAME_SETTING

# Work is counted, not timed, so that a job always gives the same plan. This much is a fraction of
# one solve of the NLP, whatever the size of the grid.
_POWER_FLOWS = 400
_POWER_FLOWS_A_ROUND = 60
"""What a round counts as at least, since its two calls take time however small they are."""
_NEGLIGIBLE_PU = 2e-3
_STAGE_PU = 0.01
"""The furthest that a voltage or a ratio goes in one stage of a ramp."""
_MOST_STAGES = 10
_LISTED_VIOLATIONS = 5


class _Solved(NamedTuple):
    """Some states of the grid."""

    vectors: Floats
    loss_mw: Floats
    excess: Floats
    """Of the limits that are violated beyond both the present and the final state, and else 0."""
    added_pu: Floats
    effective: Floats
    """The vectors, with the solved voltage in place of a saturated generator's set-point."""

    def take(self, rows: slice) -> "_Solved":
        return _Solved(*(column[rows] for column in self))


def make_plan(problem: ReactiveProblem, final: Floats, in_a_hurry: bool) -> tuple[PlanStep, ...]:
    """Single moves can lead into a corner. If they do, ramping all from the start is tried."""
    if np.array_equal(final, problem.controls.present):
        return ()
    planner = _Planner(problem, final)
    plan = planner.plan(0 if in_a_hurry else _POWER_FLOWS)
    if _peak_pu(plan) > _NEGLIGIBLE_PU and planner.searched:
        ramp = planner.plan(0)
        return ramp if _peak_pu(ramp) < _peak_pu(plan) / 2 else plan
    return plan


def _peak_pu(plan: tuple[PlanStep, ...]) -> float:
    return max(step.added_violation_pu for step in plan)


class _Planner:
    def __init__(self, problem: ReactiveProblem, final: Floats) -> None:
        self._problem, self._final = problem.base_case, final
        self._moves, self._limits = problem.whole.moves, problem.baseline.limits
        self._ends = np.zeros((1, self._limits.size))
        ends = self._solve(np.array([self._moves.present, final]))
        self._ends, self._effective_now = np.nan_to_num(ends.excess), ends.effective[0]

    def plan(self, power_flows: int) -> tuple[PlanStep, ...]:
        """Search with about this many power flows, and then ramp whatever is left."""
        self._at, self._effective = self._moves.present, self._effective_now
        self._steps: list[PlanStep] = []
        self.searched = False
        while len(left := self._leaders_left()):
            power_flows -= max(2 * len(left), _POWER_FLOWS_A_ROUND)
            if len(left) == 1:
                self._accept(self._solve(self._final[None]))
            elif power_flows < 0:
                self._ramp(self._final)
            else:
                self._take_safest(left)
                self.searched = True
        return tuple(self._steps)

    def _leaders_left(self) -> Ints:
        return np.unique(self._moves.leader[self._at != self._final])

    def _take_safest(self, left: Ints) -> None:
        """Chain the moves in the order in which each does best alone, as far as that is safe."""
        each = self._moves.leader == left[:, None]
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
        it would act late, or all at once, and the others would get ahead of it.
        """
        moves, controls = self._moves, self._problem.controls
        moving = target != self._at
        origin = np.where(moving, self._effective, self._at)
        widest = abs(target - origin)[self._problem.resolved.control_base == 1].max(initial=0)
        stages = min(max(math.ceil(widest / _STAGE_PU), 2), _MOST_STAGES)
        scale = 10.0 ** np.array([kind.rules.decimals for kind in ControlKind])[controls.kind]
        points = origin + np.arange(1, stages)[:, None] / stages * (target - origin)
        staged = [self._at]
        for point in controls.snap(np.rint(points * scale)[:, moves.leader] / scale):
            # No stage may be smaller than the least change, nor leave less than that to do.
            size = np.minimum(
                abs(point - staged[-1]), np.where(point == target, np.inf, abs(target - point))
            )
            staged.append(
                np.where(moving & (size >= moves.min_change - SAME_SETTING), point, staged[-1])
            )
        self._accept(self._solve(np.array([*staged[1:], target])))

    def _solve(self, vectors: Floats) -> _Solved:
        batch = self._problem.evaluate(vectors, details=True, q_limits=True)
        excess, controls = self._limits.excess(batch), self._problem.controls
        added = violated(beyond(excess, *self._ends))
        total = np.nan_to_num(abs(added).sum(axis=1), nan=np.inf)
        assert batch.details is not None
        effective, voltages = vectors.copy(), controls.kind == ControlKind.VOLTAGE
        effective[:, voltages] = batch.details.vm_pu[:, controls.row[voltages]]
        effective = np.where(np.isnan(effective), vectors, effective)
        return _Solved(vectors, batch.loss_mw, np.where(added, excess, 0), total, effective)

    def _accept(self, states: _Solved) -> None:
        controls, names = self._problem.controls, self._problem.controls.names
        for vector, loss_mw, excess, added_pu, effective in zip(*states, strict=True):
            if changed := np.flatnonzero(vector != self._at).tolist():
                settings = {names[i]: float(vector[i]) for i in changed}
                violations = self._limits.violations(excess, _LISTED_VIOLATIONS) if added_pu else ()
                at = controls.positions(vector) if controls.stepped[changed].any() else []
                positions = {names[i]: at[i] or 0 for i in changed if controls.stepped[i]}
                self._steps.append(
                    PlanStep(settings, float(loss_mw), float(added_pu), violations, positions)
                )
                self._at, self._effective = vector, effective
