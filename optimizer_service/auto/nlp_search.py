"""The phases of `auto` that rest on the NLP: mending, the choice of moves, and positions."""

import dataclasses
from functools import partial

import numpy as np

from optimizer_service.auto import local_search
from optimizer_service.auto.few_moves import MoveSelection
from optimizer_service.auto.findings import Findings
from optimizer_service.auto.incumbent import Incumbent, as_good
from optimizer_service.auto.mending import Mending
from optimizer_service.auto.metric_cuts import MetricCuts
from optimizer_service.auto.outage_limits import OutageLimits
from optimizer_service.auto.relaxation import HELD_PU, HIGH_PENALTY, NlpSolution, Relaxation
from optimizer_service.auto.rounding import Rounding
from optimizer_service.auto.saturation_cuts import refine_for_saturation
from optimizer_service.auto.workspace import Workspace
from optimizer_service.problems.moves import Moves
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial
from varflow_api.search import Continuous
from varflow_model.arrays import Bools, Floats

_MOST_EVOLVED = 200
_NEIGHBOURS_IN_A_REPAIR, _UNREACHED_PU = 3, 1e-4
_RIVALS = 3
"""The sets of moves of one size that are rounded, since the best may round badly."""


class NlpSearch:
    """`best` is its answer so far, and `candidates` the best settings of its earlier phases."""

    def __init__(self, problem: ReactiveProblem, trial: Trial, findings: Findings) -> None:
        self._problem, self._trial, self._findings = problem, trial, findings
        self._incumbent = Incumbent(problem.base_case, trial)
        self.candidates: list[Floats] = []
        self._saturating, self._may_stay = False, True
        self._fixed: NlpSolution | None = None
        trial.spend(0)
        relaxation = Relaxation(problem.base_case, trial.should_stop)
        self._space = space = Workspace(self._incumbent, relaxation)
        metric_cuts = MetricCuts(space, problem.base_case)
        if metric_cuts.cut_models:
            space.refiners.append(metric_cuts.refine)
        self._smooth = not (metric_cuts.cut_models or problem.resolved.study.q_limits)
        # A population gains next to nothing among hundreds of controls.
        self._needs_no_population = self._smooth or (
            not metric_cuts.cut_models and problem.dimension > _MOST_EVOLVED
        )

    @property
    def best(self) -> Floats:
        return self._incumbent.best

    @property
    def latest(self) -> Floats:
        """Where Ipopt last ended, or was stopped, as settings that can be applied."""
        return self._moves.allowed(self._space.latest)

    @property
    def solves(self) -> float:
        return self._space.relaxation.solves

    @property
    def _moves(self) -> Moves:
        return self._incumbent.moves

    def begin(self, start: Floats | None) -> None:
        """Find what can be mended, and the optimum with no steps, no cap and no outages."""
        self._trial.enter("finding the continuous optimum")
        self.free = self._free_optimum(self._moves.idle if start is None else start)

    def settle(self, thorough: bool = True, radius: float = 1.0) -> None:
        """From the free optimum to settings that can be applied, if it can within `radius`."""
        self._root, positions = self.free, self._moves.positions
        if radius < 1 and not self._moves.counted:
            lower, upper = self._around(self.free.vector, self.free, radius)
            steps = np.array([positions.floor(lower), positions.ceiling(upper)])
            lower, upper = steps.clip(self.free.lower, self.free.upper)
            self._apply(dataclasses.replace(self.free, lower=lower, upper=upper), thorough)
        if self._incumbent.score.violation[0] or radius == 1 or self._moves.counted:
            self._root = self._apply(self.free, thorough)
        for everything in False, True:
            # Steps, or a cap on moves, can put out of reach what the relaxation mends.
            if self._incumbent.score.violation[0] and self._hold_more(everything):
                self.free = self._space.refine(self._solve_again(self.free))
                self._root = self._apply(self.free, thorough)
        self._findings.by_count += [vector for vector, _ in self._incumbent.by_count.values()]

    def limit_outages(self, limits: OutageLimits | None) -> None:
        """From now on, keep to these. What was found without them is forgotten."""
        relaxation = self._space.relaxation
        relaxation.outage_limits, self.candidates = limits, []
        self._space.set_budget()
        if limits:  # Base-case limits come first.
            relaxation.penalty, relaxation.mending_penalty = HIGH_PENALTY, HIGH_PENALTY / 10
        self._rank_by(self._mending.problem)

    def solve_free(self, radius: float = 1.0) -> NlpSolution:
        """Within this share of each control's range from `free`, which stays as it is."""
        point = self._space.refine(self._solve_again(self.free, radius))
        return dataclasses.replace(point, lower=self.free.lower, upper=self.free.upper)

    def repair(self, vector: Floats, radius: float) -> NlpSolution:
        """Solve again for the continuous controls that move, with the rest as `vector` has them."""
        space, moves = self._space, self._moves
        resting = (vector == moves.present) & moves.counted
        fixed = moves.controls.stepped | moves.in_gang(resting) | ~moves.movable
        lower, upper = (
            np.where(fixed, vector, side) for side in self._around(vector, self._root, radius)
        )
        space.relaxation.use(space.cut_models)
        point = Rounding(space, space.refine(space.solve(lower, upper, self._root))).round()
        if (
            point.after_outages.max(initial=0) > _UNREACHED_PU
            and moves.controls.stepped[~resting].any()
        ):
            point = Rounding(space, self._root).try_neighbours(_NEIGHBOURS_IN_A_REPAIR, point)
        self._incumbent.shorten()
        return point

    def solve_at(self, settings: Floats) -> NlpSolution:
        """With the controls fixed for which `settings` is not NaN."""
        near, bounds = self._fixed or self.free, self._around(self.free.vector, self.free, 1.0)
        lower, upper = np.where(np.isnan(settings), bounds, settings)
        point = self._space.refine(self._space.solve(lower, upper, near))
        self._fixed = point if point.merit < np.inf else None
        return point

    def settle_at(self, settings: Floats) -> None:
        """`settle`, for those settings of all the stepped devices."""
        self._may_stay = False
        for everything in None, False, True:
            if everything is not None and not (
                self._incumbent.score.violation[0] and self._hold_more(everything)
            ):
                continue
            self.candidates, self._fixed = [], None if everything is not None else self._fixed
            self._rank_by(self._mending.problem)
            self._root = self.solve_at(settings)
            Rounding(self._space, self._root).round()
            self._incumbent.shorten()

    def rest(self) -> None:
        self._space.relaxation.release()

    def explain(self, best: Floats) -> None:
        self._findings.explain(self._space, self._mending, self._root, best)

    def close(self) -> None:
        self._space.refiners.clear()  # They hold the relaxation, which is large, in a cycle.

    def _free_optimum(self, start: Floats) -> NlpSolution:
        """With no steps and no cap. Trials after the first start at random."""
        space, moves = self._space, self._moves
        if self._trial.number:
            start = start + 0.5 * (self._trial.rng.uniform(moves.lower, moves.upper) - start)
        evaluate = partial(self._incumbent.evaluate, self._problem.base_case, details=True)
        self._mending = Mending(self._problem, space.relaxation, space.solve, evaluate)
        try:
            point = self._mending.run(start, space.solve_budget)
        finally:
            if (first := self._mending.unmended_optimum) is not None:
                self.candidates.append(moves.allowed(first.vector))
        self.candidates.clear()
        self._rank_by(self._mending.problem)
        self._incumbent.offer(self._moves.allowed(point.vector))
        return space.refine(point)

    def _hold_more(self, everything: bool) -> bool:
        """Hold the violations that the incumbent leaves, or all. Says whether that adds any."""
        mending, baseline = self._mending, self._problem.baseline
        more: Bools = baseline.limits.base_case & baseline.inherited
        if not everything and np.isfinite(self._incumbent.score.violation[0]):
            more = mending.remaining(self._incumbent.best)
        if not (more & ~mending.problem.held).any():
            return False
        self.candidates.append(self._incumbent.best)
        self._findings.by_count += [vector for vector, _ in self._incumbent.by_count.values()]
        mending.hold(mending.problem.held | more)
        self._rank_by(mending.problem)
        return True

    def _solve_again(self, free: NlpSolution, radius: float = 1.0) -> NlpSolution:
        """The free optimum, after a change in what is held, which may have locked a set-point."""
        self._space.relaxation.use(self._space.cut_models)
        return self._space.solve(*self._around(free.vector, free, radius), free)

    def _around(self, centre: Floats, within: NlpSolution, radius: float) -> tuple[Floats, Floats]:
        """Bounds for a trust region. `radius` is a share of each control's range."""
        moves = self._moves
        lower, upper = (
            np.where(moves.movable, s, moves.present) for s in (within.lower, within.upper)
        )
        centre, reach = centre.clip(lower, upper), radius * (upper - lower)
        return np.maximum(centre - reach, lower), np.minimum(centre + reach, upper)

    def _apply(self, free: NlpSolution, thorough: bool) -> NlpSolution:
        """From the free optimum to settings that can be applied. Returns their NLP solution."""
        space, incumbent, moves = self._space, self._incumbent, self._moves
        root = self._choose_moves(free) if moves.counted else free
        self._trial.enter("choosing positions" if moves.controls.stepped.any() else "polishing")
        if moves.controls.stepped.any() and thorough:
            self._findings.continuous = self._without_steps(root)
        rounding = Rounding(space, root)
        rounding.round()
        if not thorough:
            incumbent.shorten()
            return root
        point = rounding.improve()

        predicted_feasible = max(point.excess_pu, point.unmended_pu) < HELD_PU
        misled = point.merit == np.inf or (incumbent.score.violation[0] and predicted_feasible)
        if misled or not self._needs_no_population:
            local_search.evolve(incumbent)
            local_search.polish(incumbent, (1e-2, 1e-2, 1e-3, 1e-3, 1e-4))
        else:
            local_search.polish(incumbent, (0.0, 0.0))
        # Where a bound holds a control back, its multiplier already shows that the move gains.
        gain = point.slope * (moves.present - point.vector) - moves.cost
        known = (incumbent.best == point.vector) & (point.lower < point.upper) & self._smooth
        local_search.prune(incumbent, known & (gain > 1e-7 * abs(point.merit)))
        incumbent.shorten()
        return root

    def _without_steps(self, root: NlpSolution) -> Continuous:
        """A range can reach past its last step, so the root may need solving again."""
        bounds = np.where(root.lower < root.upper, self._moves.stepless, root.lower)
        if not np.allclose(bounds, [root.lower, root.upper]):
            root = self._space.refine(self._space.solve(bounds[0], bounds[1], root))
        problem = self._incumbent.problem
        batch = self._incumbent.evaluate(problem, root.vector[None])
        feasible = bool(batch.feasible[0]) and not problem.held.any()
        return Continuous(batch.objective.item(), batch.loss_mw.item(), feasible)

    def _choose_moves(self, free: NlpSolution) -> NlpSolution:
        """The continuous optimum of the set of moves that does best once it is rounded."""
        space, incumbent, moves = self._space, self._incumbent, self._moves
        self._trial.enter("choosing the moves")
        chosen = space.solve(moves.present, moves.present, moves.present)
        groups = MoveSelection(space, free).search()
        rough = moves.controls.stepped.any() or space.refiners
        rivals = _RIVALS if rough and space.solve_budget > 10 * len(groups) else 1
        leading = incumbent.rate(moves.present[None])
        for point in (point for group in groups for point in group[:rivals]):
            root = space.refine(space.solve(point.lower, point.upper, point))
            score = incumbent.rate(Rounding(space, root).round().vector[None])
            if not as_good(leading, score)[0]:
                chosen, leading = root, score
        return chosen

    def _rank_by(self, problem: ReactiveProblem) -> None:
        limits = self._space.relaxation.outage_limits
        self._incumbent = self._space.incumbent = Incumbent(problem, self._trial, limits)
        # With outages, it is for a check to say whether an answer does better than staying put.
        if known := [self._moves.idle] * (limits is None and self._may_stay) + self.candidates:
            self._incumbent.offer(np.array(known))
        if problem.baseline.leaves_saturation(problem.held) and not self._saturating:
            self._space.refiners.append(partial(refine_for_saturation, self._space))
            self._saturating = True
