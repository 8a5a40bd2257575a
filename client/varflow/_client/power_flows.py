"""The client's calls to the power-flow service."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from varflow._client.progress import OnProgress, showing
from varflow._client.services import Calls
from varflow._files.studies import load_grid_study, load_study
from varflow._files.studies.load import Source
from varflow._files.studies.study import Study
from varflow_api.batch import Batch
from varflow_api.codec import decode
from varflow_api.columns import write_columns
from varflow_api.loadability import Loadability
from varflow_api.search import Progress
from varflow_api.sensitivities import Sensitivities
from varflow_api.solution import Solution
from varflow_api.sweep import with_outages
from varflow_api.v1.powerflow_pb2 import TraceLoadabilityRequest
from varflow_model.arrays import Floats
from varflow_model.controls import check_vectors
from varflow_model.errors import InputError
from varflow_model.limits import Security
from varflow_model.outages import Outage, single_outages
from varflow_model.resolved import ResolvedStudy
from varflow_model.row_injections import RowInjections
from varflow_model.snapshot import ResolvedSnapshot, Snapshot
from varflow_model.study import Growth
from varflow_runtime.study_handle import StudyHandle

_MOST_VARIANTS = 8


class _Variant(NamedTuple):
    resolved: ResolvedStudy
    handle: StudyHandle


_variants: WeakKeyDictionary[Study, dict[Any, _Variant]] = WeakKeyDictionary()


class PowerFlowCalls(Calls):
    """Each call's `q_limits` overrides the study's choice of switching at reactive limits."""

    def evaluate(
        self,
        study: Source,
        vectors: ArrayLike | None = None,
        *,
        details: bool | Sequence[str] = False,
        q_limits: bool | None = None,
        l_index: bool = False,
        margin: bool = False,
        load_mw: ArrayLike | None = None,
        load_mvar: ArrayLike | None = None,
        generation_mw: ArrayLike | None = None,
        load_scale: ArrayLike | None = None,
        generation_scale: ArrayLike | None = None,
        outages: Sequence[str] | None = None,
        outage_buses: ArrayLike = (),
        outage_branches: Sequence[str] = (),
        progress: OnProgress = None,
    ) -> Batch:
        """Solve a power flow for each row of an (n, d) array of control vectors.

        Settings are solved as given, even outside their range or between their steps.
        `details` adds voltages, flows and violations by element, or only those named, such as
        `["vm_pu"]`. `l_index` and `margin` add those columns, even if the study does not use them.

        Each row may have its own loads, (n, buses), generation, (n, generators), and scales, (n,).
        One vector then stands for all rows, and none for the present settings.

        `outages` names the only ones of the study's outages to solve. With `details`, the buses
        numbered in `outage_buses` and the branches named in `outage_branches` are reported after
        each outage, as `details.outage_vm_pu` and `details.outage_flow_mva`.
        """
        given = load_mw, load_mvar, generation_mw, load_scale, generation_scale
        arrays = {
            field.name: real_numbers(values, field.name, 1 if "scale" in field.name else 2)
            for field, values in zip(dataclasses.fields(RowInjections), given, strict=True)
            if values is not None
        }
        study = load_grid_study(study) if vectors is None else load_study(study)
        matrix = np.atleast_2d(
            study.controls.present if vectors is None else _numbers(study, vectors, "vectors", 2)
        )
        injections = RowInjections(**arrays)
        rows = len(injections) if arrays and len(matrix) == 1 else len(matrix)
        injections.check(study._definition.grid, rows)
        named = [details] if isinstance(details, str) else details
        resolved = study._resolved
        with showing(progress) as told:
            return self._services.evaluators().evaluate(
                _variant(study, q_limits=_flag(q_limits)).handle,
                matrix[:rows],
                named if isinstance(named, Sequence) else bool(named),
                injections,
                told and _counting(told, rows),
                outages=None if outages is None else _outage_indexes(resolved, outages),
                outage_buses=_bus_rows(resolved, outage_buses, "outage_buses"),
                outage_branches=_branch_rows(resolved, outage_branches, "outage_branches"),
                l_index=l_index,
                margin=margin,
            )

    def powerflow(
        self,
        study: Source,
        vector: ArrayLike | None = None,
        *,
        q_limits: bool | None = None,
        load_mw: ArrayLike | None = None,
        load_mvar: ArrayLike | None = None,
        generation_mw: ArrayLike | None = None,
        out_of_service: Sequence[str] = (),
    ) -> Solution:
        """Solve one power flow, at the present settings or at a control vector.

        The last four arguments are a snapshot, which changes the grid for this call: loads by bus,
        generation by generator, and the names of devices, as in `["6-9", "generator:5"]`.
        """
        study, settings = _operating_point(study, vector)
        snapshot = _snapshot(study, load_mw, load_mvar, generation_mw, out_of_service)
        return self._solve(_variant(study, q_limits=_flag(q_limits)), settings, snapshot)

    def loadability(
        self,
        study: Source,
        vector: ArrayLike | None = None,
        *,
        bus: int | None = None,
        p_only: bool | None = None,
        q_limits: bool | None = None,
        load_scale: float | None = None,
    ) -> Loadability:
        """Raise the load until there is no solution, and return the margin and the PV curve.

        `bus` raises that bus's load alone, at its power factor; by default all loads and
        generation rise together. `p_only` leaves reactive load as it is. What is not given
        is as the study has it.
        """
        study, settings = _operating_point(study, vector)
        growth = _changed(study._definition.loadability, bus=bus, p_only=_flag(p_only))
        handle = _variant(
            study, loadability=growth, q_limits=_flag(q_limits), load_scale=load_scale
        ).handle
        request = TraceLoadabilityRequest()
        if settings is not None:
            write_columns(request, {"vector": settings})
        response = self._services.evaluators().call("TraceLoadability", handle, request)
        return decode(response.loadability, Loadability)

    def contingencies(
        self,
        study: Source,
        vector: ArrayLike | None = None,
        *,
        voltages: bool = False,
        diagnose: bool = False,
        load_mw: ArrayLike | None = None,
        load_mvar: ArrayLike | None = None,
        generation_mw: ArrayLike | None = None,
        out_of_service: Sequence[str] = (),
    ) -> Solution:
        """Solve a power flow and each outage of the study, or of every branch if it lists none.

        See the solution's `outages`. `voltages` adds `outage_vm_pu` and `outage_va_deg`.
        `diagnose` applies each outage that does not solve gradually, for its `solvable_share`.
        The last four arguments are a snapshot, as in `powerflow`.
        """
        study, settings = _operating_point(study, vector)
        variant = _variant(study, security=None if study._definition.security else Security("all"))
        snapshot = _snapshot(study, load_mw, load_mvar, generation_mw, out_of_service)
        if not voltages:
            return self._solve(variant, settings, snapshot, bool(diagnose))
        evaluators = self._services.evaluators()
        solution = evaluators.solve(variant.handle, settings, snapshot, outage_voltages=True)
        if not diagnose:
            return solution
        diagnosed = self._solve(variant, settings, snapshot, True)
        return dataclasses.replace(solution, outages=diagnosed.outages)

    def sensitivities(
        self,
        study: Source,
        vector: ArrayLike | None = None,
        buses: ArrayLike = (),
        outage: str | None = None,
        *,
        generator_buses: ArrayLike = (),
        branches: Sequence[str] = (),
        injection_buses: ArrayLike = (),
        q_limits: bool | None = None,
        load_mw: ArrayLike | None = None,
        load_mvar: ArrayLike | None = None,
        generation_mw: ArrayLike | None = None,
        out_of_service: Sequence[str] = (),
    ) -> Sensitivities:
        """How the losses, and chosen voltages, outputs and loadings, change with each control.

        Buses are given by number and branches by name. `injection_buses` adds the effect of 1 MVAr
        supplied at each. `outage` names one of the study's outages, or any single
        device. As in `contingencies`, Q limits after it follow the study's `security.q_limits`.
        The last four arguments are a snapshot, as in `powerflow`.
        """
        study = load_study(study)
        settings = None if vector is None else _numbers(study, vector, "vector", most_dimensions=1)
        lost = None if outage is None else _one_outage(study._resolved, outage, "outage")
        resolved, handle = _variant(study, security=lost and _security_with(study, lost))
        return self._services.evaluators().sensitivities(
            handle,
            settings,
            buses=_bus_rows(resolved, buses, "buses"),
            generator_buses=_bus_rows(resolved, generator_buses, "generator_buses"),
            branches=_branch_rows(resolved, branches, "branches"),
            injection_buses=_bus_rows(resolved, injection_buses, "injection_buses"),
            outage=None if lost is None else resolved.outage_numbers[lost.name],
            q_limits=_flag(q_limits),
            snapshot=_snapshot(study, load_mw, load_mvar, generation_mw, out_of_service),
        )

    def _base_case(self, study: Study, vector: Floats) -> Solution:
        return self._services.evaluators().solve(_variant(study).handle, vector, skip_outages=True)

    def _solve(
        self, variant: _Variant, vector: Floats | None, snapshot: Snapshot, diagnose: bool = False
    ) -> Solution:
        """Several evaluators share the outages."""
        evaluators, (resolved, handle) = self._services.evaluators(), variant
        if not resolved.outages:
            return evaluators.solve(handle, vector, snapshot)
        base_case = evaluators.solve(handle, vector, snapshot, skip_outages=True)
        if not base_case.converged:
            return base_case
        outages = np.arange(len(resolved.outages))
        sweep = evaluators.sweep(handle, vector, outages, None, diagnose, snapshot)
        resolved = ResolvedSnapshot(resolved, snapshot) if snapshot else resolved
        return with_outages(base_case, resolved, sweep)


def real_numbers(values: ArrayLike, field: str, least_dimensions: int = 0) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.array(values, np.float64, copy=None, ndmin=least_dimensions)
    except (TypeError, ValueError) as error:
        raise InputError(field, f"must be real numbers, in rows of equal length: {error}") from None


def _snapshot(
    study: Study,
    load_mw: ArrayLike | None,
    load_mvar: ArrayLike | None,
    generation_mw: ArrayLike | None,
    out_of_service: Sequence[str] | None,
) -> Snapshot:
    given = {"load_mw": load_mw, "load_mvar": load_mvar, "generation_mw": generation_mw}
    powers = {name: real_numbers(values, name) for name, values in _given(given).items()}
    names = () if out_of_service is None else tuple(_names(out_of_service, "out_of_service"))
    snapshot = Snapshot(**powers, out_of_service=names)
    snapshot.check(study._resolved)
    return snapshot


def _bus_rows(resolved: ResolvedStudy, numbers: ArrayLike, field: str) -> list[int]:
    given = real_numbers(numbers, field, 1)
    if given.ndim > 1 or not all(map(float.is_integer, given.tolist())):
        raise InputError(field, "must be a list of bus numbers")
    return [resolved.names.bus(int(number), field) for number in np.ravel(np.asarray(numbers))]


def _names(given: Sequence[str], field: str) -> list[str]:
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(field, 'must be given by name, such as "6-9"')
    return list(map(str, names))


def _branch_rows(resolved: ResolvedStudy, names: Sequence[str], field: str) -> list[int]:
    found = []
    for name in _names(names, field):
        if len(rows := resolved.names.branches(name, field)) > 1:
            example = resolved.names.branch_name(rows[0])
            raise InputError(field, f"{name!r} is {len(rows)} branches: name one, as {example!r}")
        found += rows
    return found


def _one_outage(resolved: ResolvedStudy, name: str, field: str) -> Outage:
    """One of the study's, or else of any single device."""
    if not isinstance(name, str):
        raise InputError(field, 'must be one name, such as "6-9" or "generator:5"')
    if (number := resolved.outage_numbers.get(name)) is not None:
        return resolved.outages[number]
    if (found := single_outages(name, resolved.trips)) is None:
        raise InputError(field, resolved.trips.why_unknown(name))
    if not found:
        raise InputError(field, f"{name!r} is already out of service or not energised")
    if len(found) > 1:
        raise InputError(field, f"{name!r} is {len(found)} outages: name one, as {found[0].name!r}")
    return found[0]


