"""The evaluator's gRPC servicer."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import cast

import grpc
import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge

from powerflow_service.cache import StudyCache
from powerflow_service.evaluator import Evaluator
from powerflow_service.loadability import pv_curve
from powerflow_service.monitoring import OutageSelection
from powerflow_service.sensitivities import by_controls
from powerflow_service.solutions import solve
from powerflow_service.workers import working_for
from varflow_api.batch import BY_BRANCH
from varflow_api.cards import CardRequest
from varflow_api.codec import decode, decode_at, encode, read_matrix
from varflow_api.columns import read_columns
from varflow_api.sensitivities import MAX_SENSITIVITIES, MonitoredElements
from varflow_api.solution import SolutionColumns
from varflow_api.v1 import powerflow_pb2 as pb
from varflow_api.v1.powerflow_pb2_grpc import PowerFlowServiceServicer
from varflow_model.arrays import Floats, Ints
from varflow_model.controls import check_vectors
from varflow_model.errors import InputError, within
from varflow_model.row_injections import RowInjections
from varflow_model.snapshot import ResolvedSnapshot, Snapshot
from varflow_runtime import headers

MAX_ROWS = 1_000_000
"""In one call. The Python client splits larger batches."""
_CHUNK_BYTES = 3 << 20
_SUMMARY_BYTES = 160
_MOST_OUTAGE_VOLTAGES = 5_000_000
_OUTAGE_DETAILS = {
    "outage_buses": {"outage_vm_pu", "outage_drop_pu"},
    "outage_branches": {"outage_flow_mva"},
}
# Buses times power flows, for each thread. This bounds the memory that a chunk works in.
_CHUNK_WORK = 2_000_000


class PowerFlowServicer(PowerFlowServiceServicer):
    def __init__(self, cache: StudyCache, registry: CollectorRegistry) -> None:
        self._cache = cache
        self._solved = Counter("varflow_rows_solved", "Rows that converged.", registry=registry)
        self._failed = Counter("varflow_rows_failed", "Rows that did not.", registry=registry)
        held = Gauge("varflow_study_cache_bytes", "Size of the studies held.", registry=registry)
        held.set_function(lambda: cache.bytes)

    def PrepareStudy(
        self, request: pb.PrepareStudyRequest, context: grpc.ServicerContext
    ) -> pb.PrepareStudyResponse:
        study_id, evaluator = self._cache.prepare(request.study, "study")
        return pb.PrepareStudyResponse(
            study_id=study_id,
            control_names=evaluator.resolved.controls.names,
            control_ids=evaluator.resolved.controls.ids,
            present=evaluator.resolved.controls.present,
            warnings=evaluator.prepared.warnings,
            outage_names=[outage.name for outage in evaluator.resolved.outages],
        )

    def Evaluate(
        self, request: pb.EvaluateRequest, context: grpc.ServicerContext
    ) -> Iterator[pb.EvaluateResponse]:
        study_id, evaluator = self._find(request.reference)
        stated = evaluator.prepared_for(_q_limits(request))
        evaluator = stated.regulated().varied(
            _q_limits(request), request.skip_outages and not request.outages
        )
        if selection := _selection(request, evaluator):
            evaluator = evaluator.selecting(selection)
        evaluator = _with_cards(request, evaluator)
        vectors, injections = _rows(request, stated)
        if request.near:
            near = read_columns(request, ["near"])["near"]
            check_vectors(stated.resolved.controls, near, "near")
            evaluator = evaluator.starting_near(evaluator.widened(near))
        details = request.details and (list(request.detail_columns) or True)
        size = _chunk_rows(evaluator, request, selection)
        for first in range(0, len(vectors) or 1, size):
            part = slice(first, first + size)
            with _working(context):
                own, wanted = evaluator.widened(vectors[part]), (request.l_index, request.margin)
                batch = evaluator.evaluate(own, details, *wanted, injections[part])
            self._count(len(batch), np.count_nonzero(batch.converged))
            response = pb.EvaluateResponse(study_id=study_id, first_row=first)
            encode(batch, response.batch)
            yield response

    def Solve(self, request: pb.SolveRequest, context: grpc.ServicerContext) -> pb.SolveResponse:
        study_id, evaluator = self._find(request.reference)
        with _working(context):
            evaluator, vector = _at_snapshot(request, evaluator.prepared_for(_q_limits(request)))
            evaluator = evaluator.varied(_q_limits(request), request.skip_outages)
            outages = _outages(request, evaluator)
            voltages = len(outages) * len(evaluator.resolved.grid.buses)
            if request.outage_voltages and voltages > _MOST_OUTAGE_VOLTAGES:
                problem = f"would be {voltages:,} numbers; the limit is {_MOST_OUTAGE_VOLTAGES:,}"
                raise InputError("outage_voltages", problem)
            outages = outages[evaluator.can_happen(outages)]
            solution = solve(evaluator, vector, request.outage_voltages, outages)
        self._count(1, solution.converged)
        response = pb.SolveResponse(study_id=study_id, at_snapshot=request.HasField("snapshot"))
        if request.by_column:
            columns = SolutionColumns(solution.buses, solution.generators, solution.branches)
            encode(columns, response.columns)
            emptied = {name: table[:0] for name, table in vars(columns).items()}
            solution = dataclasses.replace(solution, **emptied)
        encode(solution, response.solution)
        return response

    def SweepOutages(
        self, request: pb.SweepOutagesRequest, context: grpc.ServicerContext
    ) -> pb.SweepOutagesResponse:
        study_id, evaluator = self._find(request.reference)
        if not len(outages := _outages(request, evaluator)):
            raise InputError("reference", "the study has no outages")
        allowances = read_columns(request, ["allowance_pu", "neighbour_allowance_pu"])
        for name, each in allowances.items():
            if len(each) not in (0, len(outages)) or not (each >= 0).all():
                raise InputError(name, "needs a number of 0 or more for each outage, or none")
        with _working(context):
            evaluator, vector = _at_snapshot(request, evaluator)
            evaluator = _with_cards(request, evaluator)
            possible = evaluator.can_happen(outages)
            rows = [each[possible] for each in allowances.values() if len(each)]
            allowed = np.array(rows) if request.allowance_pu else None
            sweep = evaluator.sweep(vector, outages[possible], allowed, request.diagnose)
        response = pb.SweepOutagesResponse(
            study_id=study_id, at_snapshot=request.HasField("snapshot")
        )
        encode(sweep, response.sweep)
        return response

    def TraceLoadability(
        self, request: pb.TraceLoadabilityRequest, context: grpc.ServicerContext
    ) -> pb.TraceLoadabilityResponse:
        study_id, evaluator = self._find(request.reference)
        response = pb.TraceLoadabilityResponse(study_id=study_id)
        with _working(context):
            acting = evaluator.regulated()
            (vector,), _ = acting.at_rest(acting.widened(_vector(request, evaluator))[np.newaxis])
            encode(pv_curve(acting.prepared, vector), response.loadability)
        return response

    def ComputeSensitivities(
        self, request: pb.ComputeSensitivitiesRequest, context: grpc.ServicerContext
    ) -> pb.ComputeSensitivitiesResponse:
        study_id, evaluator = self._find(request.reference)
        outage, count = (
            request.outage if request.HasField("outage") else None,
            evaluator.outage_count,
        )
        if outage is not None and outage >= count:
            raise InputError("outage", f"{outage} is not an index of the study's {count:,} outages")
        wanted = _monitored(request, evaluator)
        with _working(context):
            changed, vector = _at_snapshot(request, evaluator.prepared_for(_q_limits(request)))
            found = changed.varied(_q_limits(request)).sensitivities(vector, outage, wanted)
        if isinstance(changed.resolved, ResolvedSnapshot):
            found = by_controls(found, changed.resolved.columns, evaluator.resolved.controls)
        elif (count := len(changed.resolved.controls)) > len(evaluator.resolved.controls):
            found = by_controls(found, np.arange(count), evaluator.resolved.controls)
        self._count(1, found.converged)
        response = pb.ComputeSensitivitiesResponse(
            study_id=study_id, at_snapshot=request.HasField("snapshot")
        )
        encode(found, response.sensitivities)
        return response

    def _find(self, reference: pb.StudyReference) -> tuple[str, Evaluator]:
        if reference.HasField("study"):
            return self._cache.prepare(reference.study, "reference.study")
        if not reference.study_id:
            raise InputError("reference", "needs a study or a study_id")
        return reference.study_id, self._cache.get(reference.study_id)

    def _count(self, rows: int, converged: int | np.integer) -> None:
        self._solved.inc(int(converged))
        self._failed.inc(rows - int(converged))


def _working(context: grpc.ServicerContext) -> AbstractContextManager[None]:
    return working_for(context.add_callback, headers.HURRIED in dict(context.invocation_metadata()))


def _rows(request: pb.EvaluateRequest, evaluator: Evaluator) -> tuple[Floats, RowInjections]:
    injections, controls = (
        decode_at("injections", request.injections, RowInjections),
        evaluator.resolved.controls,
    )
    for place, rows in ("vectors.rows", request.vectors.rows), ("injections", len(injections)):
        if rows > MAX_ROWS:
            raise InputError(place, f"is {rows:,}; one call takes at most {MAX_ROWS:,}")
    vectors = read_matrix(request.vectors, "vectors")
    if injections and not request.HasField("vectors"):
        vectors = controls.present[None]
    check_vectors(controls, vectors, "vectors")
    if injections and len(vectors) == 1:
        vectors = np.broadcast_to(vectors, (len(injections), len(controls)))
    with within("injections"):
        injections.check(evaluator.resolved.grid, len(vectors))
    return vectors, injections


def _with_cards(
    request: pb.EvaluateRequest | pb.SweepOutagesRequest, evaluator: Evaluator
) -> Evaluator:
    if not request.HasField("cards"):
        return evaluator
    if not evaluator.resolved.corrective:
        raise InputError("cards", "needs a study that allows corrective moves")
    return evaluator.with_cards(decode_at("cards", request.cards, CardRequest))


def _q_limits(
    request: pb.EvaluateRequest | pb.SolveRequest | pb.ComputeSensitivitiesRequest,
) -> bool | None:
    return request.q_limits if request.HasField("q_limits") else None


def _indexes(values: Ints, path: str, evaluator: Evaluator) -> Ints:
    """The last word of the field's name says of what: buses, branches or sums."""
    resolved, table = evaluator.resolved, path.replace(".", "_").rpartition("_")[2]
    count = len(resolved.sums if table == "sums" else getattr(resolved.grid, table))
    if len(values) and values.max() >= count:
        raise InputError(path, f"{values.max()} is not an index of the grid's {count:,} {table}")
    return values.astype(np.int64)


