"""The search's one loop: a trust-region method on an exact penalty function.

Each round proposes a step from a model, solves it exactly under the watched outages, and then
accepts it, corrects it or shrinks the region. docs/algorithm.md states it with its equations.
"""

import time
from abc import ABC, abstractmethod
from enum import StrEnum
from typing import ClassVar, NamedTuple

import numpy as np

from optimizer_service.auto.active_set import ActiveSet
from optimizer_service.problem.choice import Answer
from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.problem.targets import Targets
from optimizer_service.trials import Trial
from varflow_api.search import SearchStep
from varflow_model.arrays import Floats

_SLIGHT_GAIN = 1e-5
"""A round that gains no more than this share of the objective has stalled."""
_SLOW_CORRECTION = 0.02
"""So has one that takes no more than this share off the penalty."""
_LEAST_PRICE = 1e-3
"""An interior-point method leaves smaller multipliers on rows that do not bind."""
_GROWTH, _SHRINKAGE = 1.5, 0.5
_RETREATS = 1
"""How often a descent goes on after going back to before some harm."""
_RESTORING_ROUNDS = 12
"""A descent that ends beyond some limit gets up to this many more rounds, to come back."""
_STALLED = "no further step within the limits gains enough"
_SWEEP_EVERY = 0.5
"""Between two sweeps, a search solves at most this many points for each outage."""
_SWEEPS_RESERVED = 2.0
"""Before a deadline there must be time for a sweep that fails, a correction, and one more."""


class Verdict(StrEnum):
    ACCEPTED = "accepted"
    CORRECTED = "to be corrected"
    REJECTED = "rejected"
    CONFIRMED = "confirmed"


class Proposal(NamedTuple):
    vector: Floats
    merit: float
    """As the step's model predicts it."""


class StepModel(ABC):
    """A way to propose a point within a radius of another. The largest radius is 1."""

    kind: ClassVar[str]
    first_radius: float
    least_radius: float = 0.0
    least_agreement: float = 0.0
    """The radius shrinks after a step that gains less than this share of its prediction."""
    attempts: int
    """How many proposals a round may make."""
    patience: int
    """How many rounds in a row may stall."""
    gives_settings: bool
    """Its points can be applied as they are. Those of a relaxation are never an answer."""
    needs_fresh_cuts: bool
    """It ends at a stationary point of its cuts, so those that bind must have true slopes."""
    cap: float = np.inf

    @abstractmethod
    def begin(self, centre: Point, targets: Targets) -> None:
        """Build the model for a round."""

    @abstractmethod
    def propose(self, radius: float) -> Proposal | None: ...

    @abstractmethod
    def correct(self, rejected: Point, radius: float) -> Proposal | None:
        """A second-order correction: much the same step, within the limits that it passed."""

    def retract(self, rejected: Point) -> None:  # noqa: B027 - a step need learn nothing
        """Learn from a proposal that no correction would make worthwhile."""

    def has_converged(self, radius: float) -> bool:
        """Whether another round would propose nothing new."""
        return False


