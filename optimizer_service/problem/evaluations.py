"""A job's calls to the evaluators. Solutions and whole sweeps are remembered."""

import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from optimizer_service.monitor import Monitor
from optimizer_service.problem.cards import Cards
from varflow_api.batch import Batch
from varflow_api.cards import Card, CardSearch
from varflow_api.sensitivities import Sensitivities
from varflow_api.solution import Solution
from varflow_api.sweep import Sweep
from varflow_api.v1 import study_pb2
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU
from varflow_model.resolved import ResolvedStudy
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.interruption import Interrupted
from varflow_runtime.study_handle import StudyHandle

T = TypeVar("T")

_REMEMBERED = 16
_SWEEP_TIME_ALLOWED = 1.2
"""The next sweep is expected to take at most this multiple of the last one's time."""
_DIFFERENCE_PU = 1e-5


class Memory(Generic[T]):
    """The entries used most recently, and always the first, which is of the present settings."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, T] = OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._entries:
            self._entries[key] = compute()
        if key != next(iter(self._entries)):
            self._entries.move_to_end(key)
        if len(self._entries) > _REMEMBERED:
            del self._entries[list(self._entries)[1]]
        return self._entries[key]

    def keep_only_first(self) -> None:
        for key in list(self._entries)[1:]:
            del self._entries[key]


class Swept(NamedTuple):
    sweep: Sweep
    allowance_pu: Floats
    """What the sweep's envelope is measured from: a row by outage of the study and, with a scope,
    a second for the neighbours' limits."""


def outage_rows(resolved: ResolvedStudy) -> int:
    """How many the limit table has: one for each outage, and with a scope one more."""
    return len(resolved.outages) * (2 if resolved.scope.is_stated else 1)


