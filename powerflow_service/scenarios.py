"""From a batch's control vectors and injections to what the kernel reads."""

import numpy as np

from powerflow_service.kernel.data import Scenarios
from powerflow_service.prepared import PreparedStudy
from varflow_model.arrays import Complexes, Floats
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
    scenarios = scenarios._replace(room=_paired(down, up))
    if not len(curved := prepared.network.curved):
        return scenarios
    regulation = prepared.resolved.regulation
    limits = regulation.q_range_at(scenarios.generation_mw)[..., curved]
    shifts = (limits - regulation.generator_q_range[:, None, curved]) / study.grid.base_mva
    return scenarios._replace(q_shifts=_paired(*shifts))


def _paired(real: Floats, imaginary: Floats) -> Complexes:
    """Multiplying by 1j would turn an infinity into NaN."""
    both = np.empty(real.shape, np.complex128)
    both.real, both.imag = real, imaginary
    return both
