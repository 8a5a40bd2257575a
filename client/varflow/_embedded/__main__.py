"""The program that an embedded service runs: a token in, its address out, gone when input ends.

An optimizer is then sent its evaluators, if it comes to need any.
"""

import importlib
import json
import os
import queue
import sys
import threading
from typing import IO, TYPE_CHECKING

from varflow_runtime.loading import loading

if TYPE_CHECKING:
    from varflow_runtime.server import ServerSettings

_lines: queue.Queue[str] = queue.Queue()


def _take_stdin() -> IO[str]:
    """Move the parent's pipe off standard input.

    On Windows, loading a library that looks at standard input, as SciPy's do, hangs for as long
    as another thread is reading it.
    """
    pipe = os.fdopen(os.dup(0), encoding="utf-8")
    os.dup2(nothing := os.open(os.devnull, os.O_RDONLY), 0)
    os.close(nothing)
    return pipe


def _follow_parent(pipe: IO[str]) -> None:
    """However the parent ends, its end of the pipe closes."""
    for line in pipe:
        _lines.put(line)
    os._exit(0)


def _run_powerflow(settings: "ServerSettings") -> None:
    from powerflow_service.server import on_compiling, serve
    from varflow._embedded import COMPILING

    on_compiling(lambda: print(COMPILING, flush=True))
    with serve(settings, cache_studies=float(sys.argv[2])) as server:
        print(server.address, flush=True)
        threading.Event().wait()


def _run_optimizer(settings: "ServerSettings") -> None:
    from optimizer_service.server import JobSettings, serve
    from varflow_runtime.addresses import parse_addresses
    from varflow_runtime.authentication import load_credentials
    from varflow_runtime.evaluators import Evaluators

    evaluators = Evaluators([settings.listen])
    with serve(settings, evaluators, JobSettings(embedded=True)) as server:
        print(server.address, flush=True)
        given = json.loads(_lines.get())
        addresses = parse_addresses(given["addresses"], "powerflow")
        evaluators.connect(addresses, load_credentials(**given["secrets"]))
        print("linked", flush=True)
        threading.Event().wait()


def _main(name: str) -> None:
    threading.Thread(target=_follow_parent, args=(_take_stdin(),), daemon=True).start()
    with loading():
        importlib.import_module(f"{name}_service.server")
    from varflow_runtime.addresses import LOOPBACK, Address
    from varflow_runtime.authentication import load_authentication
    from varflow_runtime.server import ServerSettings

    # The token keeps out this machine's other users. The one caller needs no other limits.
    settings = ServerSettings(
        Address(LOOPBACK, 0),
        authentication=load_authentication(_lines.get()),
        max_calls=1024,
        max_request_bytes=256 << 20,
    )
    (_run_powerflow if name == "powerflow" else _run_optimizer)(settings)


if __name__ == "__main__":
    _main(sys.argv[1])
