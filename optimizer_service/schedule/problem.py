"""A schedule as it was submitted, checked."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.batch import Batch
from varflow_api.codec import decode, encode
from varflow_api.schedule import Profile, most_periods
from varflow_api.v1 import schedule_pb2, study_pb2
from varflow_model.arrays import Bools
from varflow_model.errors import InputError, within
from varflow_model.matching import MatchedControls
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.study_handle import StudyHandle


class ScheduleProblem:
    """Vectors and arrays are by matched control.

    Attributes:
        stated: By period: its study as it was given. A profile's periods all have the same.
        controls: Each control as the first period that has it states it.
        start: Its setting there.
        prices: Of each of its operations. A plant that moves together is priced as one control.
        is_scheduled: It has steps, a budget or a price, so its periods depend on one another.
        has_free_controls: Some others can move, so each period needs an NLP for those.
    """

    def __init__(self, message: schedule_pb2.Schedule, evaluators: Evaluators) -> None:
        self.profile, self.evaluators = decode(message, Profile), evaluators
        self._messages = list(message.snapshots) or [message.study]
        self._has_snapshots, count = bool(message.snapshots), len(self.profile.times)
        self._check_sizes(message)
        problems = [self._checked(number, each) for number, each in enumerate(self._messages)]
        self.stated = problems if self._has_snapshots else problems * count
        with within("injections"):
            self.profile.injections.check(problems[0].resolved.grid, count)

        self.matched = MatchedControls([each.controls for each in self.stated])
        firsts = [(self.stated[period], column) for period, column in self.matched.first]
        self.controls = [each.resolved.study.controls[column] for each, column in firsts]
        self.start = np.array([each.controls.present[column] for each, column in firsts])
        self.stepped: Bools = np.array([each.controls.stepped[column] for each, column in firsts])
        self.prices = np.array([each.moves.cost[column] for each, column in firsts])
        is_counted = [c.max_operations is not None or c.move_cost > 0 for c in self.controls]
        self.is_scheduled: Bools = self.stepped | is_counted
        self.has_free_controls = any(
            (each.moves.movable & ~each.moves.in_group(self.is_scheduled[columns])).any()
            for each, columns in zip(problems, self.matched.columns, strict=False)
        )

    @property
    def dimension(self) -> int:
        return len(self.matched)

    def period(self, number: int) -> ReactiveProblem:
        """That period as a snapshot.

        A move costs what it would if it were kept throughout, or nothing if an NLP sizes the moves.
        """
        study = self.stated[number].resolved.study
        if not self._has_snapshots:
            study = self.profile.injections.as_study(study, number)
        share = 0.0 if self.has_free_controls else 1 / self.profile.hours.sum()
        controls = tuple(
            dataclasses.replace(control, move_cost=share * control.move_cost)
            for control in study.controls
        )
        message = encode(dataclasses.replace(study, controls=controls), study_pb2.Study())
        with self._at(number):
            return ReactiveProblem(message, self.evaluators)

    def unchanged(self) -> Iterator[tuple[Batch, int]]:
        """By period: a batch, and its row with that period's base case at its present settings."""
        for number, message in enumerate(self._messages):
            stated, study = self.stated[number], StudyHandle(message, skip_outages=True)
            rows = 1 if self._has_snapshots else len(self.stated)
            vectors = np.tile(stated.controls.present, (rows, 1))
            details, injections = stated.quantities.details, self.profile.injections
            batch = self.evaluators.evaluate(study, vectors, details, injections)
            yield from ((batch, row) for row in range(rows))

    @contextmanager
    def _at(self, number: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise error.renamed(lambda field: f"at {self.profile.times[number]}: {field}") from None

    def _check_sizes(self, message: schedule_pb2.Schedule) -> None:
        count, hours = len(self.profile.times), self.profile.hours
        most = most_periods(max(1, *(len(each.grid.buses) for each in self._messages)))
        if not 0 < count <= most:
            problem = f"has {count:,} periods; this grid may have from 1 to {most:,}"
            raise InputError("times", problem)
        if len(hours) != count or not ((hours > 0) & (hours < 1e6)).all():
            raise InputError("hours", "needs a positive number for each of the times")
        if self._has_snapshots and len(self._messages) != count:
            raise InputError("snapshots", f"has {len(self._messages):,} for {count:,} times")
        if self._has_snapshots and (message.HasField("study") or self.profile.injections.given):
            raise InputError("snapshots", "take the place of study and injections: leave those out")

    def _checked(self, number: int, message: study_pb2.Study) -> ReactiveProblem:
        with within(f"snapshots[{number}]" if self._has_snapshots else "study"):
            problem = ReactiveProblem(message, self.evaluators)
            if problem.resolved.study.limits.max_moves is not None:
                advice = "is for one snapshot: give max_operations instead"
                raise InputError("limits.max_moves", advice)
        return problem
