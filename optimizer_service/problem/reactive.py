"""Reactive power dispatch. All that it knows of the grid's physics comes from the evaluators."""

import copy
import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from optimizer_service.monitor import Monitor
from optimizer_service.problem.evaluations import Derivatives, Evaluations, Memory
from optimizer_service.problem.load_error import margins_at
from optimizer_service.problem.points import UNSOLVED_OUTAGE_PU, Point
from optimizer_service.problem.quantities import Quantities
from optimizer_service.problem.table import LimitTable
from varflow_api.batch import Batch, own_losses
from varflow_api.codec import decode, encode
from varflow_api.errors import ServiceError
from varflow_api.search import Restraint, describe_settings
from varflow_api.solution import RegulatorState, Solution
from varflow_api.sweep import with_outages
from varflow_api.v1 import study_pb2
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.bounds import Band, Bounds
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import InputError
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.moves import Moves
from varflow_model.plausibility import check_units
from varflow_model.regulators import RegulatorAction
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.interruption import Interrupted
from varflow_runtime.study_handle import StudyHandle

_SOLUTIONS_PER_RESULT, _SOLUTIONS_PER_PLAN = 6, 40
"""Making a result in a hurry takes about as long as fetching so many solutions, and so
does a plan that is searched in full."""
_DESCRIPTIONS_PER_RESULT = 5
"""It also goes through every control about so many times, which takes longer if they are many."""
_NUMBERS_PER_CALL = 4_000_000
"""Bounds the memory that a batch's details take, and the time before a stop is noticed."""
_AT_LIMIT_PU = 1e-7
"""A generator that has switched is at its limit to the solver's tolerance, which is far less."""
_BY_OUTAGE = "outage_violation_pu", "outage_neighbour_pu"


