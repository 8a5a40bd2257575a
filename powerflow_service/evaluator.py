"""Solving batches of one study."""

import numpy as np

from powerflow_service.kernel.data import Figure, State
from powerflow_service.kernel.details import NO_DETAILS, new_details
from powerflow_service.kernel.rows import solve_rows
from powerflow_service.kernel.stability import Stability
from powerflow_service.loadability import MARGIN_COST, stability
from powerflow_service.model import build_model
from powerflow_service.results import Raw, to_batch
from powerflow_service.security import solve_outages
from powerflow_service.workers import Workers
from varflow_api.arrays import Floats
from varflow_api.batch import Batch
from varflow_api.controls import check_vectors
from varflow_api.study import Study


class Evaluator:
    def __init__(self, study: Study, workers: Workers) -> None:
        self.model = build_model(study)
        self.resolved = self.model.resolved
        self.workers = workers
        self._needs_l_index = study.objective.l_index > 0
        self._needs_margin = (
            study.objective.loadability > 0 or study.limits.min_margin_mw is not None
        )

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
        model, grid, rows = self.model, self.resolved.study.grid, len(vectors)
        figures = np.empty((len(Figure), rows))
        out = new_details(rows, len(grid.buses), len(grid.branches)) if details else NO_DETAILS

        def work(state: State, begin: int, end: int) -> None:
            solve_rows(model.network, model.start, state, vectors, begin, end, figures, out, False)

        self.workers.run(model.network, rows, work)
        raw = Raw(figures, out if details else None)
        l_index, margin = l_index or self._needs_l_index, margin or self._needs_margin
        if l_index or margin:
            found = stability(model, self.workers, vectors, l_index, margin)
            raw.l_index = found[Stability.L_INDEX] if l_index else None
            raw.margin_pu = found[Stability.MARGIN] if margin else None
        if model.plan:
            raw.outages = solve_outages(model, self.workers, vectors, outage_voltages)
        return raw

    def power_flows_a_row(self, margin: bool) -> int:
        return 1 + len(self.resolved.outages) + MARGIN_COST * (margin or self._needs_margin)
