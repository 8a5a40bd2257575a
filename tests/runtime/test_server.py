import signal

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from support.processes import Service, run_cli

from varflow_runtime.addresses import parse_address
from varflow_runtime.server import Server, ServerSettings

Health = health_pb2.HealthCheckResponse


def health(address, service=""):
    with grpc.insecure_channel(str(address)) as channel:
        request = health_pb2.HealthCheckRequest(service=service)
        return health_pb2_grpc.HealthStub(channel).Check(request, timeout=30).status


@pytest.mark.parametrize(
    ("fixture", "name"), [("evaluator", "PowerFlowService"), ("optimizer", "OptimizerService")]
)
def test_health_and_reflection(request, fixture, name):
    address, service = request.getfixturevalue(fixture).address, f"varflow_api.v1.{name}"
    assert health(address) == health(address, service) == Health.SERVING
    with grpc.insecure_channel(address) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        assert service in database.get_services()
        assert database.FindFileContainingSymbol(service).service[0].name == name


def test_a_server_is_not_healthy_until_it_says_so():
    server = Server("varflow_api.v1.PowerFlowService", ServerSettings(parse_address("0", "")))
    server.start()
    try:
        assert server.address.host == "127.0.0.1"
        assert health(server.address) == Health.NOT_SERVING
        server.report_healthy()
        assert health(server.address) == Health.SERVING
    finally:
        server.stop()


def test_a_taken_port_is_refused(evaluator):
    done = run_cli("serve", "optimizer", "--listen", evaluator.address, status=1)
    assert done.stderr == f"Error: cannot listen on {evaluator.address}: Address already in use\n"
    port = evaluator.address.rpartition(":")[2]
    done = run_cli("serve", "optimizer", "--listen", "0", "--metrics-port", port, status=1)
    assert f"cannot serve metrics on {evaluator.address}" in done.stderr


def test_sigterm_ends_a_service_cleanly(evaluator):
    with Service("optimizer", "--evaluators", evaluator.address) as service:
        service.process.send_signal(signal.SIGTERM)
        assert service.process.wait(30) == 0
