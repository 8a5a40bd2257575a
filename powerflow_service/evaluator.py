"""A study made ready to solve."""

import numpy as np

from powerflow_service.kernel.data import Figure, State
from powerflow_service.kernel.details import NO_DETAILS, new_details
from powerflow_service.kernel.rows import solve_rows
from powerflow_service.network import build_network
from powerflow_service.results import to_batch
from powerflow_service.starting import find_start
from powerflow_service.workers import Workers
from varflow_api.arrays import Floats
from varflow_api.batch import Batch
from varflow_api.controls import check_vectors
from varflow_api.study import Study, resolve


class Evaluator:
    def __init__(self, study: Study, workers: Workers) -> None:
        self.resolved = resolve(study)
        self.network = build_network(self.resolved)
        self.start = find_start(self.resolved, self.network)
        self.workers = workers

    def evaluate(self, vectors: Floats, details: bool = False) -> Batch:
        check_vectors(self.resolved.controls, vectors, "vectors")
        # Any other kind of array would have the kernel compiled again.
        vectors = np.require(vectors, np.float64, ["C", "A", "W"])
        grid, rows = self.resolved.study.grid, len(vectors)
        figures = np.empty((len(Figure), rows))
        out = new_details(rows, len(grid.buses), len(grid.branches)) if details else NO_DETAILS

        def work(state: State, begin: int, end: int) -> None:
            solve_rows(self.network, self.start, state, vectors, begin, end, figures, out, False)

        self.workers.run(self.network, rows, work)
        return to_batch(self.resolved, figures, out if details else None)
