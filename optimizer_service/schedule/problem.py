"""A schedule as it was submitted, checked."""

import copy
import dataclasses

import numpy as np

from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.batch import Batch
from varflow_api.codec import decode, encode
from varflow_api.schedule import Profile
from varflow_api.v1 import schedule_pb2, study_pb2
from varflow_model.arrays import Floats
from varflow_model.errors import InputError, within
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.study_handle import StudyHandle

MAX_PERIODS, MAX_BUS_PERIODS = 1_000, 250_000
"""Each period keeps an NLP of its own in memory."""


def _without_regulators(message: schedule_pb2.Schedule) -> schedule_pb2.Schedule:
    """A schedule sets every position itself, as if each device were moved by hand."""
    message = copy.copy(message)
    for device in *message.study.grid.tap_changers, *message.study.grid.shunts:
        device.ClearField("regulator")
    return message


class ScheduleProblem:
    def __init__(self, message: schedule_pb2.Schedule, evaluators: Evaluators) -> None:
        message = _without_regulators(message)
        with within("study"):
            self.whole = ReactiveProblem(message.study, evaluators)
            self._check_moves()
        self.profile = profile = decode(message, Profile)
        self.evaluators, self._study = evaluators, StudyHandle(message.study)
        grid, count = self.whole.resolved.grid, len(profile.times)
        if not 0 < count <= (most := min(MAX_PERIODS, MAX_BUS_PERIODS // len(grid.buses))):
            raise InputError(
                "times", f"has {count:,} periods; this grid may have from 1 to {most:,}"
            )
        if len(profile.hours) != count or not ((profile.hours > 0) & (profile.hours < 1e6)).all():
            raise InputError("hours", "needs a positive number for each of the times")
        with within("injections"):
            profile.injections.check(grid, count)

    @property
    def dimension(self) -> int:
        return self.whole.dimension

    def period(self, number: int) -> ReactiveProblem:
        """That period as a snapshot, with no price on moves."""
        study = self.profile.injections.as_study(self.whole.resolved.study, number)
        controls = tuple(dataclasses.replace(control, move_cost=0.0) for control in study.controls)
        message = encode(dataclasses.replace(study, controls=controls), study_pb2.Study())
        try:
            return ReactiveProblem(message, self.evaluators)
        except InputError as error:
            raise error.renamed(lambda field: f"at {self.profile.times[number]}: {field}") from None

    def evaluate(self, vectors: Floats) -> Batch:
        """A vector for each period, with its voltages."""
        return self.evaluators.evaluate(self._study, vectors, ["vm_pu"], self.profile.injections)

    def _check_moves(self) -> None:
        study, controls = self.whole.resolved.study, self.whole.controls
        if study.limits.max_moves is not None:
            raise InputError("limits.max_moves", "is for one snapshot: give max_operations instead")
        for i in np.flatnonzero((self.whole.moves.cost > 0) & ~controls.stepped):
            problem = f"{controls.names[i]} has no steps, so a schedule has no operations to price"
            raise InputError(f"controls[{self.whole.resolved.places[i]}].move_cost", problem)
