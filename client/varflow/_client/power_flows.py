"""The client's calls to the power-flow service."""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from varflow._client.services import Calls
from varflow._study import Study
from varflow._study_files import load_grid_study, load_study
from varflow._study_files.load import Source
from varflow_api.arrays import Floats
from varflow_api.batch import Batch
from varflow_api.controls import check_vectors
from varflow_api.errors import InputError
from varflow_api.solution import Solution
from varflow_runtime.evaluators import StudyHandle

_handles: WeakKeyDictionary[Study, dict[bool | None, StudyHandle]] = WeakKeyDictionary()


class PowerFlowCalls(Calls):
    def evaluate(
        self,
        study: Source,
        vectors: ArrayLike,
        *,
        details: bool = False,
        q_limits: bool | None = None,
    ) -> Batch:
        """Solve a power flow for each row of an (n, d) array of control vectors.

        Settings are solved as given, even outside their range or between their steps.
        `details` adds voltages, flows and violations by element. `q_limits` overrides the
        study's choice of whether generators switch at their reactive limits.
        """
        study = load_study(study)
        matrix = np.atleast_2d(_numbers(study, vectors, "vectors", most_dimensions=2))
        return self._services.evaluators().evaluate(_handle(study, q_limits), matrix, details)

    def powerflow(
        self, study: Source, vector: ArrayLike | None = None, *, q_limits: bool | None = None
    ) -> Solution:
        """Solve one power flow, at the present settings or at a control vector."""
        study, settings = _operating_point(study, vector)
        return self._services.evaluators().solve(_handle(study, q_limits), settings)


def _handle(study: Study, q_limits: bool | None) -> StudyHandle:
    handles = _handles.setdefault(study, {})
    if q_limits not in handles:
        changed = study if q_limits is None else study._with(q_limits=bool(q_limits))
        handles[q_limits] = StudyHandle(changed._message)
    return handles[q_limits]


def _operating_point(source: Source, vector: ArrayLike | None) -> tuple[Study, Floats | None]:
    if vector is None:
        return load_grid_study(source), None
    study = load_study(source)
    return study, _numbers(study, vector, "vector", most_dimensions=1)


def _numbers(study: Study, values: ArrayLike, field: str, most_dimensions: int) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(field, f"must be real numbers, in rows of equal length: {error}") from None
    if not 1 <= array.ndim <= most_dimensions:
        shape = "(n, {})" if most_dimensions == 2 else "({},)"
        raise InputError(field, f"has shape {array.shape}, not {shape.format(len(study.controls))}")
    check_vectors(study.controls, array, field)
    return array
