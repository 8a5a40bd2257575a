"""gRPC's health service.

grpcio-health-checking 1.86 has one, but it sends while holding a lock that the server's accepting
thread takes whenever a watch ends. A watch that ends at the wrong moment hangs the whole server.
"""

import threading
from collections.abc import Callable
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

Response = health_pb2.HealthCheckResponse

SERVICE = health_pb2.DESCRIPTOR.services_by_name["Health"].full_name
LIVENESS = "liveness"
"""A name whose status ignores what the service depends on, which its restart would not mend."""


class Health(health_pb2_grpc.HealthServicer):
    """Readiness, for the server as a whole and for its one service, and liveness."""

    def __init__(self, service: str) -> None:
        self._names = ("", service, LIVENESS)
        self._serving, self._dependency_available = False, True
        self._ended = False
        self._watchers: set[Callable[[], None]] = set()

    def add_to(self, server: grpc.Server) -> None:
        health_pb2_grpc.add_HealthServicer_to_server(self, server)

    def report(self, serving: bool) -> None:
        self._serving = serving
        self._tell_watchers()

    def report_dependency(self, available: bool) -> None:
        self._dependency_available = available
        self._tell_watchers()

    def end_watches(self) -> None:
        """Open watches would otherwise delay a graceful stop."""
        self._ended = True
        self._tell_watchers()

    def Check(self, request: Any, context: grpc.ServicerContext) -> Response:
        if request.service not in self._names:
            context.abort(grpc.StatusCode.NOT_FOUND, "this server has no such service")
        return self._response(request.service)

    def Watch(  # type: ignore[override]
        self, request: Any, context: grpc.ServicerContext, send: Callable[[Any], None]
    ) -> None:
        in_turn, sent = threading.Lock(), None

        def update() -> None:
            nonlocal sent
            with in_turn:
                if (response := self._response(request.service)) != sent:
                    send(sent := response)
                if self._ended and context.is_active():
                    send(None)

        self._watchers.add(update)
        if not context.add_callback(lambda: self._watchers.discard(update)):
            self._watchers.discard(update)
        update()

    # Every connection has a watch, so one must not hold a thread.
    Watch.experimental_non_blocking = True  # type: ignore[attr-defined]

    def _response(self, name: str) -> Response:
        if name not in self._names:
            return Response(status=Response.SERVICE_UNKNOWN)
        serving = self._serving and (self._dependency_available or name == LIVENESS)
        return Response(status=Response.SERVING if serving else Response.NOT_SERVING)

    def _tell_watchers(self) -> None:
        for update in self._watchers.copy():  # Sending blocks if a watcher does not read.
            threading.Thread(target=update, daemon=True).start()
