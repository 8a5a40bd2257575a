"""From a batch's control vectors and injections to what the kernel reads."""

import numpy as np

from powerflow_service.kernel.data import Scenarios
from powerflow_service.prepared import PreparedStudy
from varflow_model.arrays import Floats
from varflow_model.participation import room
from varflow_model.row_injections import RowInjections


def make_scenarios(
    prepared: PreparedStudy, vectors: Floats, injections: RowInjections | None
) -> Scenarios:
    scenarios, study = Scenarios.of(vectors), prepared.resolved.study
    if not injections:
        return scenarios
    powers = injections.powers(study)._asdict().items()
    scenarios = scenarios._replace(
        **{
            name: np.require(rows, np.float64, ["C", "A", "W"])
            for name, rows in powers
            if rows is not None
        }
    )
    if not len(scenarios.generation_mw):
        return scenarios
    down, up = room(study.grid, prepared.network.participants["generator"], scenarios.generation_mw)
    both = np.empty(down.shape, np.complex128)
    both.real, both.imag = down, up
    return scenarios._replace(room=both)
