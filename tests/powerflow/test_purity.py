"""A row's result depends on the study and that row alone, to the bit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import oracle
from support.processes import Service

import varflow


def row_bytes(batch):
    """Everything said about each row."""
    columns = {**vars(batch), **vars(batch.details)}
    arrays = [array for array in columns.values() if isinstance(array, np.ndarray)]
    return [b"".join(array[row].tobytes() for array in arrays) for row in range(len(batch))]


def mixed_rows(study):
    """Rows that need no step, a few, many, and rows that fail in each way."""
    present = study.controls.present
    vectors = oracle.random_vectors(study, 24)
    vectors[:8] = present + (vectors[:8] - present) * np.geomspace(1e-6, 0.5, 8)[:, None]
    vectors[8] = present
    for row, scale in enumerate([0.3, 1e-9, 1e200, 0.0, -1.0], start=9):
        vectors[row] = present * scale
    return vectors


@pytest.fixture(scope="module", params=[("ieee30", False), ("ieee118", False), ("ieee118", True)])
def alone(request, client):
    name, q_limits = request.param
    study = varflow.load_study(name)
    vectors = mixed_rows(study)

    def evaluate(rows, client=client):
        return row_bytes(client.evaluate(study, vectors[rows], details=True, q_limits=q_limits))

    return evaluate, [evaluate([row])[0] for row in range(len(vectors))]


@pytest.fixture(scope="module")
def other_clients():
    with (
        Service("powerflow", "--threads", 1) as one,
        Service("powerflow", "--threads", 5) as five,
        varflow.connect(powerflow=one.address) as first,
        varflow.connect(powerflow=five.address) as second,
    ):
        yield first, second


@given(rows=st.lists(st.integers(0, 23), min_size=2, max_size=40))
def test_in_any_batch(alone, rows):
    evaluate, expected = alone
    assert evaluate(rows) == [expected[row] for row in rows]


def test_on_any_evaluator_and_thread_count(alone, other_clients):
    evaluate, expected = alone
    rows = np.random.default_rng(1).integers(0, 24, 1501)
    for client in other_clients:
        assert evaluate(rows, client) == [expected[row] for row in rows]


def test_details_change_no_figure(client):
    study = varflow.load_study("ieee57")
    plain, full = (client.evaluate(study, mixed_rows(study), details=d) for d in (False, True))
    assert plain.details is None
    assert plain.loss_mw.tobytes() == full.loss_mw.tobytes()


def test_a_failed_row_has_a_reason_and_no_numbers(client):
    study = varflow.load_study("ieee30")
    batch = client.evaluate(study, mixed_rows(study), details=True)
    assert np.flatnonzero(~batch.converged).tolist() == [9, 10, 11, 12, 13]
    assert batch.status[9] == varflow.RowStatus.DIVERGED
    assert (batch.status[12:14] == varflow.RowStatus.INVALID_SETTING).all()
    assert not batch.feasible[9:14].any()
    for values in {**vars(batch), **vars(batch.details)}.values():
        if isinstance(values, np.ndarray) and values.dtype == float:
            assert np.isnan(values[9:14]).all()
            assert np.isfinite(values[batch.converged]).all()
