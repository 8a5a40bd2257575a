"""The threads that run the kernel."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from powerflow_service.kernel.data import Network, State, new_state
from powerflow_service.kernel.lanes import WIDTH

# Handing work to another thread costs about as much as solving this many buses.
_LEAST_SHARE = 8_000


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """Runs at most `threads` kernels at once, over all callers, and lends them their lanes."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.rows_at_once = threads * WIDTH
        self._pool = ThreadPoolExecutor(threads, "kernel")
        self._free = threading.Semaphore(threads)
        # Fresh memory costs more than a small batch does, so each turn's lanes are kept.
        self._states: list[tuple[object, State]] = []

    def run(self, network: Network, rows: int, work: Callable[[State, int, int], Any]) -> None:
        """Call `work(state, begin, end)` on ranges that together cover `rows`."""
        shares = max(1, min(self.threads, rows * len(network.nodes) // _LEAST_SHARE))
        size = max(1, math.ceil(rows / shares / WIDTH)) * WIDTH
        others = [
            self._pool.submit(self._run, network, work, begin, min(begin + size, rows))
            for begin in range(size, rows, size)
        ]
        if rows:
            self._run(network, work, 0, min(size, rows))
        for other in others:
            other.result()

    def close(self) -> None:
        self._pool.shutdown()

    def _run(
        self, network: Network, work: Callable[[State, int, int], Any], begin: int, end: int
    ) -> None:
        with self._free:
            try:
                owner, state = self._states.pop()
            except IndexError:
                owner = None
            if owner is not network.nodes:
                state = new_state(network)
            work(state, begin, end)
            self._states.append((network.nodes, state))
