"""`auto` for a grid: which steps the loop takes, and from where. Importing this loads CasADi."""

import dataclasses
import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from optimizer_service.auto.loop import Loop
from optimizer_service.auto.method import Auto
from optimizer_service.auto.milp_step import MilpStep
from optimizer_service.auto.nlp_step import NlpStep
from optimizer_service.auto.rounding import FEW_SOLVES, Rounding
from optimizer_service.auto.tidying import tidied
from optimizer_service.nlp.nlp import NlpSolution
from optimizer_service.problem.choice import Answer, backtracked, best_of
from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.problem.start import start_vector
from optimizer_service.trials import Stop, Trial
from varflow_model.arrays import Bools, Floats
from varflow_runtime.interruption import Interrupted

# Effort is counted, not timed, so that a seed always gives the same answer.
_MILP_ROUNDS, _POLISHING_ROUNDS, _NLP_ROUNDS, _SETTLING_ROUNDS = 200, 12, 40, 2
_MARGINS_PU = 0.0, 1e-3
_BUS_SOLVES, _MOST_SOLVES = 12_000, 150
"""The solves spent on better positions are as many as take about the same time on any grid."""
_FIRST_ANSWER_CAP = 50
"""Under a time limit one small MILP step comes first, in case the NLP does not end in time."""
_NOTABLE_GAIN, _EXCURSION = 1e-4, 0.25
"""After an oscillation that gains no such share, the next passes the cap by this share more."""
_LOOSE_CAP = 0.25
"""With a cap above this share of the controls, taking moves back is quicker than adding them."""


