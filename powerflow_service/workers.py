"""The threads that run the kernel."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from powerflow_service.kernel.data import Network
from powerflow_service.kernel.lanes import WIDTH
from powerflow_service.kernel.state import State, adopt, new_state, shape_of_state
from varflow_api.errors import ServiceError
from varflow_model.arrays import Ints

Work = Callable[[State, int, int], object]

# Work is counted in buses times power flows. Waking a thread costs about this much.
_LEAST_SLICE = 8_000
# A few milliseconds, so that threads finish together and a small batch never waits long.
_LARGEST_SLICE = 100_000
# Work is due after about a hundred times what it takes, and then no later work goes before it.
_PATIENCE_S = 5e-6
_HEAD_START_S = 60.0

_abandoned: ContextVar[Ints] = ContextVar("abandoned")
_hurried = ContextVar("hurried", default=False)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def working_for(subscribe: Callable[[Callable[[], None]], bool], hurried: bool) -> Iterator[None]:
    """Work started in this block ends early once the function given to `subscribe` is called.

    `subscribe` returns False if it is already too late. `hurried` work goes before the rest.
    """
    flag = np.zeros(1, np.int64)
    if not subscribe(lambda: flag.fill(1)):
        flag.fill(1)
    tokens = _abandoned.set(flag), _hurried.set(hurried)
    try:
        yield
    finally:
        _abandoned.reset(tokens[0])
        _hurried.reset(tokens[1])


def abandoned() -> Ints:
    """A flag that compiled code can read too."""
    return _abandoned.get(np.zeros(1, np.int64))


class Workers:
    """Runs at most `threads` kernels at once, over all callers, and lends them their lanes.

    One more may run beside them if it is too small to be worth a wait.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.rows_at_once = threads * WIDTH
        self._helpers = ThreadPoolExecutor(threads, "kernel")
        self._large, self._small = _Turns(threads), _Turns(1)

    def run(self, network: Network, rows: int, work: Work, cost: int = 1) -> None:
        """Call `work(state, begin, end)` on slices that cover `rows`, each `cost` power flows."""
        row_work = cost * len(network.nodes)
        slices = max(min(self.threads, rows * row_work // _LEAST_SLICE), 1)
        size = math.ceil(max(1, min(rows / slices, _LARGEST_SLICE / row_work)) / WIDTH) * WIDTH
        begins, flag = iter(range(0, rows, size)), abandoned()
        due = time.monotonic() + rows * row_work * _PATIENCE_S - _HEAD_START_S * _hurried.get()
        turns = self._small if max(rows, WIDTH) * row_work < _LEAST_SLICE else self._large

        def take_slices() -> None:
            for begin in begins:
                turns.take(due)
                try:
                    state = turns.borrow(network)
                    work(state, begin, min(begin + size, rows))
                    while not (flag[0] or turns.wanted_before(due)):
                        if (begin := next(begins, rows)) == rows:
                            break
                        work(state, begin, min(begin + size, rows))
                    turns.states.append((shape_of_state(network), state))
                finally:
                    turns.give_back()
                if flag[0]:
                    raise ServiceError("the caller has gone", "CANCELLED")

        helpers = [self._helpers.submit(take_slices) for _ in range(slices - 1)]
        take_slices()
        for helper in helpers:
            if not helper.cancel():  # One that never started is not waited for.
                helper.result()

    def close(self) -> None:
        self._helpers.shutdown()


class _Turns:
    """A semaphore whose waiters go in by earliest deadline first.

    So a small batch passes large ones, and equal ones end one after another, which lets the answer
    to one travel while the next is solved.
    """

    def __init__(self, places: int) -> None:
        self._changed = threading.Condition()
        self._free, self._waiting = places, list[float]()
        # Fresh memory costs more than a small batch does, so each turn's lanes are kept.
        self.states: list[tuple[object, State]] = []

    def take(self, due: float) -> None:
        with self._changed:
            self._waiting.append(due)
            self._changed.wait_for(lambda: self._free and due == min(self._waiting))
            self._waiting.remove(due)
            self._free -= 1
            self._changed.notify_all()

    def wanted_before(self, due: float) -> bool:
        with self._changed:
            return min(self._waiting, default=due) < due

    def give_back(self) -> None:
        with self._changed:
            self._free += 1
            self._changed.notify_all()

    def borrow(self, network: Network) -> State:
        try:
            shape, state = self.states.pop()
        except IndexError:
            return new_state(network)
        return adopt(network, state) if shape == shape_of_state(network) else new_state(network)
