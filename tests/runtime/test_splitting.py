from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from varflow_runtime.splitting import ReplicaCount, learn_row_s, split_rows


@settings(max_examples=300)
@given(st.integers(0, 50_000), st.integers(0, 5_000), st.floats(-8, 2), st.integers(1, 40))
def test_parts_cover_the_rows_once_and_fit_a_message(rows, columns, log_row_s, evaluators):
    parts = split_rows(rows, columns, 10**log_row_s, evaluators)
    assert (parts[0].start, parts[-1].stop) == (0, rows)
    assert all(a.stop == b.start for a, b in pairwise(parts))
    sizes = np.array([part.stop - part.start for part in parts])
    assert sizes.min() > 0 or rows == 0
    assert sizes.max() * columns * 8 < 4e6
    assert np.ptp(sizes) < 16


def test_splitting_goes_by_the_work():
    assert len(split_rows(50, 19, 1.5e-6, evaluators=4)) == 1
    assert len(split_rows(1000, 500, 6e-6, evaluators=1)) == 2  # For their bytes.
    assert len(split_rows(400, 500, 6e-5, evaluators=4)) == 4
    assert len(split_rows(3, 500, 0.1, evaluators=4)) == 3


def test_a_short_call_does_not_make_rows_look_dear():
    assert learn_row_s(1e-6, rows=1, call_s=3e-4) == 1e-6
    assert learn_row_s(1e-6, rows=1, call_s=0.5) == 0.5
    assert learn_row_s(0.5, rows=10, call_s=1e-3) == 1e-4


def test_the_replica_count_follows_those_who_answer():
    replicas = ReplicaCount(expected=2)
    for names, count in ("a", 2), ("abc" * 20, 3), ("ac" * 20, 2), ("d" * 40, 1):
        for name in names:
            replicas.heard_from(name)
        assert replicas.count == count