def _outage_indexes(resolved: ResolvedStudy, names: Sequence[str]) -> list[int]:
    chosen: dict[int, None] = {}
    for name in _names(names, "outages"):
        number = resolved.outage_numbers.get(_one_outage(resolved, name, "outages").name)
        if number is None:
            raise InputError("outages", f"{name!r} is not among the study's security.outages")
        if number in chosen:
            raise InputError("outages", f"{name!r} is named twice")
        chosen[number] = None
    return list(chosen)


def _security_with(study: Study, outage: Outage) -> Security | None:
    """The study's security with this outage added, or None if it has it already."""
    if outage.name in study._resolved.outage_numbers:
        return None
    # Every branch is added at once, so that a loop over them prepares only one study.
    rows, owners = outage.trip.branches, study._definition.grid.branches["transformer_id"]
    is_line = len(rows) == 1 and not (outage.trip.buses or owners[rows[0]])
    added = "all" if is_line else outage.name
    if (security := study.security) is None:
        return Security((added,))
    return dataclasses.replace(security, outages=(*security.outages, added))


def _counting(progress: Callable[[Progress], None], rows: int) -> Callable[[int], None]:
    """Parts end on several threads."""
    lock, done = threading.Lock(), 0

    def count(more: int) -> None:
        nonlocal done
        with lock:
            done += more
            progress(Progress(done / max(rows, 1), done))

    return count


