"""Reactive power dispatch. All that it knows of the grid's physics comes from the evaluators."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np

from optimizer_service.problems.moves import Moves
from optimizer_service.ranking import Scores
from varflow_api.batch import Batch
from varflow_api.codec import decode
from varflow_api.search import Result, SearchRecord, describe_settings
from varflow_api.solution import Solution
from varflow_api.v1 import study_pb2
from varflow_model.arrays import Floats
from varflow_model.errors import InputError
from varflow_model.limits import LIMIT_TOLERANCE_PU
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition
from varflow_runtime.evaluators import Evaluators, StudyHandle

# A search runs to the very edge of what it may, and another solver could then find the answer
# just outside. So points that use less than this of the tolerance rank first.
_SAFE_VIOLATION_PU = LIMIT_TOLERANCE_PU / 2


class ReactiveProblem:
    def __init__(self, message: study_pb2.Study, evaluators: Evaluators) -> None:
        self.resolved = ResolvedStudy(decode(message, StudyDefinition))
        self.controls = self.resolved.controls
        if not len(self.controls):
            raise InputError("controls", "the study has no controls, so there is nothing to set")
        self.moves = Moves(self.resolved)
        self._study = StudyHandle(message)
        self._evaluators = evaluators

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

    def with_outages(self, names: Sequence[str]) -> Self:
        """The same problem with only these of its outages."""
        wanted = set(names)
        outages = tuple(outage for outage in self.resolved.outages if outage.name in wanted)
        if outages == self.resolved.outages:
            return self
        other, message = copy.copy(self), copy.deepcopy(self._study.message)
        message.security.outages[:] = names
        if not names:
            message.ClearField("security")
        other.resolved = copy.copy(self.resolved)
        other.resolved.outages = outages
        other._study = StudyHandle(message)
        return other

    def settings(self, points: Floats) -> Floats:
        """The settings, on their steps and within the limits on moves, that points stand for."""
        lower, upper = self.moves.lower, self.moves.upper
        return self.moves.allowed(lower + points * (upper - lower))

    def score(self, points: Floats) -> Scores:
        return self.score_vectors(self.settings(points))

    def score_vectors(self, vectors: Floats) -> Scores:
        return self.rank(vectors, self.evaluate(vectors))

    def evaluate(self, vectors: Floats, details: bool = False) -> Batch:
        return self._evaluators.evaluate(self._study, vectors, details)

    def solve(self, vector: Floats) -> Solution:
        return self._evaluators.solve(self._study, vector)

    def solve_outages(self, vector: Floats) -> Solution:
        """With every voltage after every outage."""
        return self._evaluators.solve(self._study, vector, outage_voltages=True)

    def rank(self, vectors: Floats, batch: Batch) -> Scores:
        """The scores of evaluated vectors, with the cost of their moves."""
        scores = _scores(batch, self.resolved.study.objective.penalty is not None)
        if self.moves.counted:
            scores.objective[:] += self.moves.price(vectors)
        return scores

    def answer(self, vector: Floats) -> Floats:
        """`vector`, unless staying as near the present settings as the controls allow is better."""
        candidates = np.array([self.moves.idle, vector])
        chosen: Floats = candidates[self.score_vectors(candidates).best()]
        return chosen

    def result(
        self, vector: Floats, record: SearchRecord, evaluations: int, seconds: float
    ) -> Result:
        """Solve the grid before and after, at exactly the settings reported."""
        return Result(
            controls=describe_settings(self.resolved, vector),
            before=self._evaluators.solve(self._study),
            after=self.solve(vector),
            evaluations=evaluations,
            seconds=seconds,
            search=record,
            move_cost=float(self.moves.price(vector)),
        )


def _scores(batch: Batch, penalised: bool) -> Scores:
    worst = batch.worst_violation_pu
    violation = np.where(batch.feasible, worst, batch.total_violation_pu)
    # A penalty has already put the violations into the objective.
    violation[penalised | (worst <= _SAFE_VIOLATION_PU)] = 0.0
    objective = batch.objective.copy()
    unsolved = ~(batch.converged & np.isfinite(objective) & np.isfinite(violation))
    violation[unsolved] = objective[unsolved] = np.inf
    return Scores(violation, objective, batch.feasible & ~unsolved)
