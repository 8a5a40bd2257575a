"""`auto` for a grid: the order of its phases."""

from functools import partial

import numpy as np

from optimizer_service.advice.choice import best_harmless
from optimizer_service.auto import local_search
from optimizer_service.auto.few_moves import MoveSelection
from optimizer_service.auto.findings import Findings
from optimizer_service.auto.incumbent import Incumbent, as_good
from optimizer_service.auto.mending import Mending
from optimizer_service.auto.metric_cuts import MetricCuts
from optimizer_service.auto.outage_cuts import OutageCuts
from optimizer_service.auto.relaxation import HELD_PU, NlpSolution, Relaxation
from optimizer_service.auto.rounding import Rounding
from optimizer_service.auto.saturation_cuts import refine_for_saturation
from optimizer_service.auto.workspace import Workspace
from optimizer_service.problems.moves import Moves
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Stop, Trial
from varflow_api.search import Continuous
from varflow_model.arrays import Bools, Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_RIVALS = 3
"""The sets of moves of one size that are rounded, since the best may round badly."""


class ReactiveSearch:
    def __init__(self, problem: ReactiveProblem, trial: Trial) -> None:
        self._problem, self._trial, self._study = problem, trial, problem.resolved.study
        self._incumbent = Incumbent(problem, trial)
        self._candidates: list[Floats] = []
        """The best settings of earlier phases."""
        self._findings = Findings(problem)
        self._saturating = False

    def run(self) -> Findings:
        self._incumbent.offer(self._moves.idle)
        relaxation = Relaxation(self._problem.base_case, self._trial.should_stop)
        self._space = Workspace(self._incumbent, relaxation)
        try:
            self._search()
        except Stop:
            self._candidates.append(self._moves.allowed(self._space.latest))
        self._findings.by_count += [vector for vector, _ in self._incumbent.by_count.values()]
        candidates = np.array([self._incumbent.best, *self._candidates])
        self._trial.set_best(*best_harmless(self._problem, candidates))
        self._space.refiners.clear()  # They hold the relaxation, which is large, in a cycle.
        return self._findings

    @property
    def _moves(self) -> Moves:
        return self._incumbent.moves

    def _search(self) -> None:
        space, trial, base_case = self._space, self._trial, self._problem.base_case
        # Under a penalty, points rank by the objective alone, which outages do not change.
        secure = bool(self._problem.resolved.outages) and not self._study.objective.penalty
        metric_cuts = MetricCuts(space, base_case)
        if metric_cuts.cut_models:
            space.refiners.append(metric_cuts.refine)
        self._smooth = not (metric_cuts.cut_models or self._study.q_limits)

        free = self._free_optimum()
        trial.advance(0.2 if secure else 0.4)
        root = self._apply(free)
        for everything in False, True:
            # Steps, or a cap on moves, can put out of reach what the relaxation mends.
            if self._incumbent.score.violation[0] and self._hold_more(everything):
                free = space.refine(self._solve_again(free))
                root = self._apply(free)
        if secure:
            trial.advance(0.4)
            plain = self._incumbent.evaluate(base_case, self._incumbent.best[None])
            root = self._apply_securely(free, root)
            self._findings.plain_loss_mw = float(plain.loss_mw[0])
        trial.advance(0.9)
        self._findings.explain(space, self._mending, root)

    def _free_optimum(self) -> NlpSolution:
        """With no steps and no cap. Trials after the first start at random."""
        space, moves, start = self._space, self._moves, self._moves.idle
        if self._trial.number:
            start = start + 0.5 * (self._trial.rng.uniform(moves.lower, moves.upper) - start)
        evaluate = partial(self._incumbent.evaluate, self._problem.base_case, details=True)
        self._mending = Mending(self._problem, space.relaxation, space.solve, evaluate)
        try:
            point = self._mending.run(start, space.solve_budget)
        finally:
            if (first := self._mending.unmended_optimum) is not None:
                self._candidates.append(moves.allowed(first.vector))
        self._candidates.clear()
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
        self._candidates.append(self._incumbent.best)
        self._findings.by_count += [vector for vector, _ in self._incumbent.by_count.values()]
        mending.hold(mending.problem.held | more)
        self._rank_by(mending.problem)
        return True

    def _solve_again(self, free: NlpSolution) -> NlpSolution:
        """The free optimum, after a change in what is held, which may have locked a set-point."""
        moves = self._moves
        lower, upper = (np.where(moves.movable, s, moves.present) for s in (free.lower, free.upper))
        self._space.relaxation.use(self._space.cut_models)
        return self._space.solve(lower, upper, free)

    def _apply(self, free: NlpSolution) -> NlpSolution:
        """From the free optimum to settings that can be applied. Returns their NLP solution."""
        space, incumbent, moves = self._space, self._incumbent, self._moves
        root = self._choose_moves(free) if moves.counted else free
        if moves.controls.stepped.any():
            self._findings.continuous = self._without_steps(root)
        rounding = Rounding(space, root)
        rounding.round()
        point = rounding.improve()

        predicted_feasible = max(point.excess_pu, point.unmended_pu) < HELD_PU
        misled = point.merit == np.inf or (incumbent.score.violation[0] and predicted_feasible)
        if misled or not self._smooth:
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

    def _apply_securely(self, free: NlpSolution, root: NlpSolution) -> NlpSolution:
        space, names = self._space, [outage.name for outage in self._problem.resolved.outages]
        self._candidates.append(self._incumbent.best)
        self._rank_by(self._mending.problem.with_outages(names))
        if (
            np.array_equal(self._incumbent.best, self._candidates[-1])
            and not self._incumbent.score.violation[0]
        ):
            return root
        outages = OutageCuts(space, self._problem)
        space.refiners.append(outages.refine)
        free = outages.secure(free)
        self._candidates.append(self._moves.allowed(free.vector))
        self._trial.advance(0.6)
        first = True
        while True:
            target = self._mending.problem.holding(self._mending.problem.held | outages.held)
            self._rank_by(target.with_outages(outages.names()))
            self._incumbent.screen = target.with_outages(outages.names(only_binding=True))
            root = self._apply(free)
            self._findings.considered = outages.considered()
            if outages.worst_pu(self._incumbent.best) <= LIMIT_TOLERANCE_PU:
                return root
            self._candidates.append(self._incumbent.best)
            # Steps, or a cap on moves, can put more outages out of reach. But the first choice
            # was made before the NLP had cuts for the outages that bind there.
            if not (first or outages.set_aside(self._incumbent.best) or self._hold_more(True)):
                return root
            free, first = outages.refine(self._solve_again(free)), False

    def _rank_by(self, problem: ReactiveProblem) -> None:
        self._incumbent = self._space.incumbent = Incumbent(problem, self._trial)
        self._incumbent.offer(np.array([self._moves.idle, *self._candidates]))
        if problem.baseline.leaves_saturation(problem.held) and not self._saturating:
            self._space.refiners.append(partial(refine_for_saturation, self._space))
            self._saturating = True
