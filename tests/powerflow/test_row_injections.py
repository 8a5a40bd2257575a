"""Loads and generation by row, against PYPOWER and against each row as a study of its own."""

import copy
import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower import idx_bus, idx_gen
from support import oracle, powsybl
from support.model import definition_of, resolve
from support.processes import run_cli, run_json

import varflow
from varflow_model.limits import Range, Security
from varflow_model.participation import Slack
from varflow_model.row_injections import RowInjections


def varied(study, rows, seed=0):
    rng, usual = np.random.default_rng(seed), resolve(study).injections
    powers = {
        "load_mw": usual.load_mva.real,
        "load_mvar": usual.load_mva.imag,
        "generation_mw": usual.generation_mw,
    }
    return {
        name: each * rng.uniform(0.85, 1.15, (rows, len(each))) for name, each in powers.items()
    }


@pytest.mark.parametrize("name", ["ieee14", "ieee57", "ieee118"])
def test_random_loads_match_pypower(client, name):
    study, case = varflow.load_study(name), oracle.matpower_case(name)
    powers = varied(study, 9)
    powers["load_mw"] += 0.3  # So that buses with no load gain one.
    vectors = (oracle.random_vectors(study, 9) + 9 * study.controls.present) / 10
    batch = client.evaluate(study, vectors, details=True, **powers)
    for row, vector in enumerate(vectors):
        own = oracle.with_settings(copy.deepcopy(case), study.controls.names, vector)
        own["bus"][:, idx_bus.PD], own["bus"][:, idx_bus.QD] = (
            powers["load_mw"][row],
            powers["load_mvar"][row],
        )
        own["gen"][:, idx_gen.PG] = powers["generation_mw"][row]
        solved = oracle.solve(own)
        assert batch.details.vm_pu[row] == pytest.approx(solved["bus"][:, idx_bus.VM], abs=1e-7)
        assert batch.details.generator_p_mw[row] == pytest.approx(
            solved["gen"][:, idx_gen.PG], abs=1e-5
        )
        assert batch.loss_mw[row] == pytest.approx(oracle.loss_mw(solved), abs=1e-5)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(Slack))
def test_every_output_is_that_of_the_row_as_a_study(
    client, tmp_path_factory, seed, q_limits, slack
):
    (path := tmp_path_factory.getbasetemp() / "rows.xiidm").write_text(powsybl.varying_grid(seed))
    security = Security(("L01", "unit G2", "T D"), voltage=Range(0.999, 1.001))
    study = varflow.load_study(path).replace(
        q_limits=q_limits, slack=slack, security=security, load_scale=0.9
    )
    powers = varied(study, 3, seed) | {"load_scale": np.array([0.8, 1.0, 1.1])}
    powers["generation_mw"][1, 2] = 0.0
    batch = client.evaluate(study, details=True, margin=True, **powers)
    for row in range(3):
        own = RowInjections(**powers).as_study(definition_of(study), row)
        alone = client.evaluate(
            study.replace(case=own.grid, load_scale=1.0), details=True, margin=True
        )
        assert batch.margin_mw[row] == pytest.approx(alone.margin_mw[0], rel=1e-4, nan_ok=True)
        for name, values in dataclasses.asdict(alone.details).items():
            if values is None:
                assert getattr(batch.details, name) is None
                continue
            assert getattr(batch.details, name)[row] == pytest.approx(
                values[0], abs=2e-5, nan_ok=True
            ), name


def test_a_row_has_the_same_bits_in_any_batch(client):
    study = varflow.load_study("ieee30").replace(q_limits=True, security=Security("all"))
    powers = varied(study, 21)
    powers["load_mw"][4] *= 9
    whole = client.evaluate(study, margin=True, **powers)
    assert not whole.converged[4]
    for rows in ([7], [20, 4, 3], list(range(21))[::-1]):
        part = client.evaluate(
            study, margin=True, **{name: each[rows] for name, each in powers.items()}
        )
        for name in ("loss_mw", "margin_mw", "total_violation_pu"):
            assert getattr(part, name).tobytes() == getattr(whole, name)[rows].tobytes()


def test_a_scale_stands_in_for_the_studys(client):
    study, seen = varflow.load_study("ieee30").replace(load_scale=1.3), []
    batch = client.evaluate(study, load_scale=np.linspace(0.5, 1.1, 35_040), progress=seen.append)
    assert batch.loss_mw[-1] == pytest.approx(
        client.powerflow(study.replace(load_scale=1.1)).loss_mw
    )
    assert (seen[-1].fraction, seen[-1].evaluations) == (1, 35_040)


def test_only_the_details_named_are_sent(client):
    whole = client.evaluate("ieee14", load_scale=[1, 1.1], details=True).details
    some = client.evaluate("ieee14", load_scale=[1, 1.1], details=["vm_pu", "p_to_mw"]).details
    assert (some.vm_pu.tolist(), some.p_to_mw.tolist()) == (
        whole.vm_pu.tolist(),
        whole.p_to_mw.tolist(),
    )
    assert some.va_deg.shape == (2, 0)
    with pytest.raises(varflow.InputError, match="has no 'vm'"):
        client.evaluate("ieee14", details="vm")


@pytest.mark.parametrize(
    ("powers", "message"),
    [
        ({"load_mw": np.ones((2, 13))}, r"load_mw: has shape \(2, 13\), not \(2, 14\)"),
        ({"load_scale": [1, 1], "generation_mw": np.ones((3, 5))}, r"load_scale: has shape \(2,\)"),
        ({"load_scale": [1, 110]}, r"load_scale\[1\]: has 110.*not a percentage"),
        ({"load_mvar": np.full((1, 14), np.nan)}, r"load_mvar\[0\]: has nan"),
    ],
)
def test_mistakes_are_named(client, powers, message):
    with pytest.raises(varflow.InputError, match=message):
        client.evaluate("ieee14", **powers)


def test_rows_from_a_csv_file(client, evaluator, tmp_path):
    (rows := tmp_path / "rows.csv").write_text(
        "hour;Load scale;load_mw:3;generation_mw:2\na;90%;80;30\nb;1,1;100,5;50\n"
    )
    found = run_json("evaluate", "ieee14", rows, "--server", evaluator.address)["rows"]
    case = oracle.matpower_case("ieee14")
    case["bus"][:, [idx_bus.PD, idx_bus.QD]] *= 1.1
    case["bus"][2, idx_bus.PD], case["gen"][1, idx_gen.PG] = 100.5, 50
    assert (found[1]["hour"], found[1]["loss_mw"]) == (
        "b",
        pytest.approx(oracle.loss_mw(oracle.solve(case))),
    )
    rows.write_text("load_mw:99\n1\n")
    refused = run_cli("evaluate", "ieee14", rows, "--server", evaluator.address, status=2)
    assert "line 1, load_mw:99: bus 99 is not in the grid" in refused.stderr