def _flag(value: object) -> bool | None:
    return None if value is None else bool(value)


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _changed(growth: Growth, **changes: Any) -> Growth:
    return dataclasses.replace(growth, **_given(changes))


def _variant(study: Study, **changes: Any) -> _Variant:
    """The study with each change that is not None. It is kept, since encoding a grid is slow."""
    changes, variants = _given(changes), _variants.setdefault(study, {})
    key = tuple(changes.items())
    if (variant := variants.get(key)) is None:
        if len(variants) >= _MOST_VARIANTS:
            variants.clear()
        changed = study._with(**changes) if changes else study
        variant = variants[key] = _Variant(changed._resolved, StudyHandle(changed._message))
    return variant


def _operating_point(source: Source, vector: ArrayLike | None) -> tuple[Study, Floats | None]:
    if vector is None:
        return load_grid_study(source), None
    study = load_study(source)
    return study, _numbers(study, vector, "vector", most_dimensions=1)


def _numbers(study: Study, values: ArrayLike, field: str, most_dimensions: int) -> Floats:
    array = real_numbers(values, field)
    if not 1 <= array.ndim <= most_dimensions:
        shape = "(n, {})" if most_dimensions == 2 else "({},)"
        raise InputError(field, f"has shape {array.shape}, not {shape.format(len(study.controls))}")
    check_vectors(study.controls, array, field)
    return array
