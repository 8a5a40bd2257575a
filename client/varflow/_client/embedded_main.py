"""The program that an embedded service runs: a token in, its address out, gone when input ends.

An optimizer is then sent its evaluators, if it comes to need any.
"""

import json
import os
import queue
import sys
import threading

from varflow_runtime.addresses import LOOPBACK, Address, parse_addresses
from varflow_runtime.authentication import load_authentication, load_credentials
from varflow_runtime.server import ServerSettings

_ANY_PORT = Address(LOOPBACK, 0)
_lines: queue.Queue[str] = queue.Queue()


def _follow_parent() -> None:
    """However the parent ends, its end of the pipe closes."""
    for line in sys.stdin:
        _lines.put(line)
    os._exit(0)


def _run_powerflow(settings: ServerSettings) -> None:
    from powerflow_service.server import serve

    with serve(settings, warm_everything=False) as server:
        print(server.address, flush=True)
        threading.Event().wait()


def _run_optimizer(settings: ServerSettings) -> None:
    from optimizer_service.server import JobSettings, serve
    from varflow_runtime.evaluators import Evaluators

    evaluators = Evaluators([_ANY_PORT])
    with serve(settings, evaluators, JobSettings()) as server:
        print(server.address, flush=True)
        given = json.loads(_lines.get())
        addresses = parse_addresses(given["addresses"], "powerflow")
        evaluators.connect(addresses, load_credentials(**given["secrets"]))
        print("linked", flush=True)
        threading.Event().wait()


def _main(name: str) -> None:
    threading.Thread(target=_follow_parent, daemon=True).start()
    # The token keeps out this machine's other users. The one caller needs no other limits.
    authentication = load_authentication(_lines.get())
    settings = ServerSettings(
        _ANY_PORT, authentication=authentication, max_calls=1024, max_request_bytes=256 << 20
    )
    (_run_powerflow if name == "powerflow" else _run_optimizer)(settings)


if __name__ == "__main__":
    _main(sys.argv[1])
