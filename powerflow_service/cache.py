"""The LRU cache of prepared studies, which is an evaluator's only state."""

import dataclasses
import hashlib
import math
import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from powerflow_service.evaluator import Evaluator
from powerflow_service.workers import Workers
from varflow_api.codec import decode
from varflow_api.errors import ServiceError
from varflow_api.status import STUDY_NOT_CACHED
from varflow_api.v1 import study_pb2
from varflow_model.errors import within
from varflow_model.grid import MAX_ROWS
from varflow_model.study import StudyDefinition

# What a study holds besides its arrays, in names and indexes. These err on the high side.
_BYTES_A_STUDY = 20_000
_BYTES_AN_ELEMENT = 500
# What sensitivities keep once they are asked for.
_BYTES_PER_OUTAGE = 500
_BYTES_PER_BRANCH = 900
_PREPARING_AT_ONCE = 16


class StudyCache:
    """Drops the study used longest ago once it holds more than `max_bytes`, but never the last."""

    def __init__(self, workers: Workers, max_bytes: int, max_studies: float = math.inf) -> None:
        self._workers = workers
        self._max_bytes, self._max_studies = max_bytes, max_studies
        self._entries: OrderedDict[str, tuple[Evaluator, int]] = OrderedDict()
        self._lock = threading.Lock()
        self._preparing = [threading.Lock() for _ in range(_PREPARING_AT_ONCE)]
        self.bytes = 0

    def get(self, study_id: str) -> Evaluator:
        if evaluator := self._find(study_id):
            return evaluator
        message = "this evaluator does not have that study: repeat the call with the whole study"
        raise ServiceError(message, "NOT_FOUND", STUDY_NOT_CACHED)

    def prepare(self, message: study_pb2.Study, path: str) -> tuple[str, Evaluator]:
        """The id and evaluator of the study at `path` in a request."""
        content = message.SerializeToString(deterministic=True)
        study_id = hashlib.sha256(content).hexdigest()
        if evaluator := self._find(study_id):
            return study_id, evaluator
        # The parts of a split batch bring a new study at the same moment. Prepare it once.
        with self._preparing[int(study_id, 16) % _PREPARING_AT_ONCE]:
            return study_id, self._find(study_id) or self._add(study_id, message, path)

    def _add(self, study_id: str, message: study_pb2.Study, path: str) -> Evaluator:
        with within(path):
            study = decode(message, StudyDefinition)
            evaluator = Evaluator(study, self._workers)

        grid = study.grid
        elements = len(study.controls) + sum(len(getattr(grid, table)) for table in MAX_ROWS)
        size = _BYTES_A_STUDY + _BYTES_AN_ELEMENT * elements + message.ByteSize()
        size += _BYTES_PER_BRANCH * len(grid.branches)
        size += _BYTES_PER_OUTAGE * len(evaluator.resolved.outages)
        resolved, prepared = evaluator.resolved, evaluator.prepared
        arrays = prepared.network, prepared.start, prepared.plan, *vars(resolved).values()
        # An evaluator keeps its last snapshot too.
        size += 2 * sum(map(_array_bytes, arrays))
        with self._lock:
            self._entries[study_id] = evaluator, size
            self.bytes += size
            while len(self._entries) > (1 if self.bytes > self._max_bytes else self._max_studies):
                self.bytes -= self._entries.popitem(last=False)[1][1]
        return evaluator

    def _find(self, study_id: str) -> Evaluator | None:
        with self._lock:
            if study_id not in self._entries:
                return None
            self._entries.move_to_end(study_id)
            return self._entries[study_id][0]


def _array_bytes(value: Any) -> int:
    if dataclasses.is_dataclass(value):
        return sum(map(_array_bytes, vars(value).values()))
    if hasattr(value, "_fields"):
        return sum(map(_array_bytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0
