"""Solving batches of one study."""

import copy
from typing import Self

import numpy as np

from powerflow_service.contingencies import solve_outages
from powerflow_service.kernel.data import Metric, State
from powerflow_service.kernel.details import NO_DETAILS, new_details
from powerflow_service.kernel.rows import solve_rows
from powerflow_service.kernel.stability import StabilityMetric
from powerflow_service.loadability import MARGIN_COST, stability
from powerflow_service.prepared import prepare
from powerflow_service.results import Raw, to_batch
from powerflow_service.workers import Workers
from varflow_api.batch import Batch
from varflow_model.arrays import Floats
from varflow_model.controls import check_vectors
from varflow_model.study import StudyDefinition


class Evaluator:
    def __init__(self, study: StudyDefinition, workers: Workers) -> None:
        self.prepared = prepare(study)
        self.resolved = self.prepared.resolved
        self.workers = workers
        self._needs_l_index = study.objective.l_index > 0
        self._needs_margin = study.needs_margin

    def with_q_limits(self, q_limits: bool | None) -> Self:
        other = copy.copy(self)
        other.prepared = self.prepared.with_q_limits(q_limits)
        return other

    def evaluate(
        self, vectors: Floats, details: bool = False, l_index: bool = False, margin: bool = False
    ) -> Batch:
        return to_batch(self.resolved, self.solve(vectors, details, l_index, margin))

    def solve(
        self,
        vectors: Floats,
        details: bool = False,
        l_index: bool = False,
        margin: bool = False,
        outage_voltages: bool = False,
    ) -> Raw:
        """Run the kernel for what the caller asks and what the study needs."""
        check_vectors(self.resolved.controls, vectors, "vectors")
        # Any other kind of array would have the kernel compiled again.
        vectors = np.require(vectors, np.float64, ["C", "A", "W"])
        prepared, grid, rows = self.prepared, self.resolved.grid, len(vectors)
        metrics = np.empty((len(Metric), rows))
        out = new_details(rows, len(grid.buses), len(grid.branches)) if details else NO_DETAILS

        def work(state: State, begin: int, end: int) -> None:
            solve_rows(
                prepared.network, prepared.start, state, vectors, begin, end, metrics, out, False
            )

        self.workers.run(prepared.network, rows, work)
        raw = Raw(metrics, out if details else None)
        l_index, margin = l_index or self._needs_l_index, margin or self._needs_margin
        if l_index or margin:
            found = stability(prepared, self.workers, vectors, l_index, margin)
            raw.l_index = found[StabilityMetric.L_INDEX] if l_index else None
            raw.margin_pu = found[StabilityMetric.MARGIN] if margin else None
        if prepared.plan:
            raw.outages = solve_outages(prepared, self.workers, vectors, outage_voltages)
        return raw

    def power_flows_a_row(self, margin: bool) -> int:
        return 1 + len(self.resolved.outages) + MARGIN_COST * (margin or self._needs_margin)
