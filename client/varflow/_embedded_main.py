"""The program that an embedded service runs: settings in, address out, gone when input ends."""

import json
import os
import queue
import sys
import threading
from contextlib import AbstractContextManager
from typing import Any

from varflow_runtime.addresses import LOOPBACK, Address, parse_address
from varflow_runtime.server import Server, ServerSettings


def _follow_parent(lines: "queue.Queue[str]") -> None:
    """However the parent ends, its end of the pipe closes."""
    for line in sys.stdin:
        lines.put(line)
    os._exit(0)


def _service(name: str, lines: "queue.Queue[str]") -> AbstractContextManager[Server]:
    settings = ServerSettings(Address(LOOPBACK, 0))
    if name == "powerflow":
        from powerflow_service.server import serve as serve_powerflow

        return serve_powerflow(settings)
    from optimizer_service.server import serve as serve_optimizer

    given: dict[str, Any] = json.loads(lines.get())
    return serve_optimizer(settings, [parse_address(a, "powerflow") for a in given["evaluators"]])


def _main(name: str) -> None:
    lines: queue.Queue[str] = queue.Queue()
    follower = threading.Thread(target=_follow_parent, args=[lines], daemon=True)
    follower.start()
    with _service(name, lines) as server:
        print(server.address, flush=True)
        follower.join()


if __name__ == "__main__":
    _main(sys.argv[1])
