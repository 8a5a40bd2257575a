"""Services started as child processes, for a client that was given no address."""

import json
import os
import subprocess
import sys
import tempfile
import weakref
from contextlib import suppress
from secrets import token_urlsafe
from typing import IO

from varflow_api.errors import ServiceError


class EmbeddedService:
    """Starts loading at once. It cannot outlive this process."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.token = token_urlsafe(32)
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - closed with the process
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "varflow._client.embedded_main", name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            # The child must find varflow where this process did. BLAS threads would only spin.
            env=os.environ | {"PYTHONPATH": _search_path(), "OPENBLAS_NUM_THREADS": "1"},
            # Ctrl-C is for the client, which then needs the services for the best so far.
            start_new_session=True,
        )
        self.stop = weakref.finalize(self, _stop, self._process, self._log)
        self._tell(self.token)

    def wait(self) -> str:
        """The service's next line. The first is its address, once it is healthy."""
        assert self._process.stdout
        if line := self._process.stdout.readline().strip():
            return str(line)
        status = self._process.wait()
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").strip().splitlines()
        cause = lines[-1] if lines else f"it ended with status {status}"
        raise ServiceError(f"the embedded {self._name} service did not start: {cause}")

    def use_evaluators(self, addresses: str, secrets: dict[str, str]) -> None:
        self._tell(json.dumps({"addresses": addresses, "secrets": secrets}))
        self.wait()

    def _tell(self, line: str) -> None:
        assert self._process.stdin
        with suppress(OSError):  # It has died; the log says why.
            print(line, file=self._process.stdin, flush=True)


def _search_path() -> str:
    return os.pathsep.join(path for path in sys.path[1:] if path)


def _stop(process: "subprocess.Popen[str]", log: IO[bytes]) -> None:
    process.kill()  # It holds nothing that needs saving.
    with suppress(OSError), log, process:
        pass