def _monitored(request: pb.ComputeSensitivitiesRequest, evaluator: Evaluator) -> MonitoredElements:
    given = vars(decode_at("elements", request.elements, MonitoredElements)).items()
    wanted = MonitoredElements(
        **{name: _indexes(values, f"elements.{name}", evaluator) for name, values in given}
    )
    columns = len(evaluator.resolved.controls) + len(wanted.injection_buses)
    if (numbers := wanted.rows * max(1, columns)) > MAX_SENSITIVITIES:
        problem = f"would give {numbers:,} numbers; the limit is {MAX_SENSITIVITIES:,} in one call"
        raise InputError("elements", problem)
    return wanted


def _selection(request: pb.EvaluateRequest, evaluator: Evaluator) -> OutageSelection | None:
    if not (request.outages or request.outage_buses or request.outage_branches):
        return None
    outages, elements = _outages(request, evaluator), []
    for path, values in read_columns(request, list(_OUTAGE_DETAILS)).items():
        named = not request.detail_columns or _OUTAGE_DETAILS[path] & {*request.detail_columns}
        indexes = _indexes(values, path, evaluator)
        elements.append(indexes if request.details and named else indexes[:0])
        if (numbers := len(outages) * sum(map(len, elements))) > _MOST_OUTAGE_VOLTAGES:
            problem = f"would be {numbers:,} numbers a row; the limit is {_MOST_OUTAGE_VOLTAGES:,}"
            raise InputError(path, problem)
    return OutageSelection(outages, *elements)


