"""gRPC channels to a service."""

import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import grpc
from google.protobuf.descriptor import ServiceDescriptor

from varflow_api.errors import ServiceError
from varflow_api.status import from_rpc_error
from varflow_runtime import headers
from varflow_runtime.addresses import Address, look_up
from varflow_runtime.authentication import Credentials
from varflow_runtime.watchdog import PING_EVERY_S, PING_TIMEOUT_S, Watchdog

# A large grid travels in one message. Batches are chunked, and never come near this.
_MAX_MESSAGE_BYTES = 256 << 20
_OPTIONS = [
    ("grpc.max_receive_message_length", -1),  # The optimizer limits the size of a result.
    # A request larger than this buffer, 256 KiB by default, is silently not retried.
    ("grpc.per_rpc_retry_buffer_size", _MAX_MESSAGE_BYTES),
    # A web proxy named in the environment would otherwise get even loopback calls.
    ("grpc.enable_http_proxy", 0),
    ("grpc.http2.max_pings_without_data", 0),
    # Despite its name, the first of these is how long an attempt to connect may take.
    ("grpc.min_reconnect_backoff_ms", 5_000),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1_000),
    ("grpc.dns_min_time_between_resolutions_ms", 1_000),
    # Read a stream in the caller's thread. Otherwise each call starts a thread of its own.
    ("SingleThreadedUnaryStream", 1),
    # A new channel must not inherit another's memory of a server being down.
    ("grpc.use_local_subchannel_pool", 1),
]
DEADLINE_S = 600.0
"""Of any call, and of a ping that may be waiting behind one."""
RECONNECTED = "RECONNECTED"
"""The reason of a call that was cut off because some server froze. Make it again at once."""
_BROKEN_OFF = ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED")
"""The codes that a dying server, or a proxy in front of it, can give."""


def broke_off(error: ServiceError) -> bool:
    """A proxy whose server dies in the middle of an answer resets the stream, as INTERNAL."""
    return error.code in _BROKEN_OFF or (error.code == "INTERNAL" and "RST_STREAM" in str(error))


# Every call is safe to repeat: evaluations are pure, and submissions carry a request id.
_RETRIES = {
    "maxAttempts": 4,
    "initialBackoff": "0.01s",
    "maxBackoff": "0.1s",
    "backoffMultiplier": 2,
    "retryableStatusCodes": ["UNAVAILABLE"],
}


class Connection:
    """A channel to a service. Make each call within `calling`, and give it `metadata`.

    If it is `balanced`, the servers at all the addresses take calls in turn while they are healthy.
    """

    def __init__(
        self,
        role: str,
        service: ServiceDescriptor,
        stub: Callable[[grpc.Channel], Any],
        addresses: Sequence[Address],
        credentials: Credentials | None = None,
        balanced: bool = False,
    ) -> None:
        credentials = credentials or Credentials()
        self.peer = f"the {role} at {', '.join(map(str, addresses))}"
        self.closed = False
        self.metadata: tuple[tuple[str, str], ...] = ()
        if credentials.token:
            self.metadata = ((headers.AUTHORIZATION, f"Bearer {credentials.token}"),)
        # Not streams: in grpcio 1.86, one that is being retried when its server dies can hang.
        unary = [method for method in service.methods if not method.server_streaming]
        names = [{"service": service.full_name, "method": method.name} for method in unary]
        config: dict[str, object] = {"methodConfig": [{"name": names, "retryPolicy": _RETRIES}]}
        if balanced:
            config["loadBalancingConfig"] = [{"round_robin": {}}]
            config["healthCheckConfig"] = {"serviceName": ""}
        # One name for all the addresses: it is also the one that certificates must carry.
        self._authority = credentials.tls_name or str(addresses[0])
        self._tls = grpc.ssl_channel_credentials(*credentials.tls) if credentials.tls else None
        self._target, self._config, self._new_stub = _target(addresses), config, stub
        self._watchdog = Watchdog(addresses, self._dial_for_pings, self._reconnect)
        self._lock = threading.Lock()
        self._open()

    @contextmanager
    def calling(self) -> Iterator[Any]:
        """Gives the stub, and turns gRPC's errors into ours."""
        stub = self._stub
        try:
            with self._watchdog.watching():
                yield stub
        except (grpc.RpcError, grpc.FutureCancelledError, ValueError) as error:
            if stub is not self._stub:
                raise ServiceError(f"{self.peer} stopped answering", reason=RECONNECTED) from None
            if isinstance(error, grpc.RpcError):
                raise from_rpc_error(error, self.peer) from None
            raise

    def close(self) -> None:
        with self._lock:
            self.closed = True
            self._channel.close()

    def _open(self) -> None:
        self._channel = self._dial(self._target, 30, DEADLINE_S, self._config)
        self._stub = self._new_stub(self._channel)

    def _reconnect(self) -> None:
        """gRPC cannot drop one server's connection. A new channel will not reach a frozen one."""
        with self._lock:
            if not self.closed:
                old = self._channel
                self._open()
                old.close()

    def _dial_for_pings(self, address: Address) -> grpc.Channel:
        return self._dial(_target([address]), PING_EVERY_S, PING_TIMEOUT_S, {})

    def _dial(self, target: str, ping_s: float, timeout_s: float, config: object) -> grpc.Channel:
        options = [
            *_OPTIONS,
            ("grpc.service_config", json.dumps(config)),
            ("grpc.default_authority", self._authority),
            ("grpc.keepalive_time_ms", round(1000 * ping_s)),
            ("grpc.keepalive_timeout_ms", round(1000 * timeout_s)),
            ("grpc.http2.ping_timeout_ms", round(1000 * timeout_s)),
        ]
        if self._tls:
            return grpc.secure_channel(target, self._tls, options)
        return grpc.insecure_channel(target, options)


def _target(addresses: Sequence[Address]) -> str:
    if len(addresses) == 1:
        return f"dns:///{addresses[0]}"
    # gRPC takes a list only of numeric addresses of one family; IPv6 can spell both.
    numeric = [min(look_up(address), key=lambda a: ":" in a.host) for address in addresses]
    mapped = (a if ":" in a.host else Address(f"::ffff:{a.host}", a.port) for a in numeric)
    return "ipv6:" + ",".join(map(str, mapped))
