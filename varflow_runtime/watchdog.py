"""Noticing that a server has frozen while a call waits for it.

A frozen server keeps its connections open, and only a ping finds it out. But on a slow link a ping
waits behind a large message, so the pings go on connections of their own, which carry nothing else.
"""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from varflow_api.errors import ServiceError
from varflow_runtime.addresses import Address, look_up

PING_EVERY_S, PING_TIMEOUT_S = 2, 5
_TICK_S = 0.5


class _Probe:
    """Health checks of one address. They matter only in that gRPC pings while one is open."""

    def __init__(self, channel: grpc.Channel) -> None:
        self.channel, self._started = channel, 0.0
        self._stub: Any = HealthStub(channel)
        self._check: Any = None

    def fell_silent(self, wanted: bool) -> bool:
        """True once for each silence, since gRPC fails later checks at once, until it is back."""
        waited_s = time.monotonic() - self._started
        if self._check and self._check.done():
            failed, self._check = self._check.code() is grpc.StatusCode.UNAVAILABLE, None
            return failed and waited_s > PING_TIMEOUT_S - _TICK_S
        if wanted and not self._check and waited_s > PING_EVERY_S:
            self._started = time.monotonic()
            self._check = self._stub.Check.future(HealthCheckRequest(), timeout=60)
        return False


class Watchdog:
    """`dial` opens a channel that pings. `on_silence` is called if a server stops answering."""

    def __init__(
        self,
        addresses: Sequence[Address],
        dial: Callable[[Address], grpc.Channel],
        on_silence: Callable[[], None],
    ) -> None:
        self._addresses, self._dial, self._on_silence = addresses, dial, on_silence
        self._calls: dict[object, float] = {}
        self._running = threading.Lock()

    @contextmanager
    def watching(self) -> Iterator[None]:
        self._calls[call := object()] = time.monotonic()
        if self._running.acquire(blocking=False):
            threading.Thread(target=self._run, name="watchdog", daemon=True).start()
        try:
            yield
        finally:
            del self._calls[call]

    def _run(self) -> None:
        """It ends once it finds no call open, so that an idle or closed client has no thread."""
        probes: dict[Address, _Probe] = {}
        while True:
            time.sleep(_TICK_S)
            if not self._calls:
                self._running.release()
                if not (self._calls and self._running.acquire(blocking=False)):
                    break
            oldest = min(self._calls.copy().values(), default=time.monotonic())
            if wanted := time.monotonic() - oldest > PING_EVERY_S - _TICK_S:
                for address in self._servers() - probes.keys():
                    probes[address] = _Probe(self._dial(address))
            if sum(probe.fell_silent(wanted) for probe in probes.values()):
                self._on_silence()
        for probe in probes.values():
            probe.channel.close()

    def _servers(self) -> set[Address]:
        found = set()
        for address in self._addresses:
            with suppress(ServiceError):
                found.update(look_up(address))
        return found
