"""What a job is likely to need, from the sizes in its request. The rates were measured."""

import math
from enum import IntEnum
from typing import NamedTuple

from optimizer_service.auto.method import AUTO
from optimizer_service.population.base import MOST_PAIRED
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_api.v1.search_pb2 import SearchOptions
from varflow_runtime.study_handle import count_outages

SHORT_S = 5.0
_WORKER_BYTES = 60e6
_MOST_BOUND_BYTES = 2e9


class Priority(IntEnum):
    LONG = 0
    SHORT = 1
    URGENT = 2


class Demand(NamedTuple):
    priority: Priority
    memory_bytes: int


def estimate(request: SubmitJobRequest, options: SearchOptions) -> Demand:
    """`options` have their defaults filled in."""
    first_period = next(iter(request.schedule.snapshots), request.schedule.study)
    studies = {"schedule": first_period, "bound": request.bound}
    study = studies.get(request.WhichOneof("problem") or "", request.study)
    buses, outages = len(study.grid.buses), count_outages(study)
    dimension = len(study.controls) + len(request.dispatch.units)

    if options.method == AUTO:
        periods = max(1, len(request.schedule.hours))
        seconds = options.trials * periods * 4e-3 * (buses + dimension) * (1 + outages / 10)
        memory = buses * (50e3 + 20e3 * (periods - 1) + 100e3 * bool(outages))
    else:
        points = options.trials * options.population
        point_s = 1e-7 * (buses * (1 + outages) + dimension)
        seconds = options.iterations * (1e-3 + points * point_s)
        pairs = options.population * (options.population <= MOST_PAIRED)
        memory = buses * 10e3 + points * (100 * dimension + 32 * pairs)
    if options.bound or request.HasField("bound"):
        seconds += 0.1 * buses
        memory += min(buses * 0.6e6, _MOST_BOUND_BYTES)

    is_short = min(seconds, options.time_limit_s or math.inf) <= SHORT_S
    priority = Priority.URGENT if request.urgent else Priority.SHORT if is_short else Priority.LONG
    return Demand(priority, int(_WORKER_BYTES + memory))
