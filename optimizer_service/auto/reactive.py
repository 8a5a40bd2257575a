"""`auto` for a grid: the order of its phases, and what they add to the result."""

import dataclasses
import itertools

import numpy as np

from optimizer_service.auto import finish
from optimizer_service.auto.few_moves import Choices
from optimizer_service.auto.judge import Judge, as_good
from optimizer_service.auto.outages import Outages
from optimizer_service.auto.positions import Positions
from optimizer_service.auto.relaxation import HELD_PU, HIGH_PRICE, PRICE, Point, Relaxation
from optimizer_service.auto.stability import Stability
from optimizer_service.auto.trials import Ending, Stop, Trial, run_trials
from optimizer_service.auto.workspace import Workspace
from optimizer_service.monitor import Monitor
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.arrays import Floats
from varflow_api.search import (
    Continuous,
    Result,
    SearchOptions,
    SecurityRecord,
    Shortfall,
    TradeOff,
)
from varflow_api.study import LIMIT_TOLERANCE_PU

_RIVALS = 3
"""The sets of moves of one size that are rounded, since the best may round badly."""


def optimize(problem: ReactiveProblem, options: SearchOptions, monitor: Monitor) -> Result:
    ending, record, evaluations = run_trials(lambda t: _Search(problem, t).run(), options, monitor)
    search = ending.notes
    trade_off = search.trade_off(ending.vector)
    result = problem.result(ending.vector, record, evaluations, monitor.seconds)
    continuous, security = search.continuous, None
    if continuous and result.feasible and result.objective < continuous.objective:
        continuous = Continuous(result.objective, result.loss_mw, True)  # Steps are no advantage.
    if search.plain_loss_mw is not None:
        security = SecurityRecord(
            plain_loss_mw=search.plain_loss_mw,
            price_mw=result.loss_mw - search.plain_loss_mw,
            considered=search.considered,
            set_aside=tuple(outage.name for outage in result.after.outages if not outage.secure),
        )
    return dataclasses.replace(
        result,
        continuous=continuous,
        trade_off=trade_off,
        shortfalls=search.shortfalls,
        security=security,
    )


