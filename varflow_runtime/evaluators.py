"""Calling the power-flow service, for the client and for the optimizer alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from varflow_api.arrays import Floats, write_columns
from varflow_api.batch import Batch, join
from varflow_api.codec import decode, write_matrix
from varflow_api.errors import ServiceError
from varflow_api.solution import Solution
from varflow_api.status import STUDY_NOT_CACHED
from varflow_api.v1 import powerflow_pb2, powerflow_pb2_grpc, study_pb2
from varflow_runtime.addresses import Address
from varflow_runtime.channels import Connection

T = TypeVar("T")

_REQUEST_BYTES = 3 << 20
_DEADLINE_S = 600.0


@dataclass
class StudyHandle:
    """A study, and the id by which evaluators know it once one of them has said."""

    message: study_pb2.Study
    study_id: str = ""


class Evaluators:
    def __init__(self, addresses: Sequence[Address]) -> None:
        self._connection = Connection("power-flow service", addresses)
        self._stub = powerflow_pb2_grpc.PowerFlowServiceStub(self._connection.channel)

    def evaluate(
        self, study: StudyHandle, vectors: Floats, details: bool = False, **fields: Any
    ) -> Batch:
        """Solve each row. `fields` are further fields of `EvaluateRequest`."""
        fields["details"] = details
        rows = max(1, _REQUEST_BYTES // (8 * max(1, vectors.shape[1])))
        chunks = (vectors[first : first + rows] for first in range(0, len(vectors) or 1, rows))
        return join([part for chunk in chunks for part in self._evaluate(study, chunk, fields)])

    def solve(self, study: StudyHandle, vector: Floats | None = None) -> Solution:
        request = powerflow_pb2.SolveRequest()
        if vector is not None:
            write_columns(request, {"vector": vector})
        return decode(self.call("Solve", study, request).solution, Solution)

    def call(self, method_name: str, study: StudyHandle, request: Any) -> Any:
        """Make a unary call whose request has a `reference` and whose response a `study_id`."""

        def call() -> Any:
            response = getattr(self._stub, method_name)(request, timeout=_DEADLINE_S)
            study.study_id = response.study_id
            return response

        return self._call(study, request.reference, call)

    def close(self) -> None:
        self._connection.close()

    def _evaluate(self, study: StudyHandle, vectors: Floats, fields: dict[str, Any]) -> list[Batch]:
        request = powerflow_pb2.EvaluateRequest(**fields)
        write_matrix(request.vectors, vectors)

        def call() -> list[Batch]:
            parts = []
            for response in self._stub.Evaluate(request, timeout=_DEADLINE_S):
                study.study_id = response.study_id
                parts.append(decode(response.batch, Batch))
            return parts

        return self._call(study, request.reference, call)

    def _call(
        self, study: StudyHandle, reference: powerflow_pb2.StudyReference, call: Callable[[], T]
    ) -> T:
        """Name the study by its id, and send it whole if the evaluator does not have it."""
        if study.study_id:
            reference.study_id = study.study_id
            try:
                with self._connection.errors():
                    return call()
            except ServiceError as error:
                if error.reason != STUDY_NOT_CACHED:
                    raise
        reference.study.CopyFrom(study.message)
        with self._connection.errors():
            return call()
