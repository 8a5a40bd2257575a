"""The gRPC face of the optimizer."""

import dataclasses
from collections.abc import Iterator

import grpc

from optimizer_service.jobs import Jobs
from optimizer_service.options import describe_methods
from optimizer_service.tasks import make_task
from varflow_api.codec import encode
from varflow_api.errors import InputError
from varflow_api.job import Job
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_api.v1.optimizer_pb2_grpc import OptimizerServiceServicer
from varflow_runtime.evaluators import Evaluators

_UPDATE_EVERY_S = 0.1
_DEFAULT_PAGE, _LARGEST_PAGE = 50, 500


class OptimizerServicer(OptimizerServiceServicer):
    def __init__(self, jobs: Jobs, evaluators: Evaluators) -> None:
        self._jobs = jobs
        self._evaluators = evaluators

    def SubmitJob(
        self, request: pb.SubmitJobRequest, context: grpc.ServicerContext
    ) -> pb.SubmitJobResponse:
        job = self._jobs.submit(make_task(request, self._evaluators))
        return pb.SubmitJobResponse(job=_message(job))

    def GetJob(self, request: pb.GetJobRequest, context: grpc.ServicerContext) -> pb.GetJobResponse:
        return pb.GetJobResponse(job=_message(self._jobs.get(request.job_id)))

    def WatchJob(
        self, request: pb.WatchJobRequest, context: grpc.ServicerContext
    ) -> Iterator[pb.WatchJobResponse]:
        job = self._jobs.get(request.job_id)
        yield pb.WatchJobResponse(job=_message(job))
        while not job.ended and context.is_active():
            sent, job = job, self._jobs.get(request.job_id, _UPDATE_EVERY_S)
            if (job.state, job.progress) != (sent.state, sent.progress):
                yield pb.WatchJobResponse(job=_message(job))

    def CancelJob(
        self, request: pb.CancelJobRequest, context: grpc.ServicerContext
    ) -> pb.CancelJobResponse:
        return pb.CancelJobResponse(job=_message(self._jobs.cancel(request.job_id)))

    def ListJobs(
        self, request: pb.ListJobsRequest, context: grpc.ServicerContext
    ) -> pb.ListJobsResponse:
        jobs = self._jobs.newest_first()
        if request.page_token:
            ids = [job.job_id for job in jobs]
            if request.page_token not in ids:
                raise InputError("page_token", "is not a token that this optimizer gave")
            jobs = jobs[ids.index(request.page_token) :]
        size = min(request.page_size or _DEFAULT_PAGE, _LARGEST_PAGE)
        return pb.ListJobsResponse(
            jobs=[
                _message(dataclasses.replace(job, result=None, dispatch_result=None))
                for job in jobs[:size]
            ],
            next_page_token=jobs[size].job_id if len(jobs) > size else "",
        )

    def ListMethods(
        self, request: pb.ListMethodsRequest, context: grpc.ServicerContext
    ) -> pb.ListMethodsResponse:
        response = pb.ListMethodsResponse()
        for method in describe_methods():
            encode(method, response.methods.add())
        return response


def _message(job: Job) -> pb.Job:
    return encode(job, pb.Job())
