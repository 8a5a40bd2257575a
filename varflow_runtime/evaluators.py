"""Calling the power-flow service, for the client and for the optimizer alike."""

import copy
import dataclasses
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import grpc
import numpy as np

from varflow_api.batch import Batch, join
from varflow_api.cards import CardRequest
from varflow_api.codec import decode, encode, write_matrix
from varflow_api.columns import write_columns
from varflow_api.errors import ServiceError
from varflow_api.sensitivities import MonitoredElements, Sensitivities, join_sensitivities
from varflow_api.solution import Solution, SolutionColumns
from varflow_api.status import NO_EVALUATOR, STUDY_NOT_CACHED
from varflow_api.sweep import Sweep, join_sweeps
from varflow_api.v1 import powerflow_pb2
from varflow_api.v1.powerflow_pb2_grpc import PowerFlowServiceStub
from varflow_model.arrays import Floats, Ints
from varflow_model.errors import InputError
from varflow_model.row_injections import RowInjections
from varflow_model.snapshot import Snapshot
from varflow_runtime import headers
from varflow_runtime.addresses import Address
from varflow_runtime.authentication import Credentials
from varflow_runtime.channels import DEADLINE_S, RECONNECTED, Connection, broke_off
from varflow_runtime.interruption import Interrupted, OpenCalls
from varflow_runtime.splitting import (
    ReplicaCount,
    learn_row_s,
    split_elements,
    split_outages,
    split_rows,
    split_subset_rows,
)
from varflow_runtime.study_handle import BUS_S, StudyHandle

T = TypeVar("T")
Indexes = Ints | Sequence[int]

_log = logging.getLogger(__name__)
_SERVICE = powerflow_pb2.DESCRIPTOR.services_by_name["PowerFlowService"]
_PAUSE_S = 0.2
# gRPC can take this long to notice that a restarted evaluator is back.
_RECONNECT_S = 1.5
_MOST_OPEN_CALLS = 256
_LARGEST_INDEX = 2**32 - 1
# An evaluator solves one part while the next arrives and the last returns.
_OPEN_CALLS_AN_EVALUATOR = 3


class EvaluatorAccess(NamedTuple):
    """The arguments with which another process can make the same `Evaluators`."""

    addresses: Sequence[Address]
    credentials: Credentials | None
    wait_s: float


