"""Solving batches of one study."""

import copy
import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Self

import numpy as np

from powerflow_service.contingencies import AfterOutages, RecentBaseCases, solve_outages, to_sweep
from powerflow_service.corrective import CorrectedOutages
from powerflow_service.gradual import solvable_shares
from powerflow_service.kernel.data import NO_BASE_CASES, BaseCases, Metric, Scenarios, Start
from powerflow_service.kernel.details import NO_DETAILS, VM, new_details
from powerflow_service.kernel.rows import solve_rows
from powerflow_service.kernel.stability import StabilityMetric
from powerflow_service.kernel.state import State
from powerflow_service.linearisation import Structure
from powerflow_service.loadability import MARGIN_COST, stability
from powerflow_service.monitoring import OutageSelection, monitored_values
from powerflow_service.operating_point import OperatingPoint, find_operating_point
from powerflow_service.prepared import PreparedStudy, prepare, prepare_snapshot
from powerflow_service.regulated_outages import solve_regulated_outages
from powerflow_service.regulators import RegulatorLoop, Settled
from powerflow_service.results import Raw, to_batch
from powerflow_service.scenarios import make_scenarios
from powerflow_service.sensitivities import find_sensitivities
from powerflow_service.starting import start_near
from powerflow_service.workers import Workers
from varflow_api.batch import BY_BRANCH, Batch
from varflow_api.cards import CardRequest
from varflow_api.sensitivities import MonitoredElements, Sensitivities
from varflow_api.solution import RowStatus
from varflow_api.sweep import Sweep
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.controls import check_vectors
from varflow_model.moves import Moves
from varflow_model.recent import Recent
from varflow_model.resolved import ResolvedStudy
from varflow_model.row_injections import RowInjections
from varflow_model.snapshot import Snapshot
from varflow_model.study import StudyDefinition

_SLOPES_AT_ONCE = 2_000_000


