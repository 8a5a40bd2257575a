"""What happens around every call that a service takes: metrics, and errors as statuses."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc
from prometheus_client import CollectorRegistry, Counter, Histogram

from varflow_api.errors import InputError, ServiceError
from varflow_api.status import to_status

_log = logging.getLogger(__name__)
_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class CallInterceptor(grpc.ServerInterceptor):
    def __init__(self, service: str, registry: CollectorRegistry) -> None:
        self._prefix = f"/{service}/"
        self._calls = Counter(
            "varflow_calls", "gRPC calls ended.", ["method", "code"], registry=registry
        )
        self._latency = Histogram(
            "varflow_call_duration_seconds",
            "Time taken by gRPC calls.",
            ["method"],
            buckets=_BUCKETS_S,
            registry=registry,
        )

    def intercept_service(self, continuation: Callable[[Any], Any], details: Any) -> Any:
        handler = continuation(details)
        # Only methods that exist get this far, so callers cannot invent label values.
        if handler is None or not details.method.startswith(self._prefix):
            return handler
        method = details.method.removeprefix(self._prefix)

        def unary(request: Any, context: grpc.ServicerContext) -> Any:
            with self._observed(method, context):
                return handler.unary_unary(request, context)

        def stream(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            with self._observed(method, context):
                yield from handler.unary_stream(request, context)

        codecs = handler.request_deserializer, handler.response_serializer
        if handler.response_streaming:
            return grpc.unary_stream_rpc_method_handler(stream, *codecs)
        return grpc.unary_unary_rpc_method_handler(unary, *codecs)

    @contextmanager
    def _observed(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        started, code = time.perf_counter(), "CANCELLED"
        try:
            yield
            code = "OK"
        except Exception as error:
            if not isinstance(error, InputError | ServiceError):
                _log.exception("%s failed", method)
                error = ServiceError(f"{method} failed: see the service's log", "INTERNAL")
            status = to_status(error)
            code = status.code.name
            context.abort_with_status(status)
        finally:
            self._calls.labels(method, code).inc()
            self._latency.labels(method).observe(time.perf_counter() - started)
