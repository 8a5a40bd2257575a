"""`auto` for a grid: the order of its phases, and what they add to the result."""

import dataclasses
import itertools

import numpy as np

from optimizer_service.auto import local_search
from optimizer_service.auto.few_moves import MoveSelection
from optimizer_service.auto.incumbent import Incumbent, as_good
from optimizer_service.auto.metric_cuts import MetricCuts
from optimizer_service.auto.outage_cuts import OutageCuts
from optimizer_service.auto.relaxation import (
    HELD_PU,
    HIGH_PENALTY,
    PENALTY,
    NlpSolution,
    Relaxation,
)
from optimizer_service.auto.rounding import Rounding
from optimizer_service.auto.workspace import Workspace
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Stop, Trial
from varflow_api.search import (
    Continuous,
    Result,
    SecurityRecord,
    Shortfall,
    TradeOff,
)
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU

_RIVALS = 3
"""The sets of moves of one size that are rounded, since the best may round badly."""


class ReactiveSearch:
    def __init__(self, problem: ReactiveProblem, trial: Trial) -> None:
        self._problem, self._trial, self._moves = problem, trial, problem.moves
        self._study = problem.resolved.study
        # Under a penalty, points rank by the objective alone, which outages do not change.
        self._secure = bool(problem.resolved.outages) and not self._study.objective.penalty
        self._plain = problem.with_outages([])
        self._incumbent = Incumbent(problem, trial)
        self._candidates: list[Floats] = []
        self.continuous: Continuous | None = None
        self.shortfalls: tuple[Shortfall, ...] = ()
        self.plain_loss_mw: float | None = None
        self.considered: tuple[str, ...] = ()

    def run(self) -> None:
        self._incumbent.offer(self._moves.idle)
        start = self._plain.solve(self._moves.idle)
        relaxation = Relaxation(self._plain.resolved, self._moves, start, self._trial.should_stop)
        self._space = Workspace(self._incumbent, relaxation)
        try:
            self._search()
            vectors = [self._incumbent.best]
        except Stop:
            latest = self._moves.allowed(self._space.latest)
            vectors = [self._moves.idle, self._incumbent.best, *self._candidates, latest]
        # Trials are kept to the end, and a model is large.
        self._space.refiners.clear()
        del self._space
        scores = self._problem.score_vectors(np.array(vectors))
        self._trial.set_best(vectors[scores.best()], scores[[scores.best()]])

    def add_findings(self, result: Result) -> Result:
        continuous, security = self.continuous, None
        if continuous and result.feasible and result.objective < continuous.objective:
            continuous = Continuous(result.objective, result.loss_mw, True)  # Steps gain nothing.
        if self.plain_loss_mw is not None:
            security = SecurityRecord(
                plain_loss_mw=self.plain_loss_mw,
                price_mw=result.loss_mw - self.plain_loss_mw,
                considered=self.considered,
                set_aside=tuple(o.name for o in result.after.outages if not o.secure),
            )
        return dataclasses.replace(
            result,
            continuous=continuous,
            trade_off=self._trade_off(result.vector),
            shortfalls=self.shortfalls,
            security=security,
        )

    def _trade_off(self, answer: Floats) -> tuple[TradeOff, ...]:
        """Each number of moves that does better than every smaller one."""
        moves, problem = self._moves, self._incumbent.problem
        if not moves.counted:
            return ()
        best = {count: vector for count, (vector, _) in self._incumbent.by_count.items()}
        best |= {0: moves.present, int(moves.count(answer)): answer}
        vectors = np.array([best[count] for count in sorted(best)])
        batch, feasible = problem.evaluate(vectors), self._problem.evaluate(vectors).feasible
        scores = problem.rank(np.broadcast_to(moves.present, vectors.shape), batch)
        rows = [0]
        for row in range(1, len(vectors)):
            gains = not as_good(scores[rows[-1:]], scores[[row]])[0]
            if gains or np.array_equal(vectors[row], answer):
                rows.append(row)
        names = np.array(moves.controls.names)
        return tuple(
            TradeOff(
                moves=int(moves.count(vectors[row])),
                objective=float(batch.objective[row]),
                loss_mw=float(batch.loss_mw[row]),
                saved_mw=float(batch.loss_mw[0] - batch.loss_mw[row]),
                feasible=bool(feasible[row]),
                controls=tuple(names[vectors[row] != moves.present].tolist()),
            )
            for row in rows
        )

    def _search(self) -> None:
        space, trial = self._space, self._trial
        if self._secure:
            self._rank_by(self._plain)
        metric_cuts = MetricCuts(space, self._plain)
        if metric_cuts.cut_models:
            space.refiners.append(metric_cuts.refine)
        self._smooth = not (metric_cuts.cut_models or self._study.q_limits)

        free = self._free_optimum()
        trial.advance(0.2 if self._secure else 0.4)
        point = self._apply(free)
        if self._secure:
            trial.advance(0.4)
            plain = self._incumbent.evaluate(self._plain, self._incumbent.best[None])
            point = self._apply_securely(free)
            self.plain_loss_mw = float(plain.loss_mw[0])
        trial.advance(0.9)
        self._explain(point)

    def _free_optimum(self) -> NlpSolution:
        """With no steps and no cap. Trials after the first start at random."""
        space, moves = self._space, self._moves
        lower, upper, start = moves.lower, moves.upper, moves.idle
        if moves.counted:
            lower, upper = np.minimum(lower, moves.present), np.maximum(upper, moves.present)
        if self._trial.number:
            start = start + 0.5 * (self._trial.rng.uniform(moves.lower, moves.upper) - start)
        point = space.solve(lower, upper, start)
        if point.excess_pu > HELD_PU:  # The penalty may have been too low to be exact.
            space.relaxation.penalty = HIGH_PENALTY
            if (dearer := space.solve(lower, upper, point)).merit < np.inf:
                point = dearer
            else:
                space.relaxation.penalty = PENALTY
        self._incumbent.offer(moves.allowed(point.vector))
        return space.refine(point)

    def _apply(self, free: NlpSolution) -> NlpSolution:
        """From the free optimum to settings that can be applied. Returns their NLP solution."""
        space, incumbent, moves = self._space, self._incumbent, self._moves
        root = self._choose_moves(free) if moves.counted else free
        if (moves.controls.stepped).any():
            self.continuous = self._without_steps(root)
        positions = Rounding(space, root)
        positions.round()
        point = positions.improve()

        misled = point.merit == np.inf or (
            incumbent.score.violation[0] and point.excess_pu < HELD_PU
        )
        if misled or not self._smooth:
            local_search.evolve(incumbent)
            local_search.polish(incumbent, (1e-2, 1e-2, 1e-3, 1e-3, 1e-4))
        else:
            local_search.polish(incumbent, (0.0, 0.0))
        # Where a bound holds a control back, its multiplier already shows that the move gains.
        gain = point.slope * (moves.present - point.vector) - moves.cost
        known = (incumbent.best == point.vector) & (point.lower < point.upper) & self._smooth
        local_search.prune(incumbent, known & (gain > 1e-7 * abs(point.merit)))
        return root

    def _without_steps(self, root: NlpSolution) -> Continuous:
        """A range can reach past its last step, so the root may need solving again."""
        bounds = np.where(root.lower < root.upper, self._moves.stepless, root.lower)
        if not np.allclose(bounds, [root.lower, root.upper]):
            root = self._space.refine(self._space.solve(bounds[0], bounds[1], root))
        batch = self._incumbent.evaluate(self._incumbent.problem, root.vector[None])
        return Continuous(batch.objective.item(), batch.loss_mw.item(), batch.feasible.item())

    def _choose_moves(self, free: NlpSolution) -> NlpSolution:
        """The continuous optimum of the set of moves that does best once it is rounded."""
        space, incumbent, moves = self._space, self._incumbent, self._moves
        chosen = space.solve(moves.present, moves.present, moves.present)
        groups = MoveSelection(space, free).search()
        rough = (moves.controls.stepped).any() or space.refiners
        rivals = _RIVALS if rough and space.solve_budget > 10 * len(groups) else 1
        leading = incumbent.rate(moves.present[None])
        for point in (point for group in groups for point in group[:rivals]):
            root = space.refine(space.solve(point.lower, point.upper, point))
            score = incumbent.rate(Rounding(space, root).round().vector[None])
            if not as_good(leading, score)[0]:
                chosen, leading = root, score
        return chosen

    def _apply_securely(self, free: NlpSolution) -> NlpSolution:
        space = self._space
        self._candidates.append(self._incumbent.best)
        if self._problem.score_vectors(self._incumbent.best[None]).violation[0] == 0:
            self._rank_by(self._problem)
            return free
        outages = OutageCuts(space, self._problem)
        space.refiners.append(outages.refine)
        free = outages.secure(free)
        self._candidates.append(self._moves.allowed(free.vector))
        self._trial.advance(0.6)
        for attempt in itertools.count():
            self._rank_by(self._problem.with_outages(outages.names()))
            self._incumbent.screen = self._problem.with_outages(outages.names(only_binding=True))
            root = self._apply(free)
            self.considered = outages.considered()
            if (worst := outages.worst_pu(self._incumbent.best)) <= LIMIT_TOLERANCE_PU:
                break
            self._candidates.append(self._incumbent.best)
            # Steps, or a cap on moves, can put more outages out of reach. But the first choice
            # was made before the NLP had cuts for the outages that bind there.
            if attempt:
                outages.set_aside(self._incumbent.best, worst)
            free = outages.refine(space.solve_with_new_cuts(free, free.lower, free.upper))
        return root

    def _rank_by(self, problem: ReactiveProblem) -> None:
        whole = problem.resolved.outages == self._problem.resolved.outages
        self._incumbent = self._space.incumbent = Incumbent(problem, self._trial, whole)
        self._incumbent.offer(np.array([self._moves.idle, *self._candidates]))

    def _explain(self, root: NlpSolution) -> None:
        """If a base-case limit is violated, find where reactive power is missing."""
        batch = self._incumbent.evaluate(self._plain, self._incumbent.best[None])
        if batch.feasible[0] or self._study.objective.penalty:
            return
        # Stepped devices stay where the answer has them, so that their steps count too.
        stepped, best = self._moves.controls.stepped, self._incumbent.best
        lower, upper = (np.where(stepped, best, side) for side in (root.lower, root.upper))
        if (missing := self._space.relaxation.missing_pu(lower, upper, best)) is None:
            return
        grid = self._study.grid
        numbers = grid.buses["number"][self._space.relaxation.model.buses]
        self.shortfalls = tuple(
            Shortfall(int(numbers[row]), float(missing[row] * grid.base_mva))
            for row in np.argsort(-abs(missing), stable=True)
            if abs(missing[row]) > LIMIT_TOLERANCE_PU
        )
