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
from varflow_runtime.channels import DEADLINE_S, RECONNECTED, Connection, broke_off

_SERVICE = pb.DESCRIPTOR.services_by_name["OptimizerService"]
_PAUSE_S = 0.2


class Optimizer:
    """A watch that has begun tries for `reconnect_s` to outlast a lost connection."""

    def __init__(
        self, addresses: Sequence[Address], credentials: Credentials, reconnect_s: float
    ) -> None:
        self._connection = Connection(
            "optimizer", _SERVICE, OptimizerServiceStub, addresses, credentials
        )
        self._reconnect_s = reconnect_s

    def submit(self, request: pb.SubmitJobRequest) -> Job:
        # gRPC may repeat the call, which must not make a second job.
        request.request_id = request.request_id or uuid.uuid4().hex
        return decode(self._call("SubmitJob", request).job, Job)

    def get(self, job_id: str) -> Job:
        return decode(self._call("GetJob", pb.GetJobRequest(job_id=job_id)).job, Job)

    def watch(self, job_id: str) -> Iterator[Job]:
        begun, give_up = False, None
        while True:
            try:
                for job in self._watch_once(job_id):
                    begun, give_up = True, None
                    yield job
                return
            except ServiceError as error:
                if error.reason == RECONNECTED:
                    continue
                if not begun or not broke_off(error) or self._connection.closed:
                    raise
                if give_up is None:  # Most often the stream has only reached its deadline.
                    give_up = time.monotonic() + self._reconnect_s
                elif time.monotonic() < give_up:
                    time.sleep(_PAUSE_S)
                else:
                    raise

    def cancel(self, job_id: str) -> Job:
        return decode(self._call("CancelJob", pb.CancelJobRequest(job_id=job_id)).job, Job)

    def delete(self, job_id: str) -> None:
        self._call("DeleteJob", pb.DeleteJobRequest(job_id=job_id))

    def newest_first(self) -> Iterator[Job]:
        request = pb.ListJobsRequest()
        while True:
            page = self._call("ListJobs", request)
            yield from (decode(job, Job) for job in page.jobs)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def methods(self) -> tuple[MethodInfo, ...]:
        response = self._call("ListMethods", pb.ListMethodsRequest())
        return tuple(decode(method, MethodInfo) for method in response.methods)

    def close(self) -> None:
        self._connection.close()

    def _call(self, method: str, request: Any) -> Any:
        while True:
            try:
                with self._connection.calling() as stub:
                    return self._start(getattr(stub, method), request)
            except ServiceError as error:
                if error.reason != RECONNECTED:
                    raise

    def _watch_once(self, job_id: str) -> Iterator[Job]:
        with self._connection.calling() as stub:
            stream = self._start(stub.WatchJob, pb.WatchJobRequest(job_id=job_id))
            try:
                yield from (decode(response.job, Job) for response in stream)
            finally:
                stream.cancel()

    def _start(self, method: Any, request: Any) -> Any:
        return method(request, timeout=DEADLINE_S, metadata=self._connection.metadata)