class ReactiveProblem:
    """Attributes:
    scale: What 1 p.u. is in the objective's unit.
    costly_terms: The weight, for 1 p.u., of each term in `Point.costly_terms`.
    """

    # `begin` sets these.
    table: LimitTable
    present: Point
    before: Solution
    """The base case at the present settings."""

    def __init__(
        self, message: study_pb2.Study, evaluators: Evaluators, restraint: Restraint | None = None
    ) -> None:
        self._restraint = restraint or Restraint()
        resolved = ResolvedStudy(decode(message, StudyDefinition))
        check_units(resolved)
        if not len(resolved.controls):
            raise InputError("controls", "the study has no controls, so there is nothing to set")
        if message.allowances:
            raise InputError("allowances", "are not for a job: leave them out")
        self._acting = None
        if resolved.study.acts_before_outages and len(resolved.automatic):
            self._acting, message = StudyHandle(message, skip_outages=True), copy.copy(message)
            message.ClearField("regulators")
        self._load_margins: Floats | None = None
        self.regulators_now: tuple[RegulatorState, ...] = ()
        self._state(resolved, message, evaluators)

    def _state(
        self, resolved: ResolvedStudy, message: study_pb2.Study, evaluators: Evaluators
    ) -> None:
        """A search keeps the regulators frozen in the base case, and within their dead bands."""
        self.resolved, self.controls = resolved, resolved.controls
        if self._restraint.keeps_margins:
            resolved.may_lose = 0.0
        within = [
            [given.get(name, end) for name in self.controls.names]
            for given, end in ((self._restraint.lowest, -np.inf), (self._restraint.highest, np.inf))
        ]
        self.moves, self.quantities = Moves(resolved, within=np.array(within)), Quantities(resolved)
        self.evaluations = Evaluations(message, resolved, evaluators)
        terms, base_mva = resolved.study.objective.terms, resolved.grid.base_mva
        weights = {term: weight * term.base(base_mva) for term, weight in terms.items()}
        self.scale = sum(weights.values()) or base_mva
        self.costly_terms = {term: weight for term, weight in weights.items() if term.on_request}
        self.setpoints = np.flatnonzero(self.controls.kind == ControlKind.VOLTAGE)
        self._is_sloped = np.isin(self.controls.row[self.setpoints], resolved.regulation.sloped)
        self._q_setpoints, self._q_columns = self._limited_q()
        sides = self.quantities.sides
        is_q = self.quantities.is_kind(sides.quantity, ViolationKind.GENERATOR_Q)
        is_q[is_q] = ~resolved.topology.slack[self.quantities.element[sides.quantity[is_q]]]
        self.saturable = np.flatnonzero(is_q & (not resolved.study.q_limits))
        """The Q limits, among the sides, that the study lets generators pass."""
        self._with_saturated_state = False
        self._unsettled_now = np.ones(self.dimension, np.bool_)
        self._points = Memory[Point]()

    @property
    def dimension(self) -> int:
        return len(self.controls)

    @property
    def has_outages(self) -> bool:
        """Under a penalty, points rank by the objective alone, which outages do not change."""
        return bool(self.resolved.outages) and self.table.is_enforced

    def begin(self, monitor: Monitor) -> None:
        """Solve the grid as it is. A result needs its base case, whatever the time limit."""
        if self._acting:
            with self.unless_cancelled(monitor):
                self._start_at_rest(self._acting)
        self.evaluations.monitor, vector = monitor, self.controls.present
        details = [*self.quantities.details, *self.quantities.present_details]
        with self.unless_cancelled(monitor):
            batches = [self.evaluations.batch(vector[None], details)]
            beyond_q = self._passes_q_limits(self.quantities.values(batches[0], vector[None]))[0]
            if beyond_q and not self.resolved.study.objective.penalty:
                saturated = self.evaluations.batch(vector[None], details, q_limits=True)
                self._with_saturated_state = bool(saturated.converged[0])
                if self._with_saturated_state:
                    batches.append(saturated)
            self._narrow_bounds(batches)
            started = time.monotonic()
            self.before = self.evaluations.solution(vector)
        self._keep_time_for_result(monitor, solution_s=time.monotonic() - started)
        states = [self._as_points(vector[None], batch) for batch in batches]
        base_case = dataclasses.replace(
            states[-1], feasible=states[0].feasible, values=np.hstack([s.values for s in states])
        )[0]
        self._unsettled_now = self._unsettled(vector[None], states[-1].values)[0]
        self._points.get(vector.tobytes(), lambda: base_case)
        self.present = self.checked(vector) or dataclasses.replace(
            base_case, feasible=np.array(False)
        )
        self.table = LimitTable(
            self.resolved, self.quantities, self.present, batches[-1], self._restraint.tolerances_pu
        )

    def _start_at_rest(self, acting: StudyHandle) -> None:
        """The present settings are those at which the regulators come to rest."""
        evaluators, study = self.evaluations.evaluators, self.resolved.study
        self.regulators_now = evaluators.solve(acting).regulators
        if any(each.setting != each.before for each in self.regulators_now):
            settings = np.array([each.setting for each in self.regulators_now])
            grid = self.resolved.automatic.with_settings(study.grid, settings)
            study = dataclasses.replace(study, grid=grid, regulators=RegulatorAction.FROZEN)
            skipped, resolved = self.resolved.skipped, ResolvedStudy(study)
            resolved.skipped = skipped
            self._state(resolved, encode(study, study_pb2.Study()), evaluators)

    def _keep_time_for_result(self, monitor: Monitor, solution_s: float) -> None:
        monitor.result_s = _SOLUTIONS_PER_RESULT * solution_s
        monitor.plan_s = _SOLUTIONS_PER_PLAN * solution_s
        if monitor.is_limited:
            started = time.monotonic()
            describe_settings(self.resolved, self.controls.present)
            monitor.result_s += _DESCRIPTIONS_PER_RESULT * (time.monotonic() - started)

    def _narrow_bounds(self, present: list[Batch]) -> None:
        """The search may have narrower limits than the verdict, but none that is violated anew."""
        stated, study = self.evaluations.resolved, self.resolved.study
        if not (study.limits.soft_voltage_margin or study.uncertainty):
            return
        vm_pu = np.vstack([batch.details.vm_pu for batch in present if batch.details])
        bounds = stated.bounds | {ViolationKind.VOLTAGE: stated.voltage_band_from(vm_pu)}
        if study.uncertainty and present[0].converged[0]:
            for kind, band in self._bounds_for_load_errors(present).items():
                if kind in bounds:
                    lower, upper = bounds[kind]
                    bounds[kind] = Band(
                        np.maximum(lower, band.lower), np.minimum(upper, band.upper)
                    )
        self.resolved = copy.copy(stated)
        self.resolved.bounds = bounds
        self.quantities = Quantities(self.resolved)
        self._q_setpoints, self._q_columns = self._limited_q()
        self._points = Memory[Point]()

    def _bounds_for_load_errors(self, present: list[Batch]) -> Bounds:
        quantities, vector = Quantities(self.evaluations.resolved), self.controls.present
        if self._load_margins is None:
            self._load_margins = margins_at(self.evaluations, quantities, vector)
        sides = quantities.sides
        now = np.max([sides.excess(quantities.values(b, vector[None]))[0] for b in present], axis=0)
        needed = ~quantities.only_for_search
        for kind, places, elements in quantities.by_kind(sides.quantity):
            needed[places] &= ~(kind.saturates(elements) & self.resolved.study.q_limits)
        margins = np.where(needed, np.minimum(self._load_margins, -now).clip(min=0), 0.0)
        return quantities.bounds_with(sides.bound - sides.sign * margins)

    def widen_load_margins(self, vector: Floats, monitor: Monitor) -> None:
        """Begin again, with margins that also cover the load errors at these settings."""
        assert self._load_margins is not None
        found = margins_at(self.evaluations, Quantities(self.evaluations.resolved), vector)
        self._load_margins, self._acting = np.maximum(self._load_margins, found), None
        self.begin(monitor)

    @property
    def outages_unchecked(self) -> bool:
        """There was no time to solve every outage even at the present settings."""
        return bool(self.resolved.outages) and self.present.is_solved and not self.present.swept

    @contextmanager
    def unless_cancelled(self, monitor: Monitor) -> Iterator[None]:
        """For calls without which there can be no result."""
        try:
            with self.interruptible(monitor.cancel_is_late):
                yield
        except Interrupted:
            raise ServiceError("the job was cancelled", "CANCELLED") from None

    def interruptible(self, must_stop: Callable[[], bool]) -> AbstractContextManager[None]:
        return self.evaluations.evaluators.calls.until(must_stop)

    def points(
        self, vectors: Floats, near: Floats | None = None, every_outage: bool = False
    ) -> Point:
        """Solve a batch. From `near` it is quicker, but not quite as an answer will be checked."""
        start, details = None if near is None else near.tolist(), self.quantities.details
        wanted = [*details, *_BY_OUTAGE] if every_outage else details
        batch = self.evaluations.batch(vectors, wanted, every_outage, near=start)
        points = self._as_points(vectors, batch)
        if not self._with_saturated_state:
            return points
        real = points.values.copy()
        if (again := self._passes_q_limits(points.values)).any():
            batch = self.evaluations.batch(vectors[again], details, q_limits=True, near=start)
            saturated = self._as_points(vectors[again], batch)
            real[again], points.loss_mw[again] = saturated.values, saturated.loss_mw
            points.objective[again] = saturated.objective
        return dataclasses.replace(points, values=np.hstack([points.values, real]))

    @property
    def rows_per_call(self) -> int:
        """How many vectors to give `points` at once."""
        continuation = 10 if self.resolved.study.needs_margin else 1
        return max(8, _NUMBERS_PER_CALL // (len(self.quantities) * continuation))

    def point(self, vector: Floats) -> Point:
        """One vector in the base case. Recent ones are remembered."""
        return self._points.get(vector.tobytes(), lambda: self.points(vector[None])[0])

    def checked(self, vector: Floats) -> Point | None:
        """One vector in every state, or None if there is no time to solve its outages."""
        point = self.point(vector)
        if not (self.resolved.outages and point.is_solved):
            return point
        if self.evaluations.sweep_in_time(vector) is None:
            return None
        return point.with_sweep(self.evaluations.sweep(vector))

    def beats(self, point: Point, other: Point) -> bool:
        return bool(self.table.score(point).beats(self.table.score(other))[0])

    def solution(self, point: Point) -> Solution:
        """With its outages. It is not feasible if there was no time to solve them."""
        base_case = self.evaluations.solution(point.vector)
        if not (self.resolved.outages and base_case.converged):
            return base_case
        sweep = point.swept and point.swept.sweep
        if sweep is None or len(sweep.outages) < len(self.resolved.outages):
            sweep = self.evaluations.sweep_in_time(point.vector)
        if sweep is None:
            return dataclasses.replace(base_case, feasible=False)
        sweep = self.evaluations.with_fewest_moves(
            point.vector, sweep, self.table.ceiling[self.table.outages]
        )
        return with_outages(base_case, self.resolved, sweep)

    def after_outages(
        self, vectors: Floats, outages: Ints, quantities: Ints, **fields: Any
    ) -> Floats:
        """The value of each quantity after the outage in the same place, at each vector."""
        chosen, outage = np.unique(outages, return_inverse=True)
        kinds, asked = list(self.quantities.by_kind(quantities)), dict[str, Any]()
        for kind, _, elements in kinds:  # Two kinds can share one request.
            request = kind.after_outage.request
            asked[request] = np.union1d(asked.get(request, elements), elements)
        details = [kind.after_outage.detail for kind, *_ in kinds]
        batch = self.evaluations.batch(vectors, details, outages=chosen, **asked, **fields)
        values = np.empty((len(vectors), len(outages)))
        for kind, places, elements in kinds:
            found = getattr(batch.details, kind.after_outage.detail)
            listed = asked[kind.after_outage.request]
            columns = outage[places] * len(listed) + np.searchsorted(listed, elements)
            values[:, places] = found[:, columns] / kind.base
        return values

    def derivatives(
        self, vector: Floats, outage: int | None = None, q_limits: bool | None = None
    ) -> Derivatives:
        return Derivatives(self.evaluations, vector, outage, q_limits)

    def reached(self, vectors: Floats, values: Floats) -> Floats:
        """The vectors with each set-point replaced by the voltage that its bus has in `values`.

        The two differ where generators saturate. A set-point with a slope stays as it is.
        """
        buses = self.controls.row[self.setpoints]
        reached, voltages = vectors.copy(), values[..., buses]
        is_held = (voltages > 0) & ~self._is_sloped
        reached[..., self.setpoints] = np.where(is_held, voltages, vectors[..., self.setpoints])
        return reached

    def reactive_outputs(self, values: Floats) -> Floats:
        """From rows of values: the Q at each set-point's bus, or 0 where that is not limited."""
        outputs = np.zeros((len(values), self.dimension))
        outputs[:, self._q_setpoints] = values[:, self._q_columns]
        return outputs

    def _limited_q(self) -> tuple[Ints, Ints]:
        """The set-points whose Q is limited, and that Q's column, counted from the last value."""
        quantities = self.quantities
        own = np.flatnonzero(
            quantities.is_kind(np.arange(len(quantities)), ViolationKind.GENERATOR_Q)
        )
        buses = self.controls.row[self.setpoints], quantities.element[own]
        _, controls, places = np.intersect1d(*buses, return_indices=True)
        return self.setpoints[controls], own[places] - len(quantities)

    def _unsettled(self, vectors: Floats, values: Floats) -> Bools:
        """The set-points whose generators switching left at a Q limit, on its wrong side."""
        regulation, buses = self.resolved.regulation, self.controls.row[self.setpoints]
        limits = np.full((2, self.dimension), np.nan)
        limits[:, self.setpoints] = regulation.q_min_mvar[buses], regulation.q_max_mvar[buses]
        low, high = limits / self.resolved.grid.base_mva
        q, gap = self.reactive_outputs(values), self.reached(vectors, values) - vectors
        side = (abs(q - high) < _AT_LIMIT_PU) * 1.0 - (abs(q - low) < _AT_LIMIT_PU)
        return np.asarray((side * gap > LIMIT_TOLERANCE_PU) & (q != 0))

    def _passes_q_limits(self, values: Floats) -> Bools:
        excess = self.quantities.sides.take(self.saturable).excess(values)
        return np.asarray((excess > LIMIT_TOLERANCE_PU).any(axis=1))

    def _as_points(self, vectors: Floats, batch: Batch) -> Point:
        assert batch.details is not None
        objective = batch.objective + (self.moves.price(vectors) if self.moves.limited else 0.0)
        terms = np.empty((len(batch), len(self.costly_terms)))
        for column, term in enumerate(self.costly_terms):
            base = term.base(self.resolved.grid.base_mva)
            terms[:, column] = term.sign * getattr(batch, term.column) / base
        parts = [part for name in _BY_OUTAGE if (part := getattr(batch.details, name)) is not None]
        values = self.quantities.values(batch, vectors)
        # Such a state solves no power flow: its losses are not real, and another tool may fail.
        is_cycling = (self._unsettled(vectors, values) & ~self._unsettled_now).any(axis=1)
        return Point(
            vector=vectors,
            objective=np.where(np.isfinite(objective) & ~is_cycling, objective, np.inf),
            loss_mw=own_losses(batch).copy(),
            feasible=batch.feasible,
            values=values,
            costly_terms=terms,
            outages_pu=np.hstack(parts).clip(max=UNSOLVED_OUTAGE_PU) if parts else None,
        )
