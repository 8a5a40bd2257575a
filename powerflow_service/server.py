"""Running the power-flow service."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from powerflow_service.cache import StudyCache
from powerflow_service.code_cache import on_compiling as on_compiling
from powerflow_service.evaluator import Evaluator
from powerflow_service.kernel.compiler import forbid_compiling
from powerflow_service.prepared import prepare
from powerflow_service.servicer import PowerFlowServicer
from powerflow_service.workers import Workers, usable_cores
from varflow_api.v1 import powerflow_pb2, powerflow_pb2_grpc
from varflow_model import devices
from varflow_model.grid import Grid
from varflow_model.limits import Security
from varflow_model.study import StudyDefinition
from varflow_runtime.loading import loading
from varflow_runtime.server import Server, ServerSettings

SERVICE = powerflow_pb2.DESCRIPTOR.services_by_name["PowerFlowService"].full_name


@contextmanager
def serve(
    settings: ServerSettings,
    threads: int | None = None,
    cache_bytes: int = 1 << 30,
    cache_studies: float = math.inf,
) -> Iterator[Server]:
    """Serve until the block ends. It begins once the service is warm and reports healthy."""
    server = Server(SERVICE, settings)
    with closing(Workers(threads or usable_cores())) as workers:
        servicer = PowerFlowServicer(
            StudyCache(workers, cache_bytes, cache_studies), server.registry
        )
        powerflow_pb2_grpc.add_PowerFlowServiceServicer_to_server(servicer, server.grpc)
        server.start()
        try:
            warm_up(workers)
            server.report_healthy()
            yield server
        finally:
            server.stop()


def warm_up(workers: Workers) -> None:
    """Compile the kernel, or load it from disk, by solving a grid of two buses."""
    grid = Grid(
        base_mva=100.0,
        buses=devices.BUS.new(2, number=[1, 2], type=[devices.SLACK, devices.PQ]),
        generators=devices.GENERATOR.new(1, bus=1, vm_setpoint_pu=1.0),
        branches=devices.BRANCH.new(1, from_bus=1, to_bus=2, x_pu=0.1),
        loads=devices.LOAD.new(1, bus=2, p_mw=10.0),
    )
    with loading():
        prepared = prepare(StudyDefinition(grid, security=Security("all")))
        for screens in False, True:
            Evaluator(replace(prepared, screens=screens), workers).evaluate(
                np.empty((1, 0)), margin=True
            )
    forbid_compiling()
