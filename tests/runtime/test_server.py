import os
from concurrent.futures import ThreadPoolExecutor

import click
import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from support.calls import Health, dial, health
from support.processes import run_cli

from varflow._cli import main
from varflow_runtime.addresses import parse_address
from varflow_runtime.server import Server, ServerSettings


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


def test_health_watches_that_come_and_go_do_not_hang_the_server():
    server = Server("service", ServerSettings(parse_address("0", ""), drain_s=60))
    server.start()
    with dial(server.address) as channel, ThreadPoolExecutor(8) as pool:

        def watch():
            return HealthStub(channel).Watch(HealthCheckRequest(), timeout=30)

        def glance(_):
            call = watch()
            return next(call).status, call.cancel()

        staying = watch()
        assert next(staying).status == Health.NOT_SERVING
        server.report_healthy()
        assert next(staying).status == Health.SERVING
        assert set(pool.map(glance, range(500))) == {(Health.SERVING, True)}
        server.stop()
        assert [update.status for update in staying] == [Health.NOT_SERVING]


def test_a_taken_port_is_refused(evaluator):
    done = run_cli("serve", "optimizer", "--listen", evaluator.address, status=1)
    assert done.stderr == f"Error: cannot listen on {evaluator.address}: Address already in use\n"
    port = evaluator.address.rpartition(":")[2]
    done = run_cli("serve", "optimizer", "--listen", "0", "--metrics-port", port, status=1)
    assert f"cannot serve metrics on {evaluator.address}" in done.stderr


def test_flags_come_from_the_environment(evaluator):
    for command in main.commands["serve"].commands.values():
        for option in command.params:
            assert isinstance(option, click.Option)
            assert option.envvar == "VARFLOW_" + option.opts[0][2:].upper().replace("-", "_")
    env = os.environ | {"VARFLOW_LISTEN": evaluator.address}
    assert evaluator.address in run_cli("serve", "optimizer", env=env, status=1).stderr
