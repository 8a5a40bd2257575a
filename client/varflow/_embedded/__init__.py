"""Services started as child processes, for a client that was given no address.

This imports little, so that a command can start a service before it loads anything itself.
"""

import json
import math
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from secrets import token_urlsafe
from typing import IO, NoReturn

from varflow_runtime.children import own_process_group

COMPILING = "compiling"
"""A line that a service sends, beside its answers, if it finds no compiled code."""
_NOTICE = "Compiling the solver for this machine. That is done once, and takes about half a minute."
_MOST_WAIT_S = 600.0
"""Enough to compile the solver on a slow machine."""


class EmbeddedService:
    """Starts loading at once. It cannot outlive this process."""

    def __init__(self, name: str, cache_studies: float = math.inf) -> None:
        self._name = name
        self.token = token_urlsafe(32)
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - closed with the process
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "varflow._embedded", name, str(cache_studies)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            # The child must find varflow where this process did. BLAS threads would only spin.
            env=os.environ | {"PYTHONPATH": _search_path(), "OPENBLAS_NUM_THREADS": "1"},
            # Ctrl-C is for the client, which then needs the services for the best so far.
            **own_process_group(),
        )
        self.stop = weakref.finalize(self, _stop, self._process, self._log)
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        threading.Thread(
            target=_read, args=(self._process.stdout, self._lines), daemon=True
        ).start()
        self._tell(self.token)

    def wait(self) -> str:
        """The service's next line. The first is its address, once it is healthy."""
        give_up = time.monotonic() + _MOST_WAIT_S
        while time.monotonic() < give_up:
            with suppress(queue.Empty):  # In short waits, which Ctrl-C can end on Windows too.
                return self._lines.get(timeout=0.2) or self._fail()
        self._process.kill()
        raise self._error(f"was silent for {_MOST_WAIT_S:g} s")

    def _fail(self) -> NoReturn:
        self._lines.put("")
        status = self._process.wait()
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        cause = lines[-1] if lines else f"it ended with status {status}"
        raise self._error(f"did not start: {cause}")

    def _error(self, problem: str) -> Exception:
        from varflow_api.errors import ServiceError  # Which imports NumPy.

        return ServiceError(f"the embedded {self._name} service {problem}")

    def use_evaluators(self, addresses: str, secrets: dict[str, str]) -> None:
        self._tell(json.dumps({"addresses": addresses, "secrets": secrets}))
        self.wait()

    def _tell(self, line: str) -> None:
        assert self._process.stdin
        with suppress(OSError):  # It has died; the log says why.
            print(line, file=self._process.stdin, flush=True)


_started_early: dict[str, EmbeddedService] = {}


@contextmanager
def started_early(*names: str) -> Iterator[None]:
    """Within the block, `start` gives these services, which have been loading meanwhile."""
    _started_early.update({name: EmbeddedService(name) for name in names})
    try:
        yield
    finally:
        while _started_early:
            _started_early.popitem()[1].stop()


def start(name: str, cache_studies: float) -> EmbeddedService:
    return _started_early.pop(name, None) or EmbeddedService(name, cache_studies)


def _read(output: IO[str], lines: "queue.SimpleQueue[str]") -> None:
    """An empty line marks the end."""
    with suppress(OSError, ValueError), output:
        for line in map(str.strip, output):
            if line == COMPILING:
                print(_NOTICE, file=sys.stderr, flush=True)
            elif line:
                lines.put(line)
    lines.put("")


def _search_path() -> str:
    return os.pathsep.join(path for path in sys.path[1:] if path)


def _stop(process: "subprocess.Popen[str]", log: IO[bytes]) -> None:
    process.kill()  # It holds nothing that needs saving.
    assert process.stdin
    with suppress(OSError), log, process.stdin:
        process.wait()
