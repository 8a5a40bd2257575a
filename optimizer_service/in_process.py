"""A search by the caller's own method, in the caller's process, with the same driver as a job."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable

from optimizer_service.dispatch.problem import DispatchProblem
from optimizer_service.driver import check_fit, search
from optimizer_service.monitor import Monitor
from optimizer_service.options import complete
from optimizer_service.population.base import Method
from optimizer_service.population.own import OwnMethod
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.codec import decode
from varflow_api.dispatch import DispatchResult
from varflow_api.search import Progress, Result, SearchOptions
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_model.dispatch import Dispatch
from varflow_model.errors import within
from varflow_runtime.evaluators import Evaluators

_TELL_EVERY_S = 0.1


def search_in_process(
    request: SubmitJobRequest,
    given: Method | type[Method],
    evaluators: Callable[[], Evaluators],
    progress: Callable[[Progress], None] | None,
) -> Result | DispatchResult:
    """`evaluators` is not called for a dispatch, which needs none."""
    options = decode(request.options, SearchOptions)
    method = OwnMethod(given, options.parameters)
    problem: DispatchProblem | ReactiveProblem
    if request.HasField("dispatch"):
        problem = DispatchProblem(decode(request.dispatch, Dispatch))
    else:
        with within("study"):
            problem = ReactiveProblem(request.study, evaluators())
    options = dataclasses.replace(options, method=method.name)
    check_fit(problem, options := complete(options, problem.dimension, method.inner))
    monitor = Monitor(threading.Event(), options.time_limit_s)
    monitor.listener = progress and _now_and_then(progress)
    result = search(problem, method, options, monitor)
    if progress:
        progress(monitor.progress)
    return result


def _now_and_then(progress: Callable[[Progress], None]) -> Callable[[Progress], None]:
    due = -math.inf

    def tell(now: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            progress(now)
            due = time.monotonic() + _TELL_EVERY_S

    return tell
