"""The server interceptor: authentication, admission control, metrics and error statuses."""

import logging
import secrets
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from varflow_api.errors import ServiceError
from varflow_api.status import OVERLOADED, TOO_LARGE, to_status
from varflow_model.errors import InputError
from varflow_runtime import headers, health
from varflow_runtime.authentication import Authentication

_log = logging.getLogger(__name__)
_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_HEALTH = f"/{health.SERVICE}/"
_WATCHES_A_CALL = 4
# Windows counts a thread's CPU time in steps of 16 ms, and most calls take one or two.
_work_clock = time.perf_counter if sys.platform == "win32" else time.thread_time


class _Lane(ThreadPoolExecutor):
    """Threads for one kind of call, which know when all are taken."""

    def __init__(self, size: int, name: str) -> None:
        super().__init__(size, name)
        self.size = size
        self.taken = 0
        self._counting = threading.Lock()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = super().submit(fn, *args, **kwargs)
        self._count(+1)
        future.add_done_callback(lambda _: self._count(-1))
        return future

    def _count(self, change: int) -> None:
        with self._counting:
            self.taken += change


class CallInterceptor(grpc.ServerInterceptor):
    """Runs on gRPC's one accepting thread, before a request's body is read.

    Calls, watches and refusals each have their own threads, and health has the server's, so
    none can starve another. gRPC's `maximum_concurrent_rpcs` would refuse health checks too.
    """

    def __init__(
        self,
        registry: CollectorRegistry,
        authentication: Authentication,
        max_calls: int,
        watches: Collection[str],
    ) -> None:
        self._authentication = authentication
        self._watches = watches
        self._name = secrets.token_hex(4)
        self._lanes = {
            "call": _Lane(max_calls, "call"),
            "watch": _Lane(max_calls * _WATCHES_A_CALL, "watch"),
        }
        self._refusals = ThreadPoolExecutor(2, "refusal")
        self._wrapped: dict[str, Any] = {}
        self._calls = Counter(
            "varflow_calls", "gRPC calls ended.", ["method", "code"], registry=registry
        )
        self._refused = Counter(
            "varflow_calls_refused", "Calls turned away unread.", ["reason"], registry=registry
        )
        for reason in ("unauthenticated", "overloaded"):
            self._refused.labels(reason)
        self._latency = Histogram(
            "varflow_call_duration_seconds",
            "Time taken by gRPC calls.",
            ["method"],
            buckets=_BUCKETS_S,
            registry=registry,
        )
        busy = Gauge("varflow_calls_in_progress", "Calls open.", ["kind"], registry=registry)
        for kind, lane in self._lanes.items():
            busy.labels(kind).set_function(lambda lane=lane: lane.taken)  # type: ignore[misc]

    def intercept_service(self, continuation: Callable[[Any], Any], details: Any) -> Any:
        handler = continuation(details)
        # Only methods that exist get further, so callers cannot invent label values.
        if handler is None or details.method.startswith(_HEALTH):
            return handler
        method = details.method.rpartition("/")[2]
        if self._authentication.tokens:
            given = dict(details.invocation_metadata).get(headers.AUTHORIZATION, "")
            if not self._authentication.admits(given):
                problem = "the token is wrong" if given else "this service needs a token"
                return self._refusal(method, ServiceError(problem, "UNAUTHENTICATED"))
        lane = self._lanes["watch" if method in self._watches else "call"]
        if lane.taken >= lane.size:
            problem = f"the service is busy with {lane.size} calls: try again soon"
            return self._refusal(method, ServiceError(problem, reason=OVERLOADED))
        if details.method not in self._wrapped:
            self._wrapped[details.method] = self._wrap(method, handler, lane)
        return self._wrapped[details.method]

    def _refusal(self, method: str, error: ServiceError) -> Any:
        def refuse(requests: Any, context: grpc.ServicerContext) -> Any:
            self._refused.labels(error.reason.lower()).inc()
            with self._observed(method, context):
                raise error

        # As a stream, so that gRPC neither waits for the request nor reads it.
        return grpc.stream_stream_rpc_method_handler(_on(self._refusals, refuse))

    def _wrap(self, method: str, handler: Any, lane: _Lane) -> Any:
        def parse(data: bytes) -> Any:
            try:
                return handler.request_deserializer(data)
            except DecodeError:
                raise InputError("request", f"is not a message that {method} takes") from None

        def read(given: Any) -> Any:
            return map(parse, given) if handler.request_streaming else parse(given)

        behavior = (
            handler.unary_unary
            or handler.unary_stream
            or handler.stream_unary
            or handler.stream_stream
        )

        def unary(given: Any, context: grpc.ServicerContext) -> Any:
            with self._observed(method, context):
                return behavior(read(given), context)

        def stream(given: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            with self._observed(method, context):
                yield from behavior(read(given), context)

        make: Any = {
            (False, False): grpc.unary_unary_rpc_method_handler,
            (False, True): grpc.unary_stream_rpc_method_handler,
            (True, False): grpc.stream_unary_rpc_method_handler,
            (True, True): grpc.stream_stream_rpc_method_handler,
        }[handler.request_streaming, handler.response_streaming]
        wrapper = stream if handler.response_streaming else unary
        return make(_on(lane, wrapper), None, handler.response_serializer)

    @contextmanager
    def _observed(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        started, cpu_started, code = time.perf_counter(), _work_clock(), "CANCELLED"

        def signature() -> tuple[str, str]:
            return headers.SERVED_BY, f"{self._name} {_work_clock() - cpu_started:.6f}"

        try:
            yield
            context.set_trailing_metadata((signature(),))
            code = "OK"
        except grpc.RpcError:
            raise  # The caller left in the middle of its stream.
        except Exception as error:
            status = to_status(_explained(error, method, context))
            code = status.code.name
            context.set_trailing_metadata((*status.trailing_metadata, signature()))
            context.abort(status.code, status.details)
        finally:
            self._calls.labels(method, code).inc()
            self._latency.labels(method).observe(time.perf_counter() - started)


def _on(pool: ThreadPoolExecutor, behavior: Any) -> Any:
    behavior.experimental_thread_pool = pool
    return behavior


def _explained(
    error: Exception, method: str, context: grpc.ServicerContext
) -> InputError | ServiceError:
    """Log an error, and return the part of it that the caller may see."""
    job_id = dict(context.invocation_metadata()).get(headers.JOB_ID, "")[:64]
    about = {"method": method, "peer": context.peer(), "job_id": job_id}
    if isinstance(error, MemoryError):
        problem = "the service has too little memory for this request"
        error = ServiceError(problem, "RESOURCE_EXHAUSTED", TOO_LARGE)
    if not isinstance(error, InputError | ServiceError):
        _log.exception("call failed", extra=about)
        return ServiceError(f"{method} failed: see the service's log", "INTERNAL")
    routine = isinstance(error, ServiceError) and error.code in ("NOT_FOUND", "UNAVAILABLE")
    level = logging.DEBUG if routine else logging.INFO
    _log.log(level, "call refused", extra=about | {"error": str(error)[:600]})
    return error
