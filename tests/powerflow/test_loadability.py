import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower import idx_bus, idx_gen
from pypower.api import ext2int, makeYbus
from support import oracle
from support.grids import bus, case, gen, line, random_case
from support.processes import run_cli, run_json

import varflow
from varflow_model.limits import Limits
from varflow_model.objective import Objective, Penalty


def raised(grid, added_mw):
    grid = copy.deepcopy(grid)
    factor = 1 + added_mw / grid["bus"][:, idx_bus.PD].sum()
    grid["bus"][:, [idx_bus.PD, idx_bus.QD]] *= factor
    grid["gen"][:, idx_gen.PG] *= factor
    return grid


@pytest.mark.parametrize("q_mvar", [0, 30, -30])
def test_two_buses_have_the_textbook_nose(client, q_mvar):
    grid = case([bus(1, 3), bus(2, p=40, q=q_mvar)], [gen(1)], [line(1, 2, r=0, x=0.2)])
    angle = np.arctan2(q_mvar, 40)
    found = client.loadability(grid, bus=2)
    assert found.margin_mw + 40 == pytest.approx(250 * np.cos(angle) / (1 + np.sin(angle)), 1e-5)
    assert (found.ended_by, found.weakest_buses, found.load_mw) == ("nose", (2,), 40)


def test_twin_feeders_collapse_together(client):
    lines = [line(1, 2, r=0, x=0.2), line(1, 3, r=0, x=0.2)]
    grid = case([bus(1, 3), bus(2, p=40), bus(3, p=40)], [gen(1)], lines)
    assert client.loadability(grid).margin_mw == pytest.approx(2 * 210, rel=1e-5)


def test_a_q_limit_can_end_the_curve(client):
    """Holding 1 p.u. at both ends, P = sin(d) / x and Q = (1 - cos(d)) / x."""
    gens = [gen(1), gen(2, q_max=400)]
    grid = case([bus(1, 3), bus(2, 2, p=40)], gens, [line(1, 2, r=0, x=0.2)])
    found = client.loadability(grid, bus=2, q_limits=True)
    assert found.margin_mw + 40 == pytest.approx(500 * np.sin(np.arccos(0.2)), rel=1e-5)
    assert (found.ended_by, found.limiting_bus) == ("q_limit", 2)


def test_the_curve_is_made_of_pypowers_solutions(client):
    grid = oracle.matpower_case("ieee30")
    found = client.loadability(grid)
    assert (found.added_mw[0], found.added_mw[-1]) == (0, found.margin_mw)
    assert (np.diff(found.added_mw) > 0).all()
    assert found.weakest_buses[0] == 30
    for added, voltages in zip(found.added_mw[:-8:6], found.vm_pu[:-8:6], strict=True):
        solved = oracle.solve(raised(grid, added))["bus"][np.array(found.weakest_buses) - 1]
        assert voltages == pytest.approx(solved[:, idx_bus.VM], abs=1e-5)


@given(st.integers(0, 10**6), st.booleans())
def test_just_below_the_margin_solves_and_just_above_does_not(client, seed, q_limits):
    grid = random_case(seed)
    found = client.loadability(grid, q_limits=q_limits)
    assert found.ended_by != "stalled"
    beyond = client.powerflow(raised(grid, found.margin_mw * 1.002), q_limits=q_limits)
    assert not beyond.converged or beyond.warnings
    if not q_limits:
        assert client.powerflow(raised(grid, found.margin_mw * 0.998)).converged


@pytest.mark.parametrize("q_limits", [False, True])
def test_batch_margins_equal_single_ones(client, q_limits):
    study = varflow.load_study("ieee57")
    vectors = oracle.random_vectors(study, 21)
    vectors[4] *= 0.3
    batch = client.evaluate(study, vectors, margin=True, l_index=True, q_limits=q_limits)
    assert np.isnan(batch.margin_mw[4])
    for row, vector in enumerate(vectors):
        single = client.loadability(study, vector, q_limits=q_limits)
        expected = (batch.margin_mw[row], batch.l_index[row])
        assert (single.margin_mw, single.l_index) == (
            expected if batch.converged[row] else (None,) * 2
        )


def test_the_l_index_follows_its_definition(client):
    study = varflow.load_study("ieee57")
    (vector,) = oracle.random_vectors(study, 1)
    grid = oracle.with_settings(oracle.matpower_case("ieee57"), study.controls.names, vector)
    solved = ext2int(oracle.solve(grid))
    ybus = makeYbus(100, solved["bus"], solved["branch"])[0].toarray()
    v = solved["bus"][:, idx_bus.VM] * np.exp(1j * np.radians(solved["bus"][:, idx_bus.VA]))
    load = solved["bus"][:, idx_bus.BUS_TYPE] == 1
    f = -np.linalg.solve(ybus[load][:, load], ybus[load][:, ~load])
    expected = abs(1 - f @ v[~load] / v[load]).max()
    assert client.evaluate(study, vector, l_index=True).l_index == pytest.approx([expected])


def test_every_term_of_the_objective(client):
    penalty = Penalty(voltage=500, generator_q=70)
    study = varflow.load_study("ieee30").replace(objective=Objective(1, 2, 3, 4, 5, penalty))
    batch = client.evaluate(study, oracle.random_vectors(study, 9), details=True)
    details = batch.details
    expected = (
        batch.loss_mw
        + 2 * batch.voltage_deviation_pu
        + 3 * abs(details.vm_pu - 1.1).sum(axis=1)
        + 4 * batch.l_index
        - 5 * batch.margin_mw
        + 500 * (details.voltage_violation_pu**2).sum(axis=1)
        + 70 * ((details.generator_q_violation_mvar / 100) ** 2).sum(axis=1)
    )
    assert batch.objective == pytest.approx(expected)


def test_a_least_margin_is_a_limit(client):
    study = varflow.load_study("ieee14").replace(limits=Limits())
    margin = client.loadability(study).margin_mw
    tight = study.replace(limits=Limits(min_margin_mw=margin + 1))
    violations = [v for v in client.powerflow(tight).violations if v.kind == "margin"]
    assert [(v.value, v.limit) for v in violations] == [(margin, margin + 1)]
    totals = [
        client.evaluate(each, study.controls.present).total_violation_pu[0]
        for each in (tight, study.replace(limits=Limits(min_margin_mw=margin - 1)))
    ]
    assert totals[0] - totals[1] == pytest.approx(0.01)


@pytest.mark.parametrize(("number", "message"), [(1, "is a slack bus"), (99, "is not in the grid")])
def test_a_bus_that_cannot_be_loaded(client, number, message):
    with pytest.raises(varflow.InputError, match=f"bus {number} {message}"):
        client.loadability("ieee14", bus=number)


def test_the_command(evaluator):
    command = "loadability", oracle.matpower_path("ieee30"), "--server", evaluator.address
    found = run_json(*command, "--bus", 30, "--q-limits", "--load-scale", 1.5)
    assert found["margin_mw"] == pytest.approx(4.7493, rel=5e-4)
    assert "Margin: 555.128" in run_cli(*command).stdout
    assert "generation cut to 73.7%" in run_cli(*command, "--load-scale", 4, status=3).stdout