def _outages(
    request: pb.EvaluateRequest | pb.SolveRequest | pb.SweepOutagesRequest, evaluator: Evaluator
) -> Ints:
    chosen, count = read_columns(request, ["outages"])["outages"], evaluator.outage_count
    if len(chosen) and (chosen.max() >= count or len(np.unique(chosen)) < len(chosen)):
        raise InputError("outages", f"must be different indexes of the study's {count:,} outages")
    return chosen.astype(np.int64) if len(chosen) else np.arange(count)


def _vector(
    request: pb.SolveRequest
    | pb.SweepOutagesRequest
    | pb.TraceLoadabilityRequest
    | pb.ComputeSensitivitiesRequest,
    evaluator: Evaluator,
) -> Floats:
    controls = evaluator.resolved.controls
    if not request.vector:
        return controls.present
    vector = read_columns(request, ["vector"])["vector"]
    check_vectors(controls, vector, "vector")
    return vector


def _at_snapshot(
    request: pb.SolveRequest | pb.SweepOutagesRequest | pb.ComputeSensitivitiesRequest,
    evaluator: Evaluator,
) -> tuple[Evaluator, Floats]:
    """The evaluator of the request's snapshot, if it has one, and the control vector there."""
    vector = _vector(request, evaluator)
    vector = (evaluator := evaluator.regulated()).widened(vector)
    if not request.HasField("snapshot"):
        return evaluator, vector
    with within("snapshot"):
        evaluator = evaluator.at(decode(request.snapshot, Snapshot))
    resolved = cast(ResolvedSnapshot, evaluator.resolved)
    return evaluator, resolved.own_vector(vector) if request.vector else resolved.controls.present