class Evaluators:
    """When no evaluator answers, a call waits `wait_s` for one before it fails."""

    def __init__(
        self,
        addresses: Sequence[Address],
        credentials: Credentials | None = None,
        wait_s: float = 0.0,
    ) -> None:
        self._wait_s = wait_s
        self.connect(addresses, credentials)
        self._pool = ThreadPoolExecutor(_MOST_OPEN_CALLS, "part")
        self._job_id = ""
        self._cancelled = threading.Event()
        self.calls = OpenCalls()
        self.waiting: set[int] = set()
        """The threads whose calls are waiting for an evaluator."""

    def connect(self, addresses: Sequence[Address], credentials: Credentials | None) -> None:
        """Use these evaluators from now on. Nothing connects until the first call."""
        self.access = EvaluatorAccess(addresses, credentials, self._wait_s)
        self._connection = Connection(
            "power-flow service",
            _SERVICE,
            PowerFlowServiceStub,
            addresses,
            credentials,
            balanced=True,
        )
        self._metadata = self._connection.metadata
        self._replicas = ReplicaCount(len(addresses))

    @property
    def count(self) -> int:
        """How many evaluators have answered lately."""
        return self._replicas.count

    def for_job(self, job_id: str, cancelled: threading.Event, hurried: bool = False) -> Self:
        """The same evaluators, told whose calls these are. Cancelling ends a wait for them."""
        view = copy.copy(self)
        view._job_id, view._cancelled, view.calls = job_id, cancelled, OpenCalls()
        view._metadata = (
            *self._metadata,
            (headers.JOB_ID, job_id),
            *([(headers.HURRIED, "1")] if hurried else []),
        )
        return view

    def evaluate(
        self,
        study: StudyHandle,
        vectors: Floats,
        details: bool | Sequence[str] = False,
        injections: RowInjections | None = None,
        solved: Callable[[int], object] | None = None,
        *,
        outages: Indexes | None = None,
        outage_buses: Indexes = (),
        outage_branches: Indexes = (),
        cards: CardRequest | None = None,
        **fields: Any,
    ) -> Batch:
        """Solve each row. With `injections`, one vector may stand for all.

        `details` may name the only ones wanted. `solved` is told the rows of each part as it ends.
        `outages` are the only ones to solve, even if the study skips its outages, and may be none.
        `outage_buses` and `outage_branches` are the elements to detail after each outage.
        `fields` are further fields of `EvaluateRequest`.
        """
        given = {
            "outages": outages,
            "outage_buses": outage_buses,
            "outage_branches": outage_branches,
        }
        chosen = {name: _indexes(each, name) for name, each in given.items() if each is not None}
        subset = None if outages is None else len(chosen["outages"])
        chosen = {name: each for name, each in chosen.items() if len(each)}
        fields["details"] = bool(details)
        fields["skip_outages"] = study.skip_outages if subset is None else not subset
        fields["detail_columns"] = details if isinstance(details, Sequence) else ()
        injections = injections or RowInjections()
        rows = len(injections) or len(vectors)
        numbers = vectors.size + sum(values.size for values in injections.given.values())

        def solve(part: slice) -> list[Batch]:
            request = powerflow_pb2.EvaluateRequest(**fields)
            write_matrix(request.vectors, vectors[part] if len(vectors) == rows else vectors)
            if injections:
                encode(injections[part], request.injections)
            if cards:
                encode(cards, request.cards)
            if chosen:
                write_columns(request, chosen)
            chunks = self._evaluate(study, request, part.stop - part.start, subset)
            if solved:
                solved(part.stop - part.start)
            return chunks

        columns = numbers // max(rows, 1)
        if subset is None:
            parts = split_rows(rows, columns, study.row_s, self.count)
        else:
            parts = split_subset_rows(rows, columns, subset, study.flow_s, self.count)
        return join(
            [
                chunk
                for chunks in self.together([partial(solve, p) for p in parts])
                for chunk in chunks
            ]
        )

    def solve(
        self,
        study: StudyHandle,
        vector: Floats | None = None,
        snapshot: Snapshot | None = None,
        **fields: Any,
    ) -> Solution:
        """`fields` are further fields of `SolveRequest`."""
        fields.setdefault("skip_outages", study.skip_outages)
        request = powerflow_pb2.SolveRequest(by_column=True, **fields)
        if vector is not None:
            write_columns(request, {"vector": vector})
        response = self._call_at("Solve", study, snapshot, request)
        solution = decode(response.solution, Solution)
        if not response.HasField("columns"):  # An earlier evaluator.
            return solution
        return dataclasses.replace(solution, **vars(decode(response.columns, SolutionColumns)))

    def sweep(
        self,
        study: StudyHandle,
        vector: Floats | None,
        outages: Ints,
        allowance_pu: Floats | None = None,
        diagnose: bool = False,
        snapshot: Snapshot | None = None,
        cards: CardRequest | None = None,
    ) -> Sweep:
        """Share ascending outages among the evaluators. Allowances ask for an envelope.

        A second row of allowances is for the limits outside the study's scope.
        """

        def solve(part: slice) -> Sweep:
            request = powerflow_pb2.SweepOutagesRequest(diagnose=diagnose)
            if cards:
                encode(cards, request.cards)
            rows = () if allowance_pu is None else np.atleast_2d(allowance_pu)[:, part]
            allowed = zip(("allowance_pu", "neighbour_allowance_pu"), rows, strict=False)
            write_columns(request, {"outages": outages[part], **dict(allowed)})
            if vector is not None:
                write_columns(request, {"vector": vector})
            return decode(self._call_at("SweepOutages", study, snapshot, request).sweep, Sweep)

        parts = split_outages(len(outages), BUS_S * len(study.message.grid.buses), self.count)
        return join_sweeps(self.together([partial(solve, part) for part in parts]))

    def sensitivities(
        self,
        study: StudyHandle,
        vector: Floats | None = None,
        *,
        buses: Indexes = (),
        generator_buses: Indexes = (),
        branches: Indexes = (),
        injection_buses: Indexes = (),
        reactive_sums: Indexes = (),
        outage: int | None = None,
        q_limits: bool | None = None,
        snapshot: Snapshot | None = None,
    ) -> Sensitivities:
        """Derivatives by the controls, in the base case or after one of the study's outages.

        Elements are indexes in the grid's tables.
        """
        wanted = MonitoredElements(
            _indexes(buses, "buses"),
            _indexes(generator_buses, "generator_buses"),
            _indexes(branches, "branches"),
            _indexes(injection_buses, "injection_buses"),
            _indexes(reactive_sums, "reactive_sums"),
        )
        index = None if outage is None else int(_indexes([outage], "outage")[0])

        def solve(part: MonitoredElements) -> Sensitivities:
            request = powerflow_pb2.ComputeSensitivitiesRequest(outage=index, q_limits=q_limits)
            if vector is not None:
                write_columns(request, {"vector": vector})
            encode(part, request.elements)
            response = self._call_at("ComputeSensitivities", study, snapshot, request)
            return decode(response.sensitivities, Sensitivities)

        parts = split_elements(wanted, len(study.message.controls))
        return join_sensitivities(self.together([partial(solve, part) for part in parts]))

    def call(self, method_name: str, study: StudyHandle, request: Any) -> Any:
        """Make a unary call whose request has a `reference` and whose response a `study_id`."""

        def attempt(stub: Any) -> Any:
            method = getattr(stub, method_name)
            options = {"timeout": DEADLINE_S, "metadata": self._metadata}
            if self.calls.interruptible:
                with self.calls.holding(call := method.future(request, **options)):
                    response = call.result()
            else:  # Which is quicker.
                response, call = method.with_call(request, **options)
            self._read_signature(call)
            study.study_id = response.study_id
            return response

        return self._persist(study, request.reference, attempt)

    def together(self, calls: Sequence[Callable[[], T]]) -> list[T]:
        """The results of `calls`, made as many at once as keeps every evaluator busy."""
        if len(calls) == 1:
            return [calls[0]()]
        futures: list[Future[T]] = []
        running: set[Future[T]] = set()
        try:
            for call in calls:
                while len(running) >= _OPEN_CALLS_AN_EVALUATOR * self.count:
                    ended, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in ended:
                        future.result()  # After a failure, send no more.
                futures.append(self._pool.submit(call))
                running.add(futures[-1])
            return [future.result() for future in futures]
        except Interrupted:
            wait(running)  # They are being cancelled too.
            raise

    def close(self) -> None:
        self._connection.close()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _call_at(
        self, method_name: str, study: StudyHandle, snapshot: Snapshot | None, request: Any
    ) -> Any:
        if snapshot:
            encode(snapshot, request.snapshot)
        response = self.call(method_name, study, request)
        if snapshot and not response.at_snapshot:
            problem = "the evaluator is of an earlier release, which takes no snapshot: upgrade it"
            raise ServiceError(problem, "UNIMPLEMENTED")
        return response

    def _evaluate(
        self,
        study: StudyHandle,
        request: powerflow_pb2.EvaluateRequest,
        rows: int,
        subset: int | None,
    ) -> list[Batch]:
        def attempt(stub: Any) -> list[Batch]:
            chunks = []
            call = stub.Evaluate(request, timeout=DEADLINE_S, metadata=self._metadata)
            with self.calls.holding(call):
                for response in call:
                    study.study_id = response.study_id
                    chunks.append(decode(response.batch, Batch))
                cpu_s = self._read_signature(call)
            if cpu_s and rows and request.reference.study_id:  # None went on preparing.
                if subset is None:
                    study.row_s = learn_row_s(study.row_s, rows, cpu_s)
                else:
                    study.flow_s = learn_row_s(study.flow_s, rows * (1 + subset), cpu_s)
            return chunks

        return self._persist(study, request.reference, attempt)

    def _persist(
        self,
        study: StudyHandle,
        reference: powerflow_pb2.StudyReference,
        attempt: Callable[[Any], T],
    ) -> T:
        """Retry, since gRPC itself retries only unary calls, and only briefly."""
        give_up, thread = None, threading.get_ident()
        try:
            while True:
                self.calls.check()
                try:
                    return self._with_study(study, reference, attempt)
                except ServiceError as error:
                    if not broke_off(error) or self._connection.closed:
                        raise
                    if error.reason == RECONNECTED:
                        continue
                    if give_up is None:
                        if not self._wait_s and not self._replicas.answers:
                            raise  # Nobody has ever answered there.
                        give_up = time.monotonic() + (self._wait_s or _RECONNECT_S)
                        continue  # Most often another evaluator is ready.
                    if self._wait_s and thread not in self.waiting:
                        self.waiting.add(thread)
                        about = {"job_id": self._job_id, "error": str(error)}
                        _log.warning("waiting for an evaluator", extra=about)
                    if time.monotonic() >= give_up or self._cancelled.wait(_PAUSE_S):
                        if not self._wait_s:
                            raise
                        problem = f"no evaluator answered within {self._wait_s:g} s: {error}"
                        raise ServiceError(problem, reason=NO_EVALUATOR) from None
        finally:
            self.waiting.discard(thread)

    def _with_study(
        self,
        study: StudyHandle,
        reference: powerflow_pb2.StudyReference,
        attempt: Callable[[Any], T],
    ) -> T:
        """Name the study by its id, and send it whole if an evaluator does not have it."""
        if study.study_id and study.resends <= 0:
            reference.study_id = study.study_id
            try:
                return self._translated(attempt)
            except ServiceError as error:
                if error.reason != STUDY_NOT_CACHED:
                    raise
            # The next call goes to the next evaluator, so it takes a whole round to reach this one.
            study.resends = self.count
        study.resends -= 1
        reference.study.CopyFrom(study.message)
        return self._translated(attempt)

    def _translated(self, attempt: Callable[[Any], T]) -> T:
        with self._connection.calling() as stub:
            try:
                return attempt(stub)
            except grpc.RpcError as error:
                self._read_signature(error)
                raise

    def _read_signature(self, call: Any) -> float:
        """Note who answered a call, and return the CPU time that it says it took."""
        for key, value in call.trailing_metadata() or ():
            if key == headers.SERVED_BY:
                name, cpu_s, *_ = value.split()
                self._replicas.heard_from(name)
                return float(cpu_s)
        return 0.0


def _indexes(values: Indexes, field: str) -> Ints:
    """Refuse what the wire would round or wrap. The evaluator checks the rest."""
    array = np.asarray(values)
    if array.ndim != 1 or (len(array) and array.dtype.kind not in "iu"):
        raise InputError(field, "must be given as whole numbers, in one dimension")
    if len(array) and (array.min() < 0 or array.max() > _LARGEST_INDEX):
        raise InputError(
            field, f"{array.min() if array.min() < 0 else array.max()} is not an index"
        )
    return array.astype(np.int64)