class Evaluations:
    """Calls are of the base case unless they name outages."""

    def __init__(
        self, message: study_pb2.Study, resolved: ResolvedStudy, evaluators: Evaluators
    ) -> None:
        self.resolved, self.evaluators = resolved, evaluators
        self._base_case = StudyHandle(message, skip_outages=True)
        self._with_outages = StudyHandle(message)
        self._solutions, self._sweeps = Memory[Solution](), Memory[Swept]()
        self.cards = Cards(evaluators, lambda: self._whole_study) if resolved.corrective else None
        self.monitor: Monitor | None = None
        """A sweep may run until this job's last checks must end, and then raises `Interrupted`."""

    @property
    def _whole_study(self) -> StudyHandle:
        self._with_outages.study_id = self._base_case.study_id
        return self._with_outages

    def batch(
        self,
        vectors: Floats,
        details: bool | Sequence[str] = False,
        every_outage: bool = False,
        **fields: Any,
    ) -> Batch:
        """`fields` are further fields of `EvaluateRequest`."""
        study = self._whole_study if every_outage else self._base_case
        if self.cards and (every_outage or "outages" in fields):
            fields.setdefault("cards", self.cards.as_given(fields.get("outages")))
        return self.evaluators.evaluate(study, vectors, details, **fields)

    def solution(self, vector: Floats) -> Solution:
        return self._solutions.get(
            vector.tobytes(), lambda: self.evaluators.solve(self._base_case, vector)
        )

    def sensitivities(self, vector: Floats, **arguments: Any) -> Sensitivities:
        return self.evaluators.sensitivities(self._base_case, vector, **arguments)

    def sweep_some(self, vector: Floats, outages: Ints, allowance_pu: Floats) -> Swept:
        """`allowance_pu` is by outage row of the limit table."""
        allowed = allowance_pu.reshape(-1, len(self.resolved.outages)).copy()
        study, cards = self._whole_study, self.cards.as_given(outages) if self.cards else None
        sweep = self.evaluators.sweep(study, vector, outages, allowed[:, outages], cards=cards)
        return Swept(sweep, allowed)

    def _with_new_cards(self, vector: Floats, swept: Swept) -> Swept:
        """With better corrective moves for the outages that pass their allowances, if any help."""
        sweep, allowed = swept
        fails = (sweep.worst_pu > allowed[0] + LIMIT_TOLERANCE_PU / 2) & (sweep.worst_pu < np.inf)
        if not (self.cards and fails.any() and self.monitor):
            return swept
        # A card that only eases an outage now would tighten what the search must keep it to.
        is_present = np.array_equal(vector, self.resolved.controls.present)
        search = CardSearch.WHERE_NEEDED if is_present else CardSearch.WIDEST
        with self.evaluators.calls.until(self.monitor.search_is_late):
            new = self.cards.improve(vector, np.flatnonzero(fails), search)
        if not len(new):
            return swept
        return Swept(sweep.replacing(self.sweep_some(vector, new, allowed).sweep), allowed)

    def with_fewest_moves(self, vector: Floats, sweep: Sweep, ceiling_pu: Floats) -> Sweep:
        if not (self.cards and self.monitor):
            return sweep
        with self.evaluators.calls.until(self.monitor.checks_are_late):
            return self.cards.fewest(vector, sweep, ceiling_pu.reshape(-1, len(sweep.outages)))

    def widen_cards(self, vector: Floats, outages: Ints) -> bool:
        """Give these outages the cards that leave most room. Returns whether any has changed."""
        if not (self.cards and len(self.cards.improve(vector, outages, CardSearch.WIDEST))):
            return False
        self._sweeps.keep_only_first()
        return True

    def sweep(self, vector: Floats, allowance_pu: Floats | None = None) -> Swept:
        """Under every outage. A remembered sweep keeps the allowances that it was made with."""
        monitor, count = self.monitor, len(self.resolved.outages)
        assert monitor

        def compute() -> Swept:
            started = time.monotonic()
            allowed = np.zeros(outage_rows(self.resolved)) if allowance_pu is None else allowance_pu
            with self.evaluators.calls.until(monitor.checks_are_late):
                swept = self.sweep_some(vector, np.arange(count), allowed)
            monitor.check_s = _SWEEP_TIME_ALLOWED * (time.monotonic() - started)
            return self._with_new_cards(vector, swept)

        return self._sweeps.get(vector.tobytes(), compute)

    def sweep_in_time(self, vector: Floats) -> Sweep | None:
        try:
            return self.sweep(vector).sweep
        except Interrupted:
            return None

    def has_swept(self, vector: Floats) -> bool:
        return vector.tobytes() in self._sweeps


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Slopes by the controls, at one vector and in one state of the grid."""

    evaluations: Evaluations
    vector: Floats
    outage: int | None = None
    q_limits: bool | None = None
    card: Card | None = None
    """The corrective moves of that state. A control that they set has no effect on it."""
    _differenced: list[Batch] = field(default_factory=list)

    def sensitivities(self, **elements: Ints) -> Sensitivities:
        vector, settings = self.vector.copy(), self.card.settings if self.card else {}
        columns = [self.evaluations.resolved.control_numbers[name] for name in settings]
        vector[columns] = list(settings.values())
        found = self.evaluations.sensitivities(
            vector, outage=self.outage, q_limits=self.q_limits, **elements
        )
        if not columns:
            return found
        has_effect = ~np.isin(np.arange(len(vector)), columns)
        return replace(found, vm_pu=found.vm_pu * has_effect, flow_mva=found.flow_mva * has_effect)

    def differences(self, column: str) -> Floats:
        """Of a column of `Batch` that the evaluator has no sensitivities for, in the base case.

        They are central differences, or one-sided where the other side does not solve.
        """
        steps = _DIFFERENCE_PU * self.evaluations.resolved.control_base
        if not self._differenced:
            vectors = self.vector + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
            self._differenced.append(self.evaluations.batch(vectors, q_limits=self.q_limits))
        values = getattr(self._differenced[0], column)
        up, down = np.split(values[1:] - values[0], 2)
        sides = np.array([up, -down]) / steps
        known = np.isfinite(sides)
        return np.asarray(np.where(known, sides, 0).sum(axis=0) / known.sum(axis=0).clip(min=1))
