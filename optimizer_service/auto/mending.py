"""Sorting the present violations into those that can be mended and those that can only be held."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from optimizer_service.auto.relaxation import HELD_PU, HIGH_PENALTY, NlpSolution, Relaxation
from optimizer_service.auto.workspace import solve_budget
from optimizer_service.problems.baseline import violated
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats
from varflow_model.limits import ViolationKind

_MOST_ROUNDS = 3
_SMALL_BUDGET = 6


class Solve(Protocol):
    def __call__(
        self, lower: Floats, upper: Floats, near: NlpSolution | Floats, *, warm: bool = True
    ) -> NlpSolution: ...


class Mending:
    """`run` finds the continuous optimum with no cap on moves, and leaves `relaxation` set for it.

    Attributes:
        problem: The base case, holding the violations that were found unmendable.
        unmended_optimum: The optimum if no violation had to be mended. It gives mending's cost.
    """

    def __init__(
        self,
        problem: ReactiveProblem,
        relaxation: Relaxation,
        solve: Solve,
        evaluate: Callable[[Floats], Batch],
    ) -> None:
        """`evaluate` solves vectors in detail, in the base case with no violation held."""
        self._relaxation, self._solve, self._evaluate = relaxation, solve, evaluate
        self._baseline = baseline = problem.baseline
        self.unmended_optimum: NlpSolution | None = None
        self.problem = problem.base_case.holding(baseline.never_mended)
        self.holding_all: Bools = (
            baseline.limits.base_case & baseline.inherited & ~baseline.saturable
        )

    def run(self, start: Floats, budget: int) -> NlpSolution:
        """An L1 penalty leaves few violations unmended. The least eased are held, and so on.

        `budget` is a number of solves. A small one is not spent on overloads of real power.
        """
        self._relaxation.hold(self.holding_all)
        point = first = self.unmended_optimum = self._free_astray(self._optimum(start))
        left = self.remaining(point.vector) & ~self._baseline.limits.mask(ViolationKind.MARGIN)
        held = self.problem.held | (left & self._baseline.real_overloads & (budget < _SMALL_BUDGET))
        rounds = min(max(budget // 4, 1), _MOST_ROUNDS)
        for number in range(rounds + 1):
            if not (left & ~held).any():
                # The first optimum already mends all that is still to be mended.
                first_will_do = not self._baseline.leaves_saturation(held)
                point = first if first_will_do else self._held_optimum(held, first)
                break
            point = self._held_optimum(held, first)
            share = self._share_left(point.vector) * ~held
            if not share.any():
                break
            held = held | (share > (share.max() / 2 if number < rounds - 1 else 0))
        self.hold(held)
        return point

    def hold(self, held: Bools) -> None:
        self.problem = self.problem.holding(held)
        self._relaxation.hold(self.problem.held)

    def remaining(self, vector: Floats) -> Bools:
        """The present base-case violations that are still there at these settings."""
        if not self.holding_all.any() and not self._baseline.saturates:
            return self.holding_all
        return np.asarray((self._excess(vector) != 0) & self._baseline.inherited)

    def _excess(self, vector: Floats) -> Floats:
        return violated(
            np.nan_to_num(self._baseline.limits.excess(self._evaluate(vector[None]))[0])
        )

    def _share_left(self, vector: Floats) -> Floats:
        baseline = self._baseline
        size = np.maximum(abs(baseline.stated), abs(baseline.now))
        counted = (self.holding_all | baseline.saturable) & ~baseline.limits.mask(
            ViolationKind.MARGIN
        )
        share = np.divide(abs(self._excess(vector)), size, out=np.zeros(len(size)), where=counted)
        return share.clip(max=1.0)

    def _held_optimum(self, held: Bools, near: NlpSolution) -> NlpSolution:
        self.hold(held)
        return self._optimum(near)

    def _optimum(self, near: NlpSolution | Floats, widened: bool = False) -> NlpSolution:
        moves, relaxation = self.problem.moves, self._relaxation
        lower, upper = moves.lower, moves.upper
        if widened or moves.counted:
            lower, upper = np.minimum(lower, moves.present), np.maximum(upper, moves.present)
        point = self._solve(lower, upper, near, warm=False)
        if (
            point.excess_pu > HELD_PU + relaxation.model.back_off_pu
            and relaxation.penalty < HIGH_PENALTY
        ):
            # The penalty may have been too low to be exact.
            usual, relaxation.penalty = relaxation.penalty, HIGH_PENALTY
            if (dearer := self._solve(lower, upper, point, warm=False)).merit < np.inf:
                return dearer
            relaxation.penalty = usual
        return point

    def _free_astray(self, point: NlpSolution) -> NlpSolution:
        """If bringing controls into their ranges does harm, leave some of them where they are."""
        moves, baseline = self.problem.moves, self._baseline
        harmful = point.excess_pu > HELD_PU + self._relaxation.model.back_off_pu
        if (
            not baseline.applies
            or moves.may_stay.all()
            or not (harmful or point.merit > baseline.objective)
        ):
            return point
        free = self._optimum(point, widened=True).vector
        staying = ~moves.may_stay & (
            moves.in_gang(moves.present != moves.present[moves.leader])
            | (abs(free - moves.nearest(free)) > moves.min_change + moves.positions.mean_step())
        )
        if not staying.any():
            return point
        self.problem = self.problem.holding(self.problem.held, staying)
        return self._optimum(point)


def find_unmendable(problem: ReactiveProblem, should_stop: Callable[[], bool]) -> Bools:
    """For a method that has no NLP of its own."""
    relaxation = Relaxation(problem.base_case, should_stop)
    mending = Mending(
        problem, relaxation, relaxation.solve, lambda v: problem.base_case.evaluate(v, details=True)
    )
    mending.run(problem.moves.idle, solve_budget(relaxation))
    return problem.held if should_stop() else mending.problem.held
