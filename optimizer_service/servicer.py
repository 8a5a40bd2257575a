"""The optimizer's gRPC servicer."""

import re
from collections.abc import Iterator

import grpc

from optimizer_service.jobs.manager import Jobs
from optimizer_service.options import describe_methods
from varflow_api.codec import encode
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_api.v1.optimizer_pb2_grpc import OptimizerServiceServicer
from varflow_model.errors import InputError

_DEFAULT_PAGE, _LARGEST_PAGE = 50, 500
_NEWEST = 2**63 - 1


class OptimizerServicer(OptimizerServiceServicer):
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs

    def SubmitJob(
        self, request: pb.SubmitJobRequest, context: grpc.ServicerContext
    ) -> pb.SubmitJobResponse:
        return pb.SubmitJobResponse(job=self._jobs.submit(request))

    def GetJob(self, request: pb.GetJobRequest, context: grpc.ServicerContext) -> pb.GetJobResponse:
        return pb.GetJobResponse(job=self._jobs.find(request.job_id))

    def WatchJob(
        self, request: pb.WatchJobRequest, context: grpc.ServicerContext
    ) -> Iterator[pb.WatchJobResponse]:
        sent = None
        for job in self._jobs.follow(request.job_id):
            if not context.is_active():
                return
            if job != sent:
                yield pb.WatchJobResponse(job=(sent := job))

    def CancelJob(
        self, request: pb.CancelJobRequest, context: grpc.ServicerContext
    ) -> pb.CancelJobResponse:
        return pb.CancelJobResponse(job=self._jobs.cancel(request.job_id))

    def DeleteJob(
        self, request: pb.DeleteJobRequest, context: grpc.ServicerContext
    ) -> pb.DeleteJobResponse:
        self._jobs.delete(request.job_id)
        return pb.DeleteJobResponse()

    def ListJobs(
        self, request: pb.ListJobsRequest, context: grpc.ServicerContext
    ) -> pb.ListJobsResponse:
        if not re.fullmatch("[0-9]{0,18}", request.page_token):
            raise InputError("page_token", "is not a token that this optimizer gave")
        size = min(request.page_size or _DEFAULT_PAGE, _LARGEST_PAGE)
        page = self._jobs.page(int(request.page_token or _NEWEST), size + 1)
        return pb.ListJobsResponse(
            jobs=[job for _, job in page[:size]],
            next_page_token=str(page[size][0]) if len(page) > size else "",
        )

    def ListMethods(
        self, request: pb.ListMethodsRequest, context: grpc.ServicerContext
    ) -> pb.ListMethodsResponse:
        response = pb.ListMethodsResponse()
        for method in describe_methods():
            encode(method, response.methods.add())
        return response
