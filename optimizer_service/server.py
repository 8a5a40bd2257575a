"""Running the optimizer service."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial

from prometheus_client import Gauge

from optimizer_service.jobs import Jobs
from optimizer_service.servicer import OptimizerServicer
from varflow_api.job import JobState
from varflow_api.v1 import optimizer_pb2, optimizer_pb2_grpc
from varflow_runtime.addresses import Address
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.server import Server, ServerSettings

SERVICE = optimizer_pb2.DESCRIPTOR.services_by_name["OptimizerService"].full_name


@contextmanager
def serve(settings: ServerSettings, evaluators: Sequence[Address]) -> Iterator[Server]:
    """Serve until the block ends."""
    server = Server(SERVICE, settings)
    with closing(Evaluators(evaluators)) as pool, closing(Jobs()) as jobs:
        by_state = Gauge("varflow_jobs", "Jobs, by state.", ["state"], registry=server.registry)
        for state in JobState:
            by_state.labels(state).set_function(partial(_count, jobs, state))
        servicer = OptimizerServicer(jobs, pool)
        optimizer_pb2_grpc.add_OptimizerServiceServicer_to_server(servicer, server.grpc)
        server.start()
        try:
            server.report_healthy()
            yield server
        finally:
            server.stop()


def _count(jobs: Jobs, state: JobState) -> int:
    return sum(job.state is state for job in jobs.newest_first())