class Evaluator:
    """Regulators can move only controls, so a study in which they act goes through `regulated`."""

    def __init__(self, study: StudyDefinition | PreparedStudy, workers: Workers) -> None:
        self.prepared = study if isinstance(study, PreparedStudy) else prepare(study)
        self.resolved = self.prepared.resolved
        self.workers = workers
        self._needs_l_index = self.resolved.study.objective.l_index > 0
        self._needs_margin = self.resolved.study.needs_margin
        self._near: dict[tuple[bytes, bool], Start] = {}
        self._starting = threading.Lock()
        self._selection: OutageSelection | None = None
        self._cards = CardRequest()
        # These are filled on first use, and shared with every variation of this evaluator.
        self._recent, self._last_point = RecentBaseCases(), Recent[OperatingPoint | None](1)
        self._structure = cache(partial(Structure, self.resolved, self.prepared.network))
        self._with_other_q_limits = cache(
            partial(_with_other_q_limits, self.resolved.study, workers)
        )
        self._corrective_moves = cache(partial(Moves, self.resolved, after_outage=True))
        self._snapshots = Recent[Evaluator](kept=1)
        self._with_automatic_controls = cache(
            partial(_with_automatic_controls, self.resolved, workers)
        )
        self.regulators = cache(partial(_regulators, self.prepared, self._structure, workers))

    def regulated(self) -> "Evaluator":
        """Itself or, if regulators act, with a further control for each device that is none."""
        study = self.resolved.study
        if study.acts_before_outages or study.acts_after_outages:
            return self._with_automatic_controls() or self
        return self

    def widened(self, vectors: Floats) -> Floats:
        """Vectors of the study that this was `regulated` from, with its further controls."""
        further = self.resolved.controls.present[vectors.shape[-1] :]
        if not len(further):
            return vectors
        return np.concatenate([vectors, np.tile(further, (*vectors.shape[:-1], 1))], axis=-1)

    def at_rest(
        self, vectors: Floats, injections: RowInjections | None = None
    ) -> tuple[Floats, Settled | None]:
        """The vectors once the regulators have acted in the base case, if they do."""
        if not (self.resolved.study.acts_before_outages and len(self.resolved.automatic)):
            return vectors, None
        devices, network, start = (
            self.resolved.automatic,
            self.prepared.network,
            self.prepared.start,
        )
        scenarios = make_scenarios(self.prepared, vectors, injections)

        def voltages(rows: Ints, settings: Floats) -> Floats:
            chosen, metrics = scenarios.take(rows), np.empty((len(Metric), len(rows)))
            chosen.vectors[:, devices.column] = settings
            out = new_details(len(rows), len(self.resolved.grid.buses), 0, angles=False)

            def work(state: State, begin: int, end: int) -> None:
                arguments = chosen, begin, end, metrics, out, NO_BASE_CASES, False
                solve_rows(network, start, state, *arguments)

            self.workers.run(network, len(rows), work)
            solved = metrics[Metric.STATUS, :, None] == RowStatus.CONVERGED.value
            return np.where(solved, out.buses[VM][:, devices.bus], np.nan)

        settings, rested = vectors[:, devices.column], vectors.copy()
        targets = np.broadcast_to(devices.target, settings.shape)
        settled = self.regulators().settle(settings, targets, settings != devices.present, voltages)
        rested[:, devices.column] = settled.settings
        return rested, settled

    def after_outages(
        self,
        scenarios: Scenarios,
        outages: Ints | None = None,
        allowance_pu: Floats | None = None,
        recent: RecentBaseCases | None = None,
        **wanted: Any,
    ) -> AfterOutages:
        """`solve_outages`, with regulators or corrective moves after each, as the study says."""
        prepared, workers = self.prepared, self.workers
        outages = np.arange(len(self.resolved.outages)) if outages is None else outages
        if self.resolved.study.acts_after_outages and len(self.resolved.automatic):
            arguments = self.regulators(), scenarios, outages, allowance_pu
            return solve_regulated_outages(prepared, workers, *arguments, **wanted)
        if self.resolved.corrective:
            shared = prepared, workers, self._structure, self._corrective_moves
            corrected = CorrectedOutages(*shared, scenarios, outages, recent or RecentBaseCases())
            return corrected.solve(self._cards, allowance_pu, **wanted)
        wanted |= {"outages": outages, "allowance_pu": allowance_pu, "recent": recent}
        return solve_outages(prepared, workers, scenarios, **wanted)

    def at(self, snapshot: Snapshot) -> "Evaluator":
        """The last is kept, since a snapshot's state and each part of its sweep all ask for it."""
        return self._snapshots.get(
            tuple(vars(snapshot).values()),
            lambda: Evaluator(
                prepare_snapshot(self.prepared, snapshot, self.workers), self.workers
            ),
        )

    def prepared_for(self, q_limits: bool | None) -> "Evaluator":
        """Itself, unless a call's choice of Q limits changes what some fixed generator gives."""
        study = self.resolved.study
        if q_limits in (None, study.q_limits) or not study.grid.generators["limits_fixed_q"].any():
            return self
        return self._with_other_q_limits()

    def varied(self, q_limits: bool | None = None, skip_outages: bool = False) -> Self:
        other = copy.copy(self)
        other.prepared = self.prepared.with_q_limits(q_limits)
        if skip_outages:
            other.prepared = dataclasses.replace(other.prepared, make_plan=None)
        return other

    def can_happen(self, outages: Ints) -> Bools:
        """At a snapshot, an outage may have nothing left to trip."""
        return np.array([bool(self.resolved.outages[n].trip) for n in outages.tolist()], np.bool_)

    def selecting(self, selection: OutageSelection) -> Self:
        """Its batches solve only these outages, and report these elements after each."""
        other = copy.copy(self)
        other._selection = selection
        return other

    def with_cards(self, cards: CardRequest) -> Self:
        other = copy.copy(self)
        other._cards = cards
        return other

    def starting_near(self, vector: Floats) -> Self:
        """The last such start is kept, since the parts of a batch all ask for it."""
        other, prepared, key = (
            copy.copy(self),
            self.prepared,
            (vector.tobytes(), self.prepared.network.q_limits),
        )
        with self._starting:
            if key not in self._near:
                self._near.clear()
                self._near[key] = start_near(prepared.network, prepared.start, vector)
            other.prepared = dataclasses.replace(prepared, start=self._near[key])
        other._recent, other._last_point = RecentBaseCases(), Recent(1)
        return other

    def sweep(
        self,
        vector: Floats,
        outages: Ints | None,
        allowance_pu: Floats | None,
        diagnose: bool = False,
    ) -> Sweep:
        (vector,), _ = self.at_rest(vector[np.newaxis])
        after = self.after_outages(Scenarios.of([vector]), outages, allowance_pu)
        sweep = to_sweep(self.prepared, after)
        if not diagnose:
            return sweep
        shares, failed = np.full(len(sweep.outages), np.nan), np.isinf(sweep.worst_pu)
        if failed.any():
            shares[failed] = solvable_shares(
                self.prepared, self.workers, vector, after.outages[failed]
            )
        return dataclasses.replace(sweep, solvable_share=shares)

    def sensitivities(
        self, vector: Floats, outage: int | None, wanted: MonitoredElements
    ) -> Sensitivities:
        (vector,), _ = self.at_rest(vector[np.newaxis])
        # A search asks for one kind of slope after another, at the same point.
        point = self._last_point.get(
            (self.prepared.network.q_limits, vector, outage),
            lambda: find_operating_point(self.prepared, self.workers, vector, outage, self._recent),
        )
        return find_sensitivities(self._structure(), self.workers, point, wanted)

    def evaluate(
        self,
        vectors: Floats,
        details: bool | Sequence[str] = False,
        l_index: bool = False,
        margin: bool = False,
        injections: RowInjections | None = None,
    ) -> Batch:
        """`details` may name the only ones wanted."""
        vectors, settled = self.at_rest(vectors, injections)
        raw = self.solve(vectors, details, l_index, margin, injections)
        batch = to_batch(self.resolved, raw, details if isinstance(details, Sequence) else None)
        return dataclasses.replace(batch, hunting=settled.hunting) if settled else batch

    def solve(
        self,
        vectors: Floats,
        details: bool | Sequence[str] = False,
        l_index: bool = False,
        margin: bool = False,
        injections: RowInjections | None = None,
    ) -> Raw:
        """Run the kernel for what the caller asks and what the study needs."""
        check_vectors(self.resolved.controls, vectors, "vectors")
        scenarios = make_scenarios(self.prepared, vectors, injections)
        prepared, grid, rows = self.prepared, self.resolved.grid, len(vectors)
        metrics = np.empty((len(Metric), rows))
        named = details if isinstance(details, Sequence) else ("va_deg", *BY_BRANCH)
        branches = len(grid.branches) * any(name in BY_BRANCH for name in named)
        out = (
            new_details(rows, len(grid.buses), branches, "va_deg" in named)
            if details
            else NO_DETAILS
        )
        if details and "loading_mva" in named:
            out = out._replace(loadings=np.zeros((rows, len(grid.branches))))
        if count := len(self.resolved.sums):
            out = out._replace(sums=np.zeros((rows, count)))

        network = prepared.network
        bases = BaseCases.new(rows * bool(self._selection), len(network.nodes))

        def work(state: State, begin: int, end: int) -> None:
            solve_rows(
                network, prepared.start, state, scenarios, begin, end, metrics, out, bases, False
            )

        self.workers.run(network, rows, work)
        raw = Raw(metrics, out if details else None, scenarios.generation_mw, out.sums)
        l_index, margin = l_index or self._needs_l_index, margin or self._needs_margin
        if l_index or margin:
            found = stability(prepared, self.workers, scenarios, l_index, margin)
            raw.l_index = found[StabilityMetric.L_INDEX] if l_index else None
            raw.margin_pu = found[StabilityMetric.MARGIN] if margin else None
        if prepared.plan and (selection := self._selection):
            buses, recent = selection.needed_buses(self.resolved), RecentBaseCases()
            recent.keep(network, scenarios, bases)
            raw.outages = self.after_outages(
                scenarios, selection.outages, recent=recent, buses=buses
            )
            raw.monitored = monitored_values(self.resolved, vectors, selection, raw.outages)
        elif prepared.plan:
            raw.outages = self.after_outages(scenarios)
        return raw

    @property
    def outage_count(self) -> int:
        if not self.prepared.make_plan:
            return 0
        return len(self._selection.outages if self._selection else self.resolved.outages)

    def power_flows_a_row(self, margin: bool) -> int:
        return 1 + self.outage_count + MARGIN_COST * (margin or self._needs_margin)


