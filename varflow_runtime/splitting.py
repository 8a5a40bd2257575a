"""Splitting a batch into calls. gRPC's load balancer chooses the evaluator for each."""

import math
import threading
from itertools import pairwise

from varflow_api.sensitivities import MAX_SENSITIVITIES, MonitoredElements
from varflow_model.errors import InputError

# A call costs about half a millisecond, so a smaller share gains nothing.
_LEAST_SHARE_S = 0.002
# Other jobs' calls wait behind a part, and a part that is lost is solved again.
_LONGEST_PART_S = 0.05
# ... but an evaluator needs this many rows to keep several threads busy.
_ROWS_FOR_THREADS = 64
# ... unless they would take this long.
_LONGEST_FOR_THREADS_S = 2.0
_LANES = 8
_REQUEST_BYTES = 3 << 20


class ReplicaCount:
    """The number of live evaluators, estimated from the names in recent answers' trailers.

    gRPC does not tell, and behind a proxy it does not know.
    """

    def __init__(self, expected: int) -> None:
        self.count = self._expected = expected
        self.answers = 0
        self._last_heard: dict[str, int] = {}
        self._lock = threading.Lock()

    def heard_from(self, name: str) -> None:
        with self._lock:
            self.answers += 1
            self._last_heard.pop(name, None)  # Keeps the longest silent one first.
            self._last_heard[name] = self.answers
            # Calls go round in turn, so one that has missed several rounds has gone.
            since = self.answers - 8 * (self.count + 1)
            while self._last_heard[silent := next(iter(self._last_heard))] < since:
                del self._last_heard[silent]
            self.count = max(len(self._last_heard), self._expected if since < 0 else 1)


def learn_row_s(believed_s: float, rows: int, call_s: float) -> float:
    """The time of a row, after a call. A short call is mostly overhead, so gives only a bound."""
    return call_s / rows if call_s > _LEAST_SHARE_S else min(believed_s, call_s / rows)


def shares(work_s: float, evaluators: int) -> int:
    """Among how many evaluators it pays to share this much work."""
    return max(1, min(evaluators, int(work_s / _LEAST_SHARE_S)))


def split_rows(rows: int, columns: int, row_s: float, evaluators: int) -> list[slice]:
    """Nearly equal runs of rows, the same number for each evaluator."""
    by_bytes = max(1, _REQUEST_BYTES // (8 * max(1, columns)))
    for_threads = min(_ROWS_FOR_THREADS, math.ceil(_LONGEST_FOR_THREADS_S / row_s))
    longest = min(by_bytes, max(for_threads, int(_LONGEST_PART_S / row_s)))
    sharing = shares(rows * row_s, evaluators)
    if sharing == 1 and rows <= longest:
        return [slice(0, rows)]
    # An evaluator solves rows in groups, and a group takes as long however few rows it has.
    group = _LANES if min(longest, rows // sharing) >= 4 * _LANES else 1
    groups = math.ceil(rows / group)
    parts = min(groups, sharing * math.ceil(groups / (longest // group) / sharing))
    edges = (min(rows, group * (groups * part // parts)) for part in range(parts + 1))
    return [slice(begin, end) for begin, end in pairwise(edges)]


def split_subset_rows(
    rows: int, columns: int, outages: int, flow_s: float, evaluators: int
) -> list[slice]:
    """As `split_rows`, for rows of some outages each. No evaluator gets too few for its lanes."""
    sharing = max(1, min(evaluators, rows * outages // _LANES))
    return split_rows(rows, columns, flow_s * (1 + outages), sharing)


def split_elements(wanted: MonitoredElements, controls: int) -> list[MonitoredElements]:
    """As few parts as the size of an answer allows, since each solves the power flow again."""
    columns = max(1, controls + len(wanted.injection_buses))
    most_rows = min(MAX_SENSITIVITIES // columns, _REQUEST_BYTES // 4)
    if wanted.rows <= most_rows:
        return [wanted]
    if most_rows < 3:  # The losses, and the two outputs of one generator bus.
        raise InputError(
            "injection_buses", f"has too many entries: {len(wanted.injection_buses):,}"
        )
    parts, left = [], [wanted.buses, wanted.generator_buses, wanted.branches, wanted.reactive_sums]
    while any(map(len, left)):
        room, taken = most_rows - 1, []
        for n, rows_each in enumerate((1, 2, 1, 1)):
            taken.append(left[n][: room // rows_each])
            left[n] = left[n][len(taken[n]) :]
            room -= rows_each * len(taken[n])
        parts.append(
            MonitoredElements(taken[0], taken[1], taken[2], wanted.injection_buses, taken[3])
        )
    return parts


def split_outages(outages: int, outage_s: float, evaluators: int) -> list[slice]:
    """As `split_rows`, in longer runs, since each solves the base case again."""
    sharing = shares(outages * outage_s, evaluators)
    parts = sharing * math.ceil(outages * outage_s / _LONGEST_FOR_THREADS_S / sharing)
    edges = sorted({outages * part // parts for part in range(parts + 1)})
    return [slice(begin, end) for begin, end in pairwise(edges)]