class Loop:
    """`by_count` has the best harmless settings that it has met with each number of moves."""

    def __init__(
        self, problem: ReactiveProblem, trial: Trial, answer: Answer, with_outages: bool
    ) -> None:
        self.problem, self.trial, self.answer = problem, trial, answer
        self.targets = Targets(problem.table, problem.scale, problem.moves.cap_can_bind)
        self.active = ActiveSet(problem) if with_outages else None
        self.by_count: dict[int, Point] = {}
        self.priced = np.zeros(len(problem.table), np.bool_)
        """By row: it has stood in the way of a step."""
        self.stop_detail = ""
        self._swept_at, self._deadline_is_near = float(trial.evaluations), False
        self._retreats, self._started = 0, time.monotonic()

    def descend(self, step: StepModel, centre: Point, rounds: int, publishes: bool = True) -> Point:
        """From `centre` until no step gains, or the rounds are spent. Returns the last centre.

        One that `publishes` nothing is a trial run, which also leaves the targets unrelaxed.
        """
        may_relax, publishes = publishes, publishes and step.gives_settings
        if self.active:
            self.active.for_nlp = step.needs_fresh_cuts
        radius, stalls, self._retreats, trail = step.first_radius, 0, 0, [centre]
        extra = min(_RESTORING_ROUNDS, 2 * rounds) if publishes else 0
        for number in range(1, rounds + extra + 1):
            trail[-1] = centre = self.check(trail[-1])
            point, radius = self._round(step, centre, radius)
            stalls = 0 if point and self.is_progress(step, centre, point) else stalls + 1
            if point:
                trail.append(point)
                self._accept(step, point, publishes)
            is_over = number >= rounds and not self.is_unmet(trail[-1])
            stalled = stalls >= step.patience or step.has_converged(radius)
            if may_relax and self._finds_way_out(step, trail, stalled, 2 * number > rounds + 2):
                radius, stalls = step.first_radius, 0
            elif stalled or is_over or (publishes and self._sweep_is_due()):
                watched, trail[-1] = trail[-1], self.confirm(trail[-1], publishes)
                if self.is_progress(step, trail[-1], watched):  # The sweep found more.
                    stalls = 0
                elif stalled or is_over:
                    break
        self.stop_detail = _STALLED if stalled else f"it used its {rounds} rounds"
        return self.confirm(trail[-1], publishes)

    def solve(self, vectors: Floats, near: Floats | None = None) -> Point:
        """A batch in the base case, in parts between which the trial may stop."""
        size, parts = self.problem.rows_per_call, []
        for first in range(0, len(vectors) or 1, size):
            self.trial.spend(len(part := vectors[first : first + size]))
            parts.append(self.problem.points(part, near))
        return Point.joined(parts)

    def check(self, point: Point) -> Point:
        """Solve it under the watched outages, and anchor the active set's rows there."""
        return self.active.check(point, self.targets) if self.active else point

    def confirm(self, point: Point, is_answer: bool = True) -> Point:
        """Solve it under every outage if it could be the answer, and publish it if it is."""
        if self.active and (not is_answer or self.answer.could_take(point)):
            self._started, merit = time.monotonic(), self.targets.merit(point)
            self.trial.spend(0)
            point = self.active.check(point, self.targets, every_outage=True)
            # Once the search is back within the limits, the next sweep should not wait.
            verdict = Verdict.CORRECTED if self.is_unmet(point) else Verdict.CONFIRMED
            may_wait = self.answer.has_improved and not self._deadline_is_near
            self._swept_at = (
                self.trial.evaluations if may_wait or not self.is_unmet(point) else -np.inf
            )
            self._log(
                "sweep", merit - np.array([merit, self.targets.merit(point)]), point, 0, verdict
            )
        if is_answer:
            self._remember(point)
            self.answer.offer(point)
        return point

    def note_prices(self, cuts: Cuts, prices: Floats) -> None:
        priced = (prices > _LEAST_PRICE * self.problem.scale) & (cuts.row < len(self.priced))
        self.priced[cuts.row[priced]] = True
        if self.active:
            self.active.priced_keys = cuts.key[
                priced & (cuts.row >= self.problem.table.outages.start)
            ]

    def is_progress(self, step: StepModel, centre: Point, point: Point, factor: float = 1) -> bool:
        """Whether the merit falls by more than so many times what counts as a stall."""
        penalty = float(self.targets.penalty(self.problem.table.excess(point)))
        least = _SLIGHT_GAIN * abs(float(point.objective)) + _SLOW_CORRECTION * penalty
        return self._merit(step, centre) - self._merit(step, point) > factor * least

    def is_unmet(self, point: Point) -> bool:
        return bool(self.targets.unmet(point).any())

    def _round(self, step: StepModel, centre: Point, radius: float) -> tuple[Point | None, float]:
        """The best of the step's proposals if that lowers the merit, and the next radius."""
        self._started, before = time.monotonic(), self._merit(step, centre)
        step.begin(centre, self.targets)
        proposal, best, least = step.propose(radius), None, before
        for attempt in range(1, step.attempts + 1):
            if proposal is None:
                break
            point, verdict = self._judge(step, centre, proposal)
            merit = self._merit(step, point)
            self._log(step.kind, before - np.array([proposal.merit, merit]), point, radius, verdict)
            if merit < least:
                best, least = point, merit
            if verdict is Verdict.ACCEPTED:
                if before - merit < step.least_agreement * (before - proposal.merit):
                    break
                return best, min(radius * _GROWTH, 1.0) if attempt == 1 else radius
            if attempt == step.attempts or step.has_converged(radius):
                break
            if verdict is Verdict.CORRECTED:
                proposal = step.correct(point, radius)
            else:
                radius = max(radius * _SHRINKAGE, step.least_radius)
                step.retract(point)
                self.check(centre)
                proposal = step.propose(radius)
        return best, max(radius * _SHRINKAGE, step.least_radius)

    def _judge(self, step: StepModel, centre: Point, proposal: Proposal) -> tuple[Point, Verdict]:
        self.trial.spend(1)
        point, before = self.problem.point(proposal.vector), self._merit(step, centre)
        if self._merit(step, point) < before:  # Outages can only add to that.
            point = self.check(point)
        newly_unmet = step.gives_settings and self.is_unmet(point) and not self.is_unmet(centre)
        if self._merit(step, point) < before and not newly_unmet:
            return point, Verdict.ACCEPTED
        promising = self._merit(step, point, once_corrected=True) < before
        return point, Verdict.CORRECTED if promising else Verdict.REJECTED

    def _merit(self, step: StepModel, point: Point, once_corrected: bool = False) -> float:
        excess, targets = self.problem.table.excess(point), self.targets
        if once_corrected:
            excess -= targets.unmet(point)
        if not step.gives_settings:
            targets = targets.for_long_steps(float(self.problem.present.objective))
        surplus = max(int(self.problem.moves.count(point.vector)) - step.cap, 0)
        return float(point.objective + targets.penalty(excess) + surplus * targets.surplus_weight)

    def _accept(self, step: StepModel, point: Point, publishes: bool) -> None:
        if not (step.gives_settings and self.targets.harm(point).any()):
            self.targets = self.targets.securing(point)
        if step.gives_settings:
            self.targets = self.targets.reweighted(point)
        if publishes:
            self._remember(point)
            if not self.active or self.problem.evaluations.has_swept(point.vector):
                self.answer.offer(point)

    def _remember(self, point: Point) -> None:
        count = int(self.problem.moves.count(point.vector))
        known = self.by_count.get(count)
        if known and np.array_equal(known.vector, point.vector):
            known = None  # It may since have been solved under more outages.
            del self.by_count[count]
        harmless = point.is_solved and not self.problem.table.harm(point).any()
        if harmless and (known is None or self.problem.beats(point, known)):
            self.by_count[count] = point

    def _finds_way_out(
        self, step: StepModel, trail: list[Point], stalled: bool, overdue: bool
    ) -> bool:
        """Ease the targets of a search that has stalled, or has spent too long on violations."""
        centre, targets = trail[-1], self.targets
        if not centre.is_solved or not (stalled or (overdue and targets.pending.any())):
            return False
        is_stuck = stalled and step.gives_settings and targets.harm(centre).any()
        easier = targets.with_corrections_pending() if is_stuck else None
        if is_stuck and not easier and self._retreats_from_harm(trail):
            return self._retreats <= _RETREATS
        easier = easier or targets.after_stall(centre, overdue, exact=step.gives_settings)
        if stalled and not easier and self.problem.moves.count(centre.vector) > step.cap:
            easier = targets.with_dearer_surplus()
        self.targets = easier or targets
        return easier is not None

    def _retreats_from_harm(self, trail: list[Point]) -> bool:
        """No step removes the harm of the last centre, so go back to one that does none."""
        last, self._retreats = trail[-1], self._retreats + 1
        while len(trail) > 1:
            del trail[-max(len(trail) // 4, 1) :]
            trail[-1] = safe = self.check(trail[-1])
            if safe.is_solved and not self.targets.harm(safe).any():
                self.targets = self.targets.relaxing(self.targets.unmet(safe) > 0)
                return True
        trail[-1] = last
        return False

    def _sweep_is_due(self) -> bool:
        """Early at first, since the first sweeps find most of the outages that matter."""
        if not self.active:
            return False
        if not self._deadline_is_near and self.trial.has_time_for_at_most(_SWEEPS_RESERVED):
            self._deadline_is_near, self._swept_at = True, -np.inf
        share = _SWEEP_EVERY if self.answer.has_improved else _SWEEP_EVERY / 2
        return self.trial.evaluations - self._swept_at >= share * len(self.active.watched)

    def _log(self, kind: str, gains: Floats, point: Point, radius: float, verdict: Verdict) -> None:
        """`gains` are the predicted one and the true one."""
        if not self.trial.options.verbose:
            return
        unmet = np.append(self.targets.unmet(point), 0.0)
        worst = self.problem.table.name(row) if unmet[row := int(unmet.argmax())] else ""
        seconds, self._started = time.monotonic() - self._started, time.monotonic()
        figures = float(gains[0]), float(gains[1]), worst, float(unmet[row]), radius, seconds
        self.trial.log(SearchStep(kind, *figures, verdict.value))
