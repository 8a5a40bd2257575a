"""A gRPC server with health, reflection and a Prometheus endpoint."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server

from varflow_api.errors import ServiceError
from varflow_runtime.addresses import Address, look_up
from varflow_runtime.calls import CallInterceptor
from varflow_runtime.channels import MESSAGE_OPTIONS

_HANDLER_THREADS = 64
_GRACE_S = 5.0


@dataclass(frozen=True)
class ServerSettings:
    listen: Address
    metrics_port: int | None = None
    """On the same host. None: no endpoint."""


class Server:
    """Holds its ports from when it is made. Add the servicer to `grpc`, then `start`."""

    def __init__(self, service: str, settings: ServerSettings) -> None:
        self._service = service
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.grpc = grpc.server(
            ThreadPoolExecutor(_HANDLER_THREADS, "call"),
            interceptors=[CallInterceptor(service, self.registry)],
            # With port reuse, a second server on a taken port would silently get half its calls.
            options=[*MESSAGE_OPTIONS, ("grpc.so_reuseport", 0)],
        )
        self._health = health.HealthServicer()
        self._report(health_pb2.HealthCheckResponse.NOT_SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self.grpc)
        names = [service, health.SERVICE_NAME, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, self.grpc)

        host = settings.listen.host
        self.address = Address(host, self._bind(settings.listen))
        self.metrics_address = self._metrics = None
        if settings.metrics_port is not None:
            try:
                self._metrics, _ = start_http_server(settings.metrics_port, host, self.registry)
            except OSError as error:
                where = Address(host, settings.metrics_port)
                raise ServiceError(f"cannot serve metrics on {where}: {error.strerror}") from None
            self.metrics_address = Address(host, self._metrics.server_port)

    def start(self) -> None:
        """Take calls, while health still says NOT_SERVING."""
        self.grpc.start()

    def report_healthy(self) -> None:
        self._report(health_pb2.HealthCheckResponse.SERVING)

    def stop(self) -> None:
        self._health.enter_graceful_shutdown()
        self.grpc.stop(_GRACE_S).wait()
        if self._metrics:
            self._metrics.server_close()

    def _report(self, status: int) -> None:
        for name in ("", self._service):
            self._health.set(name, status)

    def _bind(self, address: Address) -> int:
        try:
            # gRPC does not say why a bind fails, and is content if one of a name's addresses binds.
            for each in look_up(address):
                family = socket.AF_INET6 if ":" in each.host else socket.AF_INET
                if family == socket.AF_INET or each.host == address.host:
                    socket.create_server(each, family=family).close()
            return self.grpc.add_insecure_port(str(address))
        except (OSError, RuntimeError) as error:
            cause = os.strerror(error.errno or 0) if isinstance(error, OSError) else "it is taken"
            raise ServiceError(f"cannot listen on {address}: {cause}") from None
