"""Running the optimizer service."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from optimizer_service.jobs.manager import Jobs
from optimizer_service.jobs.settings import JobSettings as JobSettings
from optimizer_service.servicer import OptimizerServicer
from varflow_api.v1 import optimizer_pb2, optimizer_pb2_grpc
from varflow_runtime.evaluators import Evaluators
from varflow_runtime.server import Server, ServerSettings

SERVICE = optimizer_pb2.DESCRIPTOR.services_by_name["OptimizerService"].full_name


@contextmanager
def serve(
    settings: ServerSettings, evaluators: Evaluators, job_settings: JobSettings
) -> Iterator[Server]:
    """Serve until the block ends, then drain, and close `evaluators`."""
    server = Server(SERVICE, settings, watches=["WatchJob"])
    with (
        closing(evaluators),
        closing(
            Jobs(job_settings, evaluators, server.registry, server.health.report_dependency)
        ) as jobs,
    ):
        servicer = OptimizerServicer(jobs)
        optimizer_pb2_grpc.add_OptimizerServiceServicer_to_server(servicer, server.grpc)
        jobs.start()
        server.start()
        try:
            server.report_healthy()
            yield server
        finally:
            server.stop(jobs.drain)
