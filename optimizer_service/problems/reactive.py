"""Reactive power dispatch. All that it knows of the grid's physics comes from the evaluators."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from optimizer_service.problems.baseline import Baseline
from optimizer_service.problems.moves import Moves
from optimizer_service.ranking import Scores
from varflow_api.batch import Batch
from varflow_api.codec import decode, encode
from varflow_api.solution import Solution
from varflow_api.v1 import study_pb2
from varflow_model.arrays import Bools, Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import InputError
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.plausibility import check_units
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition
from varflow_runtime.evaluators import Evaluators, StudyHandle

SAFE_VIOLATION_PU = LIMIT_TOLERANCE_PU / 2
"""A search runs to the very edge of what it may, and another solver could then find the answer
just outside. So points that use no more than this of the tolerance rank first."""


class ReactiveProblem:
    """A study, or a variant of it that has fewer outages or holds some present violations."""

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
        """A measure of the work in one evaluation."""
        study = self.resolved.study
        return len(study.grid.buses) * (
            1 + 2 * len(self.resolved.outages) + 10 * study.needs_margin
        )

    @cached_property
    def baseline(self) -> Baseline:
        """That of the whole study. The first use calls the evaluators."""
        if self.whole is not self:
            return self.whole.baseline
        return Baseline(
            self.resolved, lambda vectors, q_limits: self.evaluate(vectors, True, q_limits)
        )

    @cached_property
    def base_case(self) -> "ReactiveProblem":
        """The whole study without its outages."""
        return self.with_outages([]) if self.whole is self else self.whole.base_case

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

    def with_outages(self, names: Sequence[str]) -> Self:
        """The same problem with only these of the whole study's outages."""
        wanted = set(names)
        outages = tuple(outage for outage in self.whole.resolved.outages if outage.name in wanted)
        if outages == self.resolved.outages:
            return self
        other = copy.copy(self)
        other.resolved = copy.copy(self.resolved)
        other.resolved.outages = outages
        return other._prepared()

    def settings(self, points: Floats) -> Floats:
        """The settings, on their steps and within the limits on moves, that points stand for."""
        lower, upper = self.moves.lower, self.moves.upper
        return self.moves.allowed(lower + points * (upper - lower))

    def score(self, points: Floats) -> Scores:
        return self.score_vectors(self.settings(points))

    def score_vectors(self, vectors: Floats) -> Scores:
        return self.rank(vectors, self.evaluate(vectors))

    def evaluate(
        self, vectors: Floats, details: bool = False, q_limits: bool | None = None
    ) -> Batch:
        """While generators may stay beyond their Q limits, the saturated state counts too."""
        batch = self._evaluators.evaluate(self._study, vectors, details, q_limits=q_limits)
        if self._saturated is None or q_limits is not None:
            return batch
        real = self._evaluators.evaluate(self._saturated, vectors, q_limits=True)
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
        names = [outage.name for outage in self.resolved.outages]
        baseline, held, self._saturated = self.baseline, self.held, None
        if not held.any() and self.resolved.outages == self.whole.resolved.outages:
            self._study = self.whole._study
            return self

        def handle(allowed: Floats) -> StudyHandle:
            message, included = copy.deepcopy(self.whole._study.message), {"", *names}
            message.security.outages[:] = names
            if not names:
                message.ClearField("security")
            for allowance in baseline.limits.allowances(np.where(held, allowed, 0.0)):
                if allowance.outage in included:
                    encode(allowance, message.allowances.add())
            return StudyHandle(message)

        self._study = handle(baseline.ceiling(held))
        if baseline.leaves_saturation(held):
            self._saturated = handle(baseline.now)
        return self
