"""The optimizer's workers: starting, reusing, measuring and ending them."""

import errno
import multiprocessing
import multiprocessing.util
import os
import shutil
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from optimizer_service.jobs.worker import JobRunner, run_process

_IDLE_S = 60.0
_MOST_IDLE_BYTES = 150e6
"""A worker that has grown beyond this is ended after its job, which frees that memory."""
_SHORTAGES = errno.EAGAIN, errno.EMFILE, errno.ENFILE, errno.ENOMEM


class WorkerProcess:
    """The optimizer's end of a worker. The first to call `start` waits for the process."""

    def __init__(self, pool: "WorkerPool") -> None:
        self.pipe, self._far_end = multiprocessing.Pipe()
        self.reusable, self.idle_since = True, time.monotonic()
        self._pool, self._starting = pool, threading.Lock()
        self._child: Any = None
        self._process: psutil.Process | None = None
        self._inherited_bytes = 0
        self._cores: list[int] | None = None
        self.start_error = ""

    def start(self) -> None:
        """If it cannot start, `pipe` is found closed, and `start_error` says why."""
        with self._starting, suppress(psutil.Error):
            if not self._far_end.closed:
                try:
                    with self._far_end:
                        self._child = self._pool.launch(self._far_end)
                except (OSError, EOFError) as error:
                    self.start_error = getattr(error, "strerror", None) or str(error)
                    return
                self._process = psutil.Process(self._child.pid)
                self._inherited_bytes = self.memory_bytes * self._pool.forks

    @property
    def memory_bytes(self) -> int:
        """Less what it shares with the other workers."""
        with suppress(psutil.Error):
            if self._process:
                memory = self._process.memory_info()
                return max(0, memory.rss - getattr(memory, "shared", 0) - self._inherited_bytes)
        return 0

    def confine(self, cores: list[int]) -> None:
        """Run only on these cores. Unlike a lower priority, that can be undone without root."""
        if not self._process or cores == (self._cores or self._pool.cores):
            return
        self._cores, threads = cores, [self._process.pid]
        with suppress(psutil.Error):
            if sys.platform == "linux":  # There, each thread has an affinity of its own.
                threads = [thread.id for thread in self._process.threads()]
        for thread in threads:
            with suppress(psutil.Error, OSError, ValueError):
                psutil.Process(thread).cpu_affinity(cores)

    def kill(self) -> None:
        with suppress(psutil.Error):
            if self._process:
                self._process.kill()

    def end(self) -> None:
        with self._starting:
            self.reusable = False
            self._far_end.close()
            self.kill()
        self.pipe.close()


class WorkerThread(WorkerProcess):
    """A worker in this process, which takes no time to start but cannot be killed."""

    def start(self) -> None:
        if self._child is None:
            self._child = threading.Thread(target=JobRunner(self._far_end).run, daemon=True)
            self._child.start()

    def end(self) -> None:
        self.reusable = False
        self.pipe.close()


class WorkerPool:
    """One thread uses it. It keeps a spare worker ready, since starting one can take a second.

    An `embedded` pool runs one job in a thread, and starts processes only for more at once.
    """

    def __init__(self, embedded: bool) -> None:
        self.forks = sys.platform == "linux" and not embedded
        self._idle: list[WorkerProcess] = [WorkerThread(self)] if embedded else []
        self._keeps_spare = not embedded
        self._socket_folder = ""
        self.cores: list[int] = getattr(psutil.Process(), "cpu_affinity", list)()
        """Those that the workers may use. None is listed where that cannot be chosen."""
        os.environ["PYTHONSAFEPATH"] = "1"  # No worker may import from the working directory.

    def launch(self, pipe: Any) -> Any:
        """Fork a process from a server that has the solvers loaded, or else start one afresh."""
        context: Any = multiprocessing.get_context("forkserver" if self.forks else "spawn")
        process = context.Process(target=run_process, args=(pipe,), daemon=True)
        if not self.forks:
            process.start()
            return process
        context.set_forkserver_preload([run_process.__module__, "optimizer_service.jobs.preload"])
        try:
            self._socket_folder = multiprocessing.util.get_temp_dir()
            process.start()
        except OSError as error:
            if error.errno in _SHORTAGES:
                raise
            # The server's socket has nowhere to be, or its path is too long.
            self.forks = False
            return self.launch(pipe)
        return process

    def acquire(self) -> WorkerProcess:
        while self._idle:
            # An idle worker says nothing, so one that can be read has died.
            if not _is_readable(worker := self._idle.pop()):
                return worker
            worker.end()
        self._keeps_spare = True
        return WorkerProcess(self)

    def release(self, worker: WorkerProcess) -> None:
        if worker.reusable and worker.memory_bytes < _MOST_IDLE_BYTES:
            worker.idle_since = time.monotonic()
            self._idle.append(worker)
        else:
            worker.end()

    def tend(self) -> None:
        if len(self._idle) > 1 and time.monotonic() > self._idle[0].idle_since + _IDLE_S:
            self._idle.pop(0).end()
        if self._keeps_spare and not self._idle:
            self._idle.append(spare := WorkerProcess(self))
            threading.Thread(target=spare.start, name="spare", daemon=True).start()
        multiprocessing.active_children()  # This reaps those that have ended.

    def close(self) -> None:
        while self._idle:
            self._idle.pop().end()
        if self._socket_folder:
            shutil.rmtree(self._socket_folder, ignore_errors=True)


def _is_readable(worker: WorkerProcess) -> bool:
    try:
        return worker.pipe.poll()
    except OSError:  # As Windows reports a closed pipe.
        return True