def _with_automatic_controls(resolved: ResolvedStudy, workers: Workers) -> Evaluator | None:
    if not (further := resolved.automatic.further_controls()):
        return None
    study = resolved.study
    return Evaluator(dataclasses.replace(study, controls=study.controls + further), workers)


def _regulators(
    prepared: PreparedStudy, structure: Callable[[], Structure], workers: Workers
) -> RegulatorLoop:
    """With the slopes at the present settings. If those do not solve, no device moves."""
    devices, controls = prepared.resolved.automatic, prepared.resolved.controls
    point = find_operating_point(prepared, workers, controls.present, None, RecentBaseCases())
    slopes, none = np.zeros(len(devices)), devices.bus[:0]
    parts = math.ceil(len(devices) * len(controls) / _SLOPES_AT_ONCE)
    for part in np.array_split(np.arange(len(devices)), parts):
        wanted = MonitoredElements(devices.bus[part], none, none, none)
        found = find_sensitivities(structure(), workers, point, wanted).vm_pu
        slopes[part] = found[np.arange(len(part)), devices.column[part]]
    return RegulatorLoop(devices, np.nan_to_num(slopes))


def _with_other_q_limits(study: StudyDefinition, workers: Workers) -> Evaluator:
    return Evaluator(dataclasses.replace(study, q_limits=not study.q_limits), workers)