class _Search:
    def __init__(self, problem: ReactiveProblem, trial: Trial) -> None:
        self._problem, self._trial, self._moves = problem, trial, problem.moves
        self._study = problem.resolved.study
        # Under a penalty, points rank by the objective alone, which outages do not change.
        self._secure = bool(problem.resolved.outages) and not self._study.objective.penalty
        self._plain = problem.with_outages([])
        self._judge = Judge(problem, trial)
        self._candidates: list[Floats] = []
        self.continuous: Continuous | None = None
        self.shortfalls: tuple[Shortfall, ...] = ()
        self.plain_loss_mw: float | None = None
        self.considered: tuple[str, ...] = ()

    def run(self) -> Ending["_Search"]:
        self._judge.offer(self._moves.idle)
        start = self._plain.solve(self._moves.idle)
        relaxation = Relaxation(self._plain.resolved, self._moves, start, self._trial.should_stop)
        self._space = Workspace(self._judge, relaxation)
        try:
            self._search()
            vectors = [self._judge.best]
        except Stop:
            latest = self._moves.allowed(self._space.latest)
            vectors = [self._moves.idle, self._judge.best, *self._candidates, latest]
        # Trials are kept to the end, and a model is large.
        self._space.refiners.clear()
        del self._space
        scores = self._problem.score_vectors(np.array(vectors))
        return Ending(vectors[scores.best()], scores[[scores.best()]], self)

    def trade_off(self, answer: Floats) -> tuple[TradeOff, ...]:
        """Each number of moves that does better than every smaller one."""
        moves, problem = self._moves, self._judge.problem
        if not moves.counted:
            return ()
        best = {count: vector for count, (vector, _) in self._judge.by_count.items()}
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
            self._judge_by(self._plain)
        stability = Stability(space, self._plain)
        if stability.estimates:
            space.refiners.append(stability.refine)
        self._smooth = not (stability.estimates or self._study.q_limits)

        free = self._free_optimum()
        trial.advance(0.2 if self._secure else 0.4)
        point = self._apply(free)
        if self._secure:
            trial.advance(0.4)
            plain = self._judge.evaluate(self._plain, self._judge.best[None])
            point = self._apply_securely(free)
            self.plain_loss_mw = float(plain.loss_mw[0])
        trial.advance(0.9)
        self._explain(point)

    def _free_optimum(self) -> Point:
        """With no steps and no cap. Trials after the first start at random."""
        space, moves = self._space, self._moves
        lower, upper, start = moves.lower, moves.upper, moves.idle
        if moves.counted:
            lower, upper = np.minimum(lower, moves.present), np.maximum(upper, moves.present)
        if self._trial.number:
            start = start + 0.5 * (self._trial.rng.uniform(moves.lower, moves.upper) - start)
        point = space.solve(lower, upper, start)
        if point.excess_pu > HELD_PU:  # Perhaps breaking a limit was worth its price.
            space.relaxation.price = HIGH_PRICE
            if (dearer := space.solve(lower, upper, point)).merit < np.inf:
                point = dearer
            else:
                space.relaxation.price = PRICE
        self._judge.offer(moves.allowed(point.vector))
        return space.refine(point)

    def _apply(self, free: Point) -> Point:
        """From the free optimum to settings that can be applied. Returns the model's nearest."""
        space, judge, moves = self._space, self._judge, self._moves
        root = self._choose_moves(free) if moves.counted else free
        if (moves.controls.step > 0).any():
            self.continuous = self._without_steps(root)
        positions = Positions(space, root)
        positions.round()
        point = positions.improve()

        misled = point.merit == np.inf or (judge.score.violation[0] and point.excess_pu < HELD_PU)
        if misled or not self._smooth:
            finish.evolve(judge)
            finish.polish(judge, (1e-2, 1e-2, 1e-3, 1e-3, 1e-4))
        else:
            finish.polish(judge, (0.0, 0.0))
        # Where a bound holds a control back, its multiplier already shows that the move gains.
        gain = point.slope * (moves.present - point.vector) - moves.cost
        known = (judge.best == point.vector) & (point.lower < point.upper) & self._smooth
        finish.prune(judge, known & (gain > 1e-7 * abs(point.merit)))
        return root

    def _without_steps(self, root: Point) -> Continuous:
        """A range can reach past its last step, so the root may need solving again."""
        bounds = np.where(root.lower < root.upper, self._moves.stepless, root.lower)
        if not np.allclose(bounds, [root.lower, root.upper]):
            root = self._space.refine(self._space.solve(bounds[0], bounds[1], root))
        batch = self._judge.evaluate(self._judge.problem, root.vector[None])
        return Continuous(batch.objective.item(), batch.loss_mw.item(), batch.feasible.item())

    def _choose_moves(self, free: Point) -> Point:
        """The continuous optimum of the set of moves that does best once it is rounded."""
        space, judge, moves = self._space, self._judge, self._moves
        chosen = space.solve(moves.present, moves.present, moves.present)
        groups = Choices(space, free).search()
        rough = (moves.controls.step > 0).any() or space.refiners
        rivals = _RIVALS if rough and space.allowance > 10 * len(groups) else 1
        leading = judge.rate(moves.present[None])
        for point in (point for group in groups for point in group[:rivals]):
            root = space.refine(space.solve(point.lower, point.upper, point))
            score = judge.rate(Positions(space, root).round().vector[None])
            if not as_good(leading, score)[0]:
                chosen, leading = root, score
        return chosen

    def _apply_securely(self, free: Point) -> Point:
        space = self._space
        self._candidates.append(self._judge.best)
        if self._problem.score_vectors(self._judge.best[None]).violation[0] == 0:
            self._judge_by(self._problem)
            return free
        outages = Outages(space, self._problem)
        space.refiners.append(outages.refine)
        free = outages.secure(free)
        self._candidates.append(self._moves.allowed(free.vector))
        self._trial.advance(0.6)
        for attempt in itertools.count():
            self._judge_by(self._problem.with_outages(outages.names()))
            self._judge.screen = self._problem.with_outages(outages.names(only_binding=True))
            root = self._apply(free)
            self.considered = outages.considered()
            if (worst := outages.worst_pu(self._judge.best)) <= LIMIT_TOLERANCE_PU:
                break
            self._candidates.append(self._judge.best)
            # Steps, or a cap on moves, can put more outages out of reach. But the first choice
            # was made before the model had met the outages that bind there.
            if attempt:
                outages.set_aside(self._judge.best, worst)
            free = outages.refine(space.relearn(free, free.lower, free.upper))
        return root

    def _judge_by(self, problem: ReactiveProblem) -> None:
        whole = problem.resolved.outages == self._problem.resolved.outages
        self._judge = self._space.judge = Judge(problem, self._trial, whole)
        self._judge.offer(np.array([self._moves.idle, *self._candidates]))

    def _explain(self, root: Point) -> None:
        """If a limit is broken with nothing out, find where reactive power is missing."""
        batch = self._judge.evaluate(self._plain, self._judge.best[None])
        if batch.feasible[0] or self._study.objective.penalty:
            return
        # Stepped devices stay where the answer has them, so that their steps count too.
        stepped, best = self._moves.controls.step > 0, self._judge.best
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