class Search:
    """One trial. `root` is its last continuous optimum, and `step` the NLP step that found that."""

    def __init__(
        self, problem: ReactiveProblem, trial: Trial, answer: Answer, with_outages: bool
    ) -> None:
        self.problem, self.trial, self.answer, self._moves = problem, trial, answer, problem.moves
        self.loop = Loop(problem, trial, answer, with_outages)
        self._effort = Auto(**trial.options.parameters).effort
        solves = min(_BUS_SOLVES / len(problem.resolved.grid.buses), _MOST_SOLVES)
        self.solve_budget = round(solves * self._effort)
        self.step: NlpStep | None = None
        self.root: NlpSolution | None = None
        self.stop_detail = ""
        self.first_targets, moves = self.loop.targets, problem.moves
        self.chooses_moves = bool(moves.cap_can_bind or moves.cost.any())

    @cached_property
    def milp_step(self) -> MilpStep:
        return MilpStep(self.loop, self._moves.cap)

    def carry_on(self, trial: Trial, answer: Answer) -> None:
        """With what it has learned, but from now on for another trial and answer."""
        self.trial = self.loop.trial = trial
        self.answer = self.loop.answer = answer

    def run(self) -> None:
        try:
            self.search()
        except (Stop, Interrupted):
            self.trial.should_stop()
            self._salvage()

    def search(self) -> None:
        loop, moves = self.loop, self._moves
        origin = self.origin()
        is_loose = moves.cap >= _LOOSE_CAP * moves.most
        if not self.chooses_moves or is_loose or not origin.is_solved:
            if (
                self.trial.options.time_limit_s
                and origin.is_solved
                and not self.answer.has_improved
            ):
                self.trial.enter("finding a first answer")
                loop.targets = loop.targets.at_answer(origin)
                loop.descend(MilpStep(loop, min(moves.cap, _FIRST_ANSWER_CAP)), origin, 1)
                loop.targets = self.first_targets
            point = self.free_moves(origin)
            if self.chooses_moves and point.is_solved:
                self.few_moves(point, moves.cap)
            elif loop.active and self._ranks_higher(best := self.answer.best, point):
                loop.targets = self.first_targets.at_answer(best)
                self.few_moves(best, moves.cap)  # Its smaller steps can keep to every limit.
            self.trial.advance(0.5)
        if self.chooses_moves and origin.is_solved:
            loop.targets = self.first_targets
            self.few_moves(origin, moves.cap, oscillating=not is_loose)
        if not self.answer.has_improved and moves.count(origin.vector):
            self.trial.options = dataclasses.replace(self.trial.options, start=None)
            self.search()  # The harm that the start does could not be removed.

    def free_moves(self, origin: Point) -> Point:
        """The optimum with no cap or cost on moves, and then positions for the stepped devices."""
        self.trial.enter("finding the continuous optimum")
        point = self.continuous_optimum(origin)
        solved = self.root and self.root.merit < np.inf
        self.stop_detail = self.loop.stop_detail if solved else "Ipopt found no optimum"
        return self.with_positions(point)

    def continuous_optimum(self, origin: Point) -> Point:
        loop, moves = self.loop, self._moves
        self.step = step = NlpStep(loop, moves.movable)
        start = np.where(moves.out_of_range, moves.nearest(origin.vector), origin.vector)
        if self.trial.number:
            start += (self.trial.rng.uniform(moves.lower, moves.upper) - start) / 2
        targets = loop.targets
        point = self.relaxed(self.problem.point(start))
        if moves.out_of_range.any() and self.problem.table.applies and self._is_worse(point):
            # Bringing controls into their ranges does harm, so some stay where they are.
            loop.targets, (lower, upper) = targets, (moves.lower, moves.upper)
            step.confine([np.minimum(lower, moves.present), np.maximum(upper, moves.present)])
            free = self.relaxed(origin).vector
            lower, upper = np.where(moves.left_out_of_range(free), moves.present, [lower, upper])
            step.confine([lower, upper])
            point = self.relaxed(self.problem.point(free.clip(lower, upper)))
        return point

    def few_moves(self, origin: Point, cap: int, oscillating: bool = False) -> Point:
        """The MILP chooses the moves, and then the NLP their sizes, which no cap restricts."""
        loop, step, rounds = self.loop, self.milp_step, self._rounds(_MILP_ROUNDS)
        self.trial.enter("choosing the moves")
        step.cap, step.frozen = cap, ~self._moves.movable
        point = loop.descend(step, origin, rounds)
        self.stop_detail = loop.stop_detail
        return self.resized(self._oscillate(point, cap) if oscillating else point)

    def _oscillate(self, best: Point, cap: int) -> Point:
        """Glover's strategic oscillation: beyond the cap, ever further, and back.

        Moves that each gain little alone can gain much together, as when they saturate the
        generators that would otherwise work against them.
        """
        loop, step, moves, in_vain = self.loop, self.milp_step, self._moves, 0
        patience = round(min(cap * self._effort, self.solve_budget / 4) / 2) + (self._effort >= 1)
        for _ in range(max(patience, self.solve_budget)):
            targets = self.first_targets.securing(best).reweighted(best)
            has_more = moves.count(best.vector) == cap or (best.is_solved and targets.pending.any())
            if in_vain >= patience or not has_more:
                break
            # Every other time, what was relaxed for want of moves is tried again.
            loop.targets = targets = loop.targets if in_vain % 2 else targets
            step.cap = reach = cap + math.ceil(cap * _EXCURSION * (1 + in_vain))
            beyond = loop.descend(step, best, _POLISHING_ROUNDS)
            # Some of the new moves are tabu at first, or the way back would be the way out.
            added = np.flatnonzero((beyond.vector != best.vector) & (best.vector == moves.present))
            step.frozen[self.trial.rng.permutation(added)[: min(in_vain, cap // 2)]] = True
            step.cap, loop.targets = cap, targets
            beyond = loop.descend(step, beyond, _POLISHING_ROUNDS) if in_vain else beyond
            step.frozen = ~moves.movable
            point = loop.descend(step, beyond, self._rounds(_MILP_ROUNDS))
            gain = abs(best.objective - point.objective) / max(abs(float(best.objective)), 1e-9)
            if moves.count(point.vector) <= cap and self.problem.beats(point, best):
                best = point
            if best is not point or gain <= _NOTABLE_GAIN:
                in_vain += 1
            loop.targets = self.first_targets.at_answer(best)
            if in_vain and reach >= moves.most:
                break
        return best

    def resized(self, point: Point) -> Point:
        """With the NLP's optimum of the moves, unless all are stepped, as the MILP sizes those."""
        moves, moved = self._moves, self._moves.in_group(point.vector != self._moves.present)
        if moves.controls.stepped[moved].all() or moves.count(point.vector) > self.milp_step.cap:
            return point
        self.trial.enter("sizing the moves")
        self.confine_to(moved, point.vector)
        relaxed = self.relaxed(point)
        is_stationary = np.array_equal(relaxed.vector, point.vector)
        return point if is_stationary else self.with_positions(relaxed)

    def confine_to(self, moved: Bools, vector: Floats) -> NlpStep:
        """A new NLP step in which only these controls are free."""
        self.step = NlpStep(self.loop, moved)
        self.step.confine(np.where(moved, [self._moves.lower, self._moves.upper], vector))
        return self.step

    def with_positions(self, relaxed: Point) -> Point:
        """From the relaxed optimum to settings that can be applied, checked in full."""
        loop, step, point = self.loop, self.step, relaxed
        assert step
        self.trial.enter("choosing positions")
        takes_long, targets = self.solve_budget > FEW_SOLVES, loop.targets
        # Positions that the cuts allowed can still fail an outage. The next pass keeps a margin.
        for margin_pu in _MARGINS_PU if step.solution else ():
            loop.targets = targets
            rounding = Rounding(step, step.root_near(relaxed, margin_pu), self.solve_budget)
            rounded = rounding.round()
            # Better positions take a while, but an early answer would change any cuts under them.
            early = self._finished(rounded) if step.is_exact and takes_long else None
            improved = rounding.improve() if step.is_exact or takes_long else rounded
            point = early if early and improved is rounded else self._finished(improved)
            if early or not (loop.active and targets.unmet(point).any()):
                return early if early and self.problem.beats(early, point) else point
        return point

    def _finished(self, solution: NlpSolution) -> Point:
        loop, moves, step = self.loop, self._moves, self.step
        assert step
        point, bounds = loop.check(self.problem.point(solution.vector)), (step.lower, step.upper)
        if not step.is_exact and point.is_solved:
            fixed = moves.controls.stepped | (solution.lower == solution.upper)
            step.confine(np.where(fixed, solution.vector, bounds), gives_settings=True)
            point = loop.descend(step, loop.confirm(point, False), _SETTLING_ROUNDS, False)
            step.confine(bounds)
        # Where a bound holds a control back, its multiplier already shows that the move gains.
        gain = solution.slope * (moves.present - solution.vector) - moves.cost
        needed = (solution.lower < solution.upper) & (gain > 1e-7 * abs(solution.merit))
        point = loop.confirm(tidied(loop, point, needed & step.is_exact, *bounds))
        if point.is_solved and (loop.is_unmet(point) or self.problem.costly_terms):
            self.milp_step.frozen = step.lower == step.upper
            point = loop.descend(self.milp_step, point, self._rounds(_POLISHING_ROUNDS))
        return point

    def relaxed(self, start: Point) -> Point:
        """The optimum within the NLP step's bounds. It sets `root`."""
        assert self.step
        point = self.loop.descend(self.step, start, _NLP_ROUNDS)
        self.root = self.step.solution
        return point

    def origin(self) -> Point:
        """The present settings or, if they are better, those of an earlier result."""
        problem, loop, earlier = self.problem, self.loop, self.trial.options.start
        origin = problem.present if loop.active else problem.point(problem.moves.present)
        if earlier is None or (vector := start_vector(problem, earlier)) is None:
            return loop.check(origin)
        with problem.interruptible(lambda: False):
            self.answer.offer(problem.checked(vector) or origin)
        origin = loop.check(origin)
        if loop.active:
            names = set(earlier.outages)
            loop.active.watched |= [outage.name in names for outage in problem.resolved.outages]
        start = loop.check(problem.point(vector))
        is_better = start.objective < origin.objective or problem.beats(start, origin)
        return start if is_better else origin

    def _ranks_higher(self, point: Point, other: Point) -> bool:
        """By the limits alone."""
        score = self.problem.table.score
        return point.is_solved and bool(score(point).violation[0] < score(other).violation[0])

    def _is_worse(self, point: Point) -> bool:
        targets, table = self.loop.targets, self.problem.table
        harmful = not point.is_solved or table.harm(point)[table.base_case].any()
        return bool(harmful or targets.merit(point) > targets.merit(self.problem.present))

    def _rounds(self, usual: int) -> int:
        return max(math.ceil(usual * self._effort), _POLISHING_ROUNDS)

    def _salvage(self) -> None:
        """Take in what a stop left unchecked, as far as time allows."""
        problem, answer = self.problem, self.answer
        unchecked = [each.vector for each in self.loop.by_count.values() if answer.could_take(each)]
        with suppress(Interrupted), problem.interruptible(self.trial.checks_are_late):
            if unchecked and (point := best_of(problem, np.array(unchecked))):
                answer.offer(point)
            if self.step:
                latest = self._moves.allowed(self.step.latest)
                answer.offer(backtracked(problem, latest, answer.best))
