"""Cancelling the calls that a job has open, once it must stop."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

_CHECK_EVERY_S = 0.02


class Interrupted(Exception):
    """A call was given up, since its job must stop."""


class OpenCalls:
    def __init__(self) -> None:
        self._calls: set[Any] = set()
        self._must_stop: Callable[[], bool] | None = None

    @property
    def interruptible(self) -> bool:
        return self._must_stop is not None

    @contextmanager
    def until(self, must_stop: Callable[[], bool]) -> Iterator[None]:
        """Calls in this block raise `Interrupted` once `must_stop()`. An inner block rules."""
        outer, self._must_stop, ended = self._must_stop, must_stop, threading.Event()
        if outer is None:
            threading.Thread(target=self._watch, args=(ended,), name="watch", daemon=True).start()
        try:
            yield
        finally:
            self._must_stop = outer
            ended.set()

    def check(self) -> None:
        if (must_stop := self._must_stop) and must_stop():
            raise Interrupted

    @contextmanager
    def holding(self, call: Any) -> Iterator[None]:
        """`call` is a stream or a future."""
        self._calls.add(call)
        try:
            yield
        except (grpc.RpcError, grpc.FutureCancelledError):
            if call not in self._calls:
                raise Interrupted from None
            raise
        finally:
            self._calls.discard(call)
            call.cancel()

    def cancel(self) -> None:
        for call in list(self._calls):
            self._calls.discard(call)
            call.cancel()

    def _watch(self, ended: threading.Event) -> None:
        while not ended.wait(_CHECK_EVERY_S):
            if (must_stop := self._must_stop) and must_stop():
                self.cancel()