def _chunk_rows(
    evaluator: Evaluator, request: pb.EvaluateRequest, selection: OutageSelection | None
) -> int:
    grid, outages = evaluator.resolved.grid, evaluator.outage_count
    resolved = evaluator.resolved
    widths = {"outage_violation_pu": outages, "reactive_sums_mvar": len(resolved.sums)}
    widths["outage_neighbour_pu"] = outages if resolved.scope.is_stated else 0
    numbers = 5 * len(grid.buses) + 2 * len(grid.generators) + 5 * len(grid.branches)
    numbers += sum(widths.values())
    if request.detail_columns:
        widths |= dict.fromkeys((*BY_BRANCH, "loading_mva"), len(grid.branches))
        widths |= dict.fromkeys(("generator_p_mw", "generator_q_mvar"), len(grid.generators))
        widths |= {name: 0 for names in _OUTAGE_DETAILS.values() for name in names}
        numbers = sum(widths.get(name, len(grid.buses)) for name in set(request.detail_columns))
    if selection:
        each_bus = 2 if resolved.limits_drops else 1
        numbers += outages * (each_bus * len(selection.buses) + len(selection.branches))
    by_size = _CHUNK_BYTES // (_SUMMARY_BYTES + 8 * numbers * request.details)
    work = len(grid.buses) * evaluator.power_flows_a_row(request.margin)
    # The fewest rows that fill every lane of every thread.
    full = math.ceil(evaluator.workers.rows_at_once / max(1, outages))
    rows = min(by_size, max(full, _CHUNK_WORK * evaluator.workers.threads // work))
    return rows - rows % full if rows > full else max(rows, 1)
