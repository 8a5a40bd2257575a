import numpy as np
import pytest
from pypower.api import case9, case14
from support import oracle
from support.processes import Service

import varflow


def test_every_public_name_exists():
    assert all(hasattr(varflow, name) for name in [*varflow.__all__, "__version__"])
    assert not hasattr(varflow, "nothing")


def test_a_pypower_dict_and_an_empty_batch(client):
    study = varflow.load_study(case9())
    assert study.controls.names == ["voltage:1", "voltage:2", "voltage:3"]
    assert client.evaluate(study, [[1, 1, 1]]).loss_mw == pytest.approx([4.9547], abs=1e-4)
    assert client.evaluate(study, np.empty((0, 3)), details=True).details.vm_pu.shape == (0, 9)


def test_any_array_layout_gives_the_same_answer(client):
    vectors = np.random.default_rng(0).uniform(0.95, 1.05, (3, 20)).astype(np.float32).T[::2]
    expected = client.evaluate(case9(), vectors.tolist()).loss_mw
    assert (client.evaluate(case9(), vectors).loss_mw == expected).all()


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ([[1, 1]], "vectors: a vector has 2 numbers, but the study has 3 controls"),
        ([[1, 1, 1], [1, np.nan, 1]], r"vectors\[1\]: voltage:2 is nan"),
        ([[1, 1, 1], [1, 1]], "rows of equal length"),
        ([["a", 1, 1]], "must be real numbers"),
        ([[1j, 1, 1]], "complex"),
        (np.ones((2, 2, 3)), r"has shape \(2, 2, 3\), not \(n, 3\)"),
    ],
)
def test_bad_vectors(client, vectors, message):
    with pytest.raises(varflow.InputError, match=message):
        client.evaluate(case9(), vectors)


def test_a_study_is_sent_again_to_an_evaluator_that_lacks_it(client, evaluator):
    study = varflow.load_study("ieee14")
    expected = client.powerflow(study).loss_mw
    with Service("powerflow") as empty, varflow.connect(powerflow=empty.address) as other:
        assert other.powerflow(study).loss_mw == expected
        assert empty.metric("varflow_calls_total", code="NOT_FOUND") == 1


def test_the_wrong_service_and_a_closed_client(evaluator):
    with (
        varflow.connect(optimizer=evaluator.address) as client,
        pytest.raises(varflow.ServiceError, match="another service"),
    ):
        client.optimize("ieee14")
    with pytest.raises(varflow.ServiceError, match="closed"):
        client.powerflow("ieee14")


def test_a_study_applies_to_another_snapshot(client):
    snapshot = case14()
    snapshot["bus"][:, 2:4] *= 1.1
    study = varflow.load_study("ieee14", case=snapshot)
    assert study.controls.names == varflow.load_study("ieee14").controls.names
    expected = oracle.loss_mw(oracle.solve(snapshot))
    assert client.powerflow(study).loss_mw == pytest.approx(expected)
    with pytest.raises(varflow.InputError, match="case: can be given only with a study"):
        varflow.load_study(snapshot, case=snapshot)
