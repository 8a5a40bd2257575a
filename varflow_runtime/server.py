"""A gRPC server with health, reflection and a Prometheus endpoint."""

import logging
import socket
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from wsgiref.simple_server import WSGIServer

import grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import (
    CollectorRegistry,
    ProcessCollector,
    disable_created_metrics,
    start_http_server,
)

from varflow_api.errors import ServiceError
from varflow_model.errors import InputError
from varflow_runtime import health
from varflow_runtime.addresses import Address, is_loopback, look_up
from varflow_runtime.authentication import Authentication
from varflow_runtime.calls import CallInterceptor
from varflow_runtime.channels import DEADLINE_S

_log = logging.getLogger(__name__)
_HEALTH_THREADS = 8
_LAST_ANSWERS_S = 1.0
_OPTIONS = [
    # With port reuse, a second server on a taken port would silently get half its calls.
    ("grpc.so_reuseport", 0),
    # Let callers ping, which is how they notice a frozen server, and notice theirs in turn.
    ("grpc.http2.min_ping_interval_without_data_ms", 500),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.keepalive_timeout_ms", round(1000 * DEADLINE_S)),
    ("grpc.http2.ping_timeout_ms", round(1000 * DEADLINE_S)),
]


@dataclass(frozen=True)
class ServerSettings:
    listen: Address
    metrics_port: int | None = None
    """On the same host. None: no endpoint."""
    health_port: int | None = None
    """A port with health alone and no TLS, for probes that cannot present a certificate."""
    authentication: Authentication = field(default_factory=Authentication)
    insecure: bool = False
    max_calls: int = 64
    max_request_bytes: int = 64 << 20
    drain_s: float = 10.0
    connection_age_s: float | None = None
    """Callers look a name up again only when a connection closes, so close each after this."""


class Server:
    """Holds its ports from when it is made. Add the servicer to `grpc`, then `start`.

    `watches` names the methods that mostly wait, and so do not count as calls at work.
    """

    def __init__(
        self, service: str, settings: ServerSettings, watches: Collection[str] = ()
    ) -> None:
        if not (
            settings.insecure or settings.authentication.is_secure or is_loopback(settings.listen)
        ):
            raise InputError(
                "--listen",
                f"other machines could reach {settings.listen}: give --tls-cert and --tls-key "
                "with a token or --tls-client-ca, or else --insecure",
            )
        self._drain_s = settings.drain_s
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        options = [*_OPTIONS, ("grpc.max_receive_message_length", settings.max_request_bytes)]
        if settings.connection_age_s:
            # With no grace period, which would cut the calls still open.
            options.append(("grpc.max_connection_age_ms", round(settings.connection_age_s * 1000)))
        interceptor = CallInterceptor(
            self.registry, settings.authentication, settings.max_calls, watches
        )
        self.grpc = grpc.server(
            ThreadPoolExecutor(_HEALTH_THREADS, "health"), None, [interceptor], options
        )
        self.health = health.Health(service)
        self.health.add_to(self.grpc)
        names = [service, health.SERVICE, reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, self.grpc)

        host = settings.listen.host
        self.address = _bind(self.grpc, settings.listen, settings.authentication.tls)
        self.health_address = self._probes = None
        if settings.health_port is not None:
            self._probes = grpc.server(ThreadPoolExecutor(2, "probe"), options=_OPTIONS)
            self.health.add_to(self._probes)
            self.health_address = _bind(self._probes, Address(host, settings.health_port), None)
        self.metrics_address = self._metrics = None
        if settings.metrics_port is not None:
            where = Address(host, settings.metrics_port)
            self.metrics_address, self._metrics = serve_metrics(where, self.registry)

    def start(self) -> None:
        """Take calls, while health still says NOT_SERVING."""
        self.grpc.start()
        if self._probes:
            self._probes.start()

    def report_healthy(self) -> None:
        self.health.report(serving=True)
        _log.info("serving", extra={"address": str(self.address)})

    def stop(self, finish_work: Callable[[float], None] | None = None) -> None:
        """Drain: report unhealthy, and give `finish_work` and then open calls the time to end."""
        deadline = time.monotonic() + self._drain_s
        _log.info("draining")
        self.health.report(serving=False)
        if finish_work:
            finish_work(self._drain_s)
        stopped = self.grpc.stop(max(deadline - time.monotonic(), _LAST_ANSWERS_S))
        self.health.end_watches()
        stopped.wait()
        if self._probes:
            self._probes.stop(0).wait()
        if self._metrics:
            self._metrics.server_close()
        _log.info("stopped")


def serve_metrics(address: Address, registry: CollectorRegistry) -> tuple[Address, WSGIServer]:
    disable_created_metrics()  # type: ignore[no-untyped-call]
    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise ServiceError(f"cannot serve metrics on {address}: {error.strerror}") from None
    return address._replace(port=server.server_port), server


def _bind(server: grpc.Server, address: Address, tls: grpc.ServerCredentials | None) -> Address:
    try:
        # gRPC does not say why a bind fails, and is content if one of a name's addresses binds.
        for each in look_up(address):
            family = socket.AF_INET6 if ":" in each.host else socket.AF_INET
            if family == socket.AF_INET or each.host == address.host:
                socket.create_server(each, family=family).close()
        if tls:
            return Address(address.host, server.add_secure_port(str(address), tls))
        return Address(address.host, server.add_insecure_port(str(address)))
    except (OSError, RuntimeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is taken"
        cause = str(cause).partition(" (while")[0]
        raise ServiceError(f"cannot listen on {address}: {cause}") from None
