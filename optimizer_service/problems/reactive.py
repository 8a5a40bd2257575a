"""Reactive power dispatch. All that it knows of the grid's physics comes from the evaluators."""

import numpy as np

from optimizer_service.ranking import Scores
from varflow_api.arrays import Floats
from varflow_api.batch import Batch
from varflow_api.codec import decode
from varflow_api.errors import InputError
from varflow_api.search import Result, SearchRecord, Setting
from varflow_api.study import LIMIT_TOLERANCE_PU, Study, resolve
from varflow_api.v1 import study_pb2
from varflow_runtime.evaluators import Evaluators, StudyHandle

# A search runs to the very edge of what it may, and another solver could then find the answer
# a hair outside. So points that use less than this of the tolerance rank first.
_SAFE_VIOLATION_PU = LIMIT_TOLERANCE_PU / 2


class ReactiveProblem:
    def __init__(self, message: study_pb2.Study, evaluators: Evaluators) -> None:
        self.resolved = resolve(decode(message, Study))
        self.controls = self.resolved.controls
        if not len(self.controls):
            raise InputError("controls", "the study has no controls, so there is nothing to set")
        self._study = StudyHandle(message)
        self._evaluators = evaluators

    @property
    def dimension(self) -> int:
        return len(self.controls)

    def settings(self, points: Floats) -> Floats:
        """The control vectors, on their steps, that points of the unit cube stand for."""
        lower, upper = self.controls.lower, self.controls.upper
        return self.controls.snap(lower + points * (upper - lower))

    def score(self, points: Floats) -> Scores:
        return self.score_vectors(self.settings(points))

    def score_vectors(self, vectors: Floats) -> Scores:
        penalised = self.resolved.study.objective.penalty is not None
        return _scores(self._evaluators.evaluate(self._study, vectors), penalised)

    def best_of(self, vector: Floats) -> Floats:
        """`vector`, unless staying as near the present settings as the controls allow is better."""
        candidates = np.array([self.controls.snap(self.controls.present), vector])
        chosen: Floats = candidates[self.score_vectors(candidates).best()]
        return chosen

    def result(
        self, vector: Floats, record: SearchRecord, evaluations: int, seconds: float
    ) -> Result:
        """Solve the grid before and after, at exactly the settings reported."""
        controls = self.controls
        return Result(
            controls=tuple(map(Setting, controls.names, controls.present, vector)),
            before=self._evaluators.solve(self._study),
            after=self._evaluators.solve(self._study, vector),
            evaluations=evaluations,
            seconds=seconds,
            search=record,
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
