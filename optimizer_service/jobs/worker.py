"""A worker: it runs the jobs that come down its pipe, one at a time, and reports on them."""

import logging
import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from logging.handlers import QueueHandler
from typing import Any, NamedTuple

from optimizer_service.jobs.tasks import make_task
from optimizer_service.monitor import Monitor
from varflow_api.bound import Bound
from varflow_api.codec import encode
from varflow_api.job import OUTCOME_FIELDS, Outcome
from varflow_api.search import Result, StopReason
from varflow_api.v1 import optimizer_pb2 as pb
from varflow_model.errors import VarflowError
from varflow_runtime.evaluators import EvaluatorAccess, Evaluators

_log = logging.getLogger(__name__)
Pipe = Any  # An end of a `multiprocessing.Pipe`, whose class differs on Windows.
CANCEL = "cancel"
_REPORT_EVERY_S = 0.05
_MOST_RESULT_BYTES = 900 << 20
"""Neither kind of job database holds a value of over a gigabyte."""


class Order(NamedTuple):
    job_id: str
    request: bytes
    access: EvaluatorAccess
    hurried: bool


class Report(NamedTuple):
    job: bytes
    """A `Job` with its state and progress and, once it has ended, its outcome or error."""
    evaluators: int
    calls_waiting: int
    cpu_s: float
    """The process's, since the last report."""


class JobRunner:
    def __init__(self, pipe: Pipe) -> None:
        self._pipe, self._sending = pipe, threading.RLock()
        self._orders: queue.SimpleQueue[tuple[Order, Monitor] | None] = queue.SimpleQueue()
        self._evaluators: Evaluators | None = None
        self._cpu_s = time.process_time()

    def run(self, on_hang_up: Callable[[], object] = lambda: None) -> None:
        threading.Thread(target=self._listen, args=(on_hang_up,), daemon=True).start()
        while taken := self._orders.get():
            order, monitor, ended = *taken, threading.Event()
            reporter = threading.Thread(target=self._keep_reporting, args=(monitor, ended))
            reporter.start()
            job = self._execute(order, monitor)
            ended.set()
            reporter.join()
            self._report(job, monitor)

    def put_nowait(self, message: Report | logging.LogRecord) -> None:
        """Send a message. It has this name so that a `QueueHandler` can call it."""
        with self._sending, suppress(OSError):  # The listener finds that the optimizer has gone.
            self._pipe.send(message)

    def _listen(self, on_hang_up: Callable[[], object]) -> None:
        cancelled = threading.Event()
        with suppress(EOFError, OSError):
            while True:
                if (message := self._pipe.recv()) == CANCEL:
                    cancelled.set()
                else:
                    self._orders.put((message, Monitor(cancelled := threading.Event())))
        on_hang_up()
        cancelled.set()
        self._orders.put(None)

    def _execute(self, order: Order, monitor: Monitor) -> pb.Job:
        """Run the search, and say how it ended, whatever went wrong."""
        try:
            if not self._evaluators or self._evaluators.access != order.access:
                self._evaluators = Evaluators(*order.access)
            evaluators = self._evaluators.for_job(order.job_id, monitor.cancelled, order.hurried)
            task = make_task(pb.SubmitJobRequest.FromString(order.request), evaluators)
            monitor.limit_to(task.options.time_limit_s)
            # Checking the request on arrival, and sending the result, each take about this long.
            monitor.sending_s = 2 * monitor.seconds
            result = task.run(monitor)
            cancelled = monitor.is_cancelled and _was_cut_short(result)
            job = pb.Job(state=pb.JOB_STATE_CANCELLED if cancelled else pb.JOB_STATE_SUCCEEDED)
            encode(result, getattr(job, OUTCOME_FIELDS[type(result)]))
            if job.ByteSize() <= _MOST_RESULT_BYTES:
                return job
            problem = (
                f"its result is over {_MOST_RESULT_BYTES >> 20} MB: "
                "ask for fewer periods, trials or iterations"
            )
        except VarflowError as error:
            if monitor.is_cancelled:  # While it waited for an evaluator.
                return pb.Job(state=pb.JOB_STATE_CANCELLED)
            problem = str(error)
        except MemoryError:
            problem = "the optimizer has too little memory for it"
        except BaseException:  # A solver that is written in Rust raises one when it panics.
            _log.exception("job met an internal error", extra={"job_id": order.job_id})
            problem = "an internal error: see the optimizer's log"
        return pb.Job(state=pb.JOB_STATE_FAILED, error=problem)

    def _keep_reporting(self, monitor: Monitor, ended: threading.Event) -> None:
        reported = None
        while not ended.wait(_REPORT_EVERY_S):
            # The whole seconds make a report due each second, which shows that the worker lives.
            if (now := (monitor.progress, self._calls_waiting, int(monitor.seconds))) != reported:
                self._report(pb.Job(state=pb.JOB_STATE_RUNNING), monitor)
                reported = now

    def _report(self, job: pb.Job, monitor: Monitor) -> None:
        encode(monitor.progress, job.progress)
        before_s, self._cpu_s = self._cpu_s, time.process_time()
        count = self._evaluators.count if self._evaluators else 0
        report = Report(job.SerializeToString(), count, self._calls_waiting, self._cpu_s - before_s)
        self.put_nowait(report)

    @property
    def _calls_waiting(self) -> int:
        return len(self._evaluators.waiting) if self._evaluators else 0


class _LogForwarder(QueueHandler):
    def prepare(self, record: logging.LogRecord) -> logging.LogRecord:
        """Keep the traceback out of the message, which is a constant."""
        if record.exc_info:
            record.traceback = logging.Formatter().formatException(record.exc_info)
        record.msg, record.args, record.exc_info = record.getMessage(), None, None
        return record


def run_process(pipe: Pipe) -> None:
    """A worker process ends with the optimizer, whose drain a signal to the group must not cut."""
    for each in signal.SIGINT, signal.SIGTERM:
        signal.signal(each, signal.SIG_IGN)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # HiGHS sometimes prints a line of its own.
    runner = JobRunner(pipe)
    logging.basicConfig(handlers=[_LogForwarder(runner)], force=True)  # type: ignore[arg-type]
    logging.captureWarnings(True)
    import optimizer_service.jobs.preload  # noqa: F401 - so that an idle worker is ready

    runner.run(on_hang_up=lambda: os._exit(0))


def _was_cut_short(result: Outcome) -> bool:
    if isinstance(result, Bound):
        return result.cut_short
    bound = result.bound if isinstance(result, Result) else None
    return result.search.stop_reason is StopReason.CANCELLED or bool(bound and bound.cut_short)
