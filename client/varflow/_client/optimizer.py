"""Calling the optimizer service."""

import time
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

from varflow_api.codec import decode
from varflow_api.errors import ServiceError
from varflow_api.job import Job
from varflow_api.method import MethodInfo
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_api.v1.optimizer_pb2_grpc import OptimizerServiceStub
from varflow_runtime.addresses import Address
from varflow_runtime.authentication import Credentials
from varflow_runtime.channels import Connection, broke_off

_SERVICE = pb.DESCRIPTOR.services_by_name["OptimizerService"]
_DEADLINE_S = 60.0
_PAUSE_S = 0.2


class Optimizer:
    """A watch that has begun tries for `reconnect_s` to outlast a lost connection."""

    def __init__(
        self, addresses: Sequence[Address], credentials: Credentials, reconnect_s: float
    ) -> None:
        self._connection = Connection("optimizer", _SERVICE, addresses, credentials)
        self._stub = OptimizerServiceStub(self._connection.channel)
        self._reconnect_s = reconnect_s

    def submit(self, request: pb.SubmitJobRequest) -> Job:
        # gRPC may repeat the call, which must not make a second job.
        request.request_id = request.request_id or uuid.uuid4().hex
        return decode(self._call(self._stub.SubmitJob, request).job, Job)

    def get(self, job_id: str) -> Job:
        return decode(self._call(self._stub.GetJob, pb.GetJobRequest(job_id=job_id)).job, Job)

    def watch(self, job_id: str) -> Iterator[Job]:
        begun, give_up = False, None
        while True:
            try:
                for job in self._watch_once(job_id):
                    begun, give_up = True, None
                    yield job
                return
            except ServiceError as error:
                if not begun or not broke_off(error) or self._connection.closed:
                    raise
                if give_up is None:  # Most often the stream has only reached its deadline.
                    give_up = time.monotonic() + self._reconnect_s
                elif time.monotonic() < give_up:
                    time.sleep(_PAUSE_S)
                else:
                    raise

    def cancel(self, job_id: str) -> Job:
        return decode(self._call(self._stub.CancelJob, pb.CancelJobRequest(job_id=job_id)).job, Job)

    def delete(self, job_id: str) -> None:
        self._call(self._stub.DeleteJob, pb.DeleteJobRequest(job_id=job_id))

    def newest_first(self) -> Iterator[Job]:
        request = pb.ListJobsRequest()
        while True:
            page = self._call(self._stub.ListJobs, request)
            yield from (decode(job, Job) for job in page.jobs)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def methods(self) -> tuple[MethodInfo, ...]:
        response = self._call(self._stub.ListMethods, pb.ListMethodsRequest())
        return tuple(decode(method, MethodInfo) for method in response.methods)

    def close(self) -> None:
        self._connection.close()

    def _call(self, method: Any, request: Any) -> Any:
        with self._connection.errors():
            return method(request, timeout=_DEADLINE_S, metadata=self._connection.metadata)

    def _watch_once(self, job_id: str) -> Iterator[Job]:
        stream = self._call(self._stub.WatchJob, pb.WatchJobRequest(job_id=job_id))
        try:
            with self._connection.errors():
                yield from (decode(response.job, Job) for response in stream)
        finally:
            stream.cancel()
