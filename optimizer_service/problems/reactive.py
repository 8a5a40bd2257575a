"""Reactive power dispatch. All that it knows of the grid's physics comes from the evaluators."""

import copy
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Self

import numpy as np

from optimizer_service.monitor import Monitor
from optimizer_service.problems.baseline import Baseline
from optimizer_service.problems.moves import Moves
from optimizer_service.problems.sweeps import Sweeps
from optimizer_service.ranking import Scores
from varflow_api.batch import Batch
from varflow_api.codec import decode, encode
from varflow_api.errors import ServiceError
from varflow_api.solution import Solution
from varflow_api.sweep import with_outages
from varflow_api.v1 import study_pb2
from varflow_model.arrays import Bools, Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import InputError
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.plausibility import check_units
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.interruption import Interrupted
from varflow_runtime.study_handle import StudyHandle

SAFE_VIOLATION_PU = LIMIT_TOLERANCE_PU / 2
"""A search runs to the very edge of what it may, and another solver could then find the answer
just outside. So points that use no more than this of the tolerance rank first."""
_SOLUTIONS_A_RESULT = 6
"""Making a result in a hurry takes about as long as fetching this many solutions."""


class ReactiveProblem:
    """A study, or a variant of it that skips its outages or holds some present violations."""

    # `begin` sets these.
    base_case: "ReactiveProblem"
    """The whole study without its outages."""
    baseline: Baseline
    before: Solution
    """The base case at the present settings."""
    sweeps: Sweeps

    def __init__(self, message: study_pb2.Study, evaluators: Evaluators) -> None:
        self.resolved = ResolvedStudy(decode(message, StudyDefinition))
        self.controls = self.resolved.controls
        check_units(self.resolved)
        if not len(self.controls):
            raise InputError("controls", "the study has no controls, so there is nothing to set")
        if message.allowances:
            raise InputError("allowances", "are for the optimizer to set: leave them out")
        self.moves = Moves(self.resolved)
        self.whole = self
        """The study as it was submitted."""
        self._held: Bools | None = None
        self._study, self._evaluators = StudyHandle(message), evaluators
        self._saturated: StudyHandle | None = None

    @property
    def dimension(self) -> int:
        return len(self.controls)

    @property
    def buses_a_row(self) -> int:
        """A measure of the work in one evaluation of the base case."""
        study = self.resolved.study
        return len(study.grid.buses) * (1 + 10 * study.needs_margin)

    def begin(self, monitor: Monitor) -> None:
        """Solve the grid as it is. A result needs its base case, whatever the time limit."""
        count = len(self.resolved.outages)
        self.sweeps = Sweeps(self._evaluators, self._study, count, monitor)
        self.base_case = self.without_outages()
        evaluate = self.base_case.evaluate
        with self.unless_cancelled(monitor):
            self.baseline = Baseline(self.resolved, lambda v, q_limits: evaluate(v, True, q_limits))
            started = time.monotonic()
            self.before = self.base_case.solve()
        monitor.result_s = _SOLUTIONS_A_RESULT * (time.monotonic() - started)
        self._study.study_id = self.base_case._study.study_id
        if count and self.before.converged:
            self.baseline.add_outages(self.sweeps)
        self.base_case.base_case, self.base_case.baseline = self.base_case, self.baseline

    def without_outages(self) -> Self:
        if not self.resolved.outages:
            return self
        other = copy.copy(self)
        other._study = StudyHandle(self._study.message, self._study.study_id, skip_outages=True)
        return other

    @contextmanager
    def unless_cancelled(self, monitor: Monitor) -> Iterator[None]:
        """For calls without which there can be no result."""
        try:
            with self.interruptible(monitor.cancel_is_late):
                yield
        except Interrupted:
            raise ServiceError("the job was cancelled", "CANCELLED") from None

    def interruptible(self, must_stop: Callable[[], bool]) -> AbstractContextManager[None]:
        return self._evaluators.calls.until(must_stop)

    def with_outages(self, base_case: Solution, vector: Floats) -> Solution:
        """It is not feasible if there was no time to solve them."""
        if not (self.resolved.outages and base_case.converged):
            return base_case
        if (sweep := self.sweeps.in_time(vector)) is None:
            return dataclasses.replace(base_case, feasible=False)
        return with_outages(base_case, self.resolved, sweep)

    def solve_outages(self, vector: Floats, outages: Sequence[int]) -> Solution:
        """With the voltages after each of these."""
        return self._evaluators.solve(
            self.whole._study, vector, outages=outages, outage_voltages=True
        )

    @property
    def held(self) -> Bools:
        """By limit: the present violations that are held at their size, rather than mended."""
        return np.zeros(self.baseline.limits.size, np.bool_) if self._held is None else self._held

    def holding(self, held: Bools, staying: Bools | None = None) -> Self:
        """The same problem, with these violations held and these further controls locked."""
        other, limits = copy.copy(self), self.baseline.limits
        other._held = held & self.baseline.inherited
        # A set-point outside its limits may stay there only if that violation is held.
        voltages = self.controls.kind == ControlKind.VOLTAGE
        locked = self.moves.locked | (False if staying is None else staying)
        if not self.moves.counted:
            at_bus = other._held[limits.parts[ViolationKind.VOLTAGE]][self.controls.row * voltages]
            locked = locked | (voltages & at_bus & self.moves.outside)
        other.moves = Moves(self.resolved, locked)
        return other if np.array_equal(other._held, self.held) else other._prepared()

    def settings(self, points: Floats) -> Floats:
        """The settings, on their steps and within the limits on moves, that points stand for."""
        lower, upper = self.moves.lower, self.moves.upper
        return self.moves.allowed(lower + points * (upper - lower))

    def score(self, points: Floats) -> Scores:
        return self.score_vectors(self.settings(points))

    def score_vectors(self, vectors: Floats) -> Scores:
        return self.rank(vectors, self.evaluate(vectors))

    def evaluate(
        self,
        vectors: Floats,
        details: bool | Sequence[str] = False,
        q_limits: bool | None = None,
        near: Floats | None = None,
    ) -> Batch:
        """While generators may stay beyond their Q limits, the saturated state counts too."""
        start = None if near is None else near.tolist()
        batch = self._evaluators.evaluate(
            self._study, vectors, details, q_limits=q_limits, near=start
        )
        if self._saturated is None or q_limits is not None:
            return batch
        real = self._evaluators.evaluate(self._saturated, vectors, q_limits=True, near=start)
        return dataclasses.replace(
            batch,
            feasible=batch.feasible & real.feasible,
            objective=real.objective,
            total_violation_pu=batch.total_violation_pu + real.total_violation_pu,
            worst_violation_pu=np.maximum(batch.worst_violation_pu, real.worst_violation_pu),
        )

    def solve(self, vector: Floats | None = None, **fields: bool | None) -> Solution:
        """`fields` are further fields of `SolveRequest`."""
        return self._evaluators.solve(self._study, vector, **fields)

    def rank(self, vectors: Floats, batch: Batch) -> Scores:
        """The scores of evaluated vectors, with the cost of their moves."""
        worst = batch.worst_violation_pu
        violation = np.where(batch.feasible, worst, batch.total_violation_pu)
        # A penalty has already put the violations into the objective.
        violation[bool(self.resolved.study.objective.penalty) | (worst <= SAFE_VIOLATION_PU)] = 0.0
        objective = batch.objective + (self.moves.price(vectors) if self.moves.counted else 0.0)
        unsolved = ~(batch.converged & np.isfinite(objective) & np.isfinite(violation))
        violation[unsolved] = objective[unsolved] = np.inf
        is_whole = self._study is self.whole._study
        return Scores(violation, objective, batch.feasible & ~unsolved & is_whole)

    def _prepared(self) -> Self:
        """Make the messages of this new variant."""
        baseline, held, self._saturated = self.baseline, self.held, None
        skips = self._study.skip_outages
        if not held.any():
            self._study = (self.base_case if skips else self.whole)._study
            return self

        def handle(allowed: Floats) -> StudyHandle:
            message = copy.deepcopy(self.whole._study.message)
            if skips:
                message.ClearField("security")
            for allowance in baseline.limits.allowances(np.where(held, allowed, 0.0)):
                if not (skips and allowance.outage):
                    encode(allowance, message.allowances.add())
            return StudyHandle(message, skip_outages=skips)

        self._study = handle(baseline.ceiling(held))
        if baseline.leaves_saturation(held):
            self._saturated = handle(baseline.now)
        return self
