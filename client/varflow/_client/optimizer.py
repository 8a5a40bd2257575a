"""Calling the optimizer service."""

from collections.abc import Iterator, Sequence

from varflow_api.codec import decode
from varflow_api.job import Job
from varflow_api.method import Method
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_api.v1.optimizer_pb2_grpc import OptimizerServiceStub
from varflow_runtime.addresses import Address
from varflow_runtime.channels import Connection

_DEADLINE_S = 60.0


class Optimizer:
    def __init__(self, addresses: Sequence[Address]) -> None:
        self._connection = Connection("optimizer", addresses)
        self._stub = OptimizerServiceStub(self._connection.channel)

    def submit(self, request: pb.SubmitJobRequest) -> Job:
        with self._connection.errors():
            return decode(self._stub.SubmitJob(request, timeout=_DEADLINE_S).job, Job)

    def get(self, job_id: str) -> Job:
        request = pb.GetJobRequest(job_id=job_id)
        with self._connection.errors():
            return decode(self._stub.GetJob(request, timeout=_DEADLINE_S).job, Job)

    def watch(self, job_id: str) -> Iterator[Job]:
        with self._connection.errors():
            stream = self._stub.WatchJob(pb.WatchJobRequest(job_id=job_id))
            try:
                for response in stream:
                    yield decode(response.job, Job)
            finally:
                stream.cancel()

    def cancel(self, job_id: str) -> Job:
        request = pb.CancelJobRequest(job_id=job_id)
        with self._connection.errors():
            return decode(self._stub.CancelJob(request, timeout=_DEADLINE_S).job, Job)

    def newest_first(self) -> Iterator[Job]:
        request = pb.ListJobsRequest()
        while True:
            with self._connection.errors():
                page = self._stub.ListJobs(request, timeout=_DEADLINE_S)
            yield from (decode(job, Job) for job in page.jobs)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def methods(self) -> tuple[Method, ...]:
        with self._connection.errors():
            response = self._stub.ListMethods(pb.ListMethodsRequest(), timeout=_DEADLINE_S)
        return tuple(decode(method, Method) for method in response.methods)

    def close(self) -> None:
        self._connection.close()
