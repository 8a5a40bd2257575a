"""ZIP loads, remote regulation, DC links, SVCs and varying admittances, against Open Load Flow."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import oracle, powsybl

import varflow
from varflow_model.devices import BusMode
from varflow_model.limits import Security
from varflow_model.participation import Slack
from varflow_model.study import Growth
from varflow_runtime.study_handle import StudyHandle

SEEDS = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("equipment") / "grid.xiidm"

    def made_up(seed, varying=False):
        path.write_text((powsybl.varying_grid if varying else powsybl.random_grid)(seed))
        return path, varflow.load_study(path)

    return made_up


@settings(max_examples=25)
@given(SEEDS, st.booleans(), st.sampled_from(Slack))
def test_the_base_case(client, load, seed, q_limits, slack):
    path, study = load(seed, varying=slack is Slack.SINGLE)
    study = study.replace(slack=slack)
    judged, ours = powsybl.solve(path, q_limits, slack), client.powerflow(study, q_limits=q_limits)
    assert powsybl.voltages(study, ours.buses["vm_pu"], judged) == pytest.approx(
        judged.vm_pu, abs=1e-6
    )
    assert ours.loss_mw == pytest.approx(judged.loss_mw, abs=1e-4)
    given_mw = -judged.network.get_generators()["p"].to_numpy()
    assert ours.generators["p_mw"][1:4] == pytest.approx(given_mw[1:], abs=1e-3)
    assert ours.consumption_mw == pytest.approx(
        judged.network.get_loads()["p"].sum() + 25, abs=1e-4
    )


def test_a_curve_does_not_follow_a_distributed_slack_and_says_so(load):
    study = load(0, varying=True)[1]
    assert "approximated" not in " ".join(study.warnings)
    assert "approximated: Q limits on" in " ".join(study.replace(slack="distributed").warnings)


def test_the_control_is_the_regulated_bus(load):
    controls = load(0)[1].controls
    assert controls.names == [
        "voltage:1",
        "voltage:3",
        "voltage:5",
        "tap:2-10",
        "tap:10-13",
        "shunt:10",
    ]
    assert controls.ids[1] == "unit G1, unit G2"


@settings(max_examples=6)
@given(SEEDS, st.booleans(), st.sampled_from(Slack))
def test_outages(client, load, seed, q_limits, slack):
    path, study = load(seed, varying=slack is Slack.SINGLE)
    study = study.replace(slack=slack)
    outages = "L01", "L23", "L45", "T G1", "T G3", "T D", "unit G2", "unit G3"
    secured = study.replace(security=Security(outages, q_limits=q_limits))
    ours = client._services.evaluators().solve(
        StudyHandle(secured.export()), None, outage_voltages=True
    )
    compared = 0
    for outage, vm_pu in zip(ours.outages, ours.outage_vm_pu, strict=True):
        if judged := powsybl.solve(path, q_limits, out=outage.id, slack=slack):
            assert powsybl.voltages(study, vm_pu, judged) == pytest.approx(judged.vm_pu, abs=1e-5)
            compared += 1
    assert compared >= len(outages) - 2


@settings(max_examples=5)
@given(SEEDS, st.booleans(), st.sampled_from(Slack))
def test_a_row_is_the_same_to_the_bit_in_any_batch(client, load, seed, q_limits, slack):
    study = load(seed, True)[1].replace(q_limits=q_limits, slack=slack, security=Security("all"))
    vectors = oracle.random_vectors(study, 19, seed)
    whole, part = (client.evaluate(study, v, margin=True) for v in (vectors, vectors[::-3]))
    for column in ("loss_mw", "total_violation_pu", "margin_mw", "iterations"):
        np.testing.assert_array_equal(getattr(whole, column)[::-3], getattr(part, column))
    assert whole.converged.any()


@settings(max_examples=8)
@given(SEEDS, st.booleans())
def test_the_margin_is_where_added_load_stops_solving(client, load, seed, q_limits):
    study = load(seed, True)[1].replace(q_limits=q_limits, loadability=Growth(bus=4, p_only=True))
    margin_mw, grid = client.loadability(study).margin_mw, study.grid

    def solves(added_mw):
        loads = grid.loads.copy()
        loads["p_mw"][np.flatnonzero(loads["bus"] == 4)[0]] += added_mw
        return client.powerflow(
            study.replace(case=dataclasses.replace(grid, loads=loads))
        ).converged

    assert solves(0.98 * margin_mw)
    assert not solves(1.02 * margin_mw)


def test_one_of_a_group_saturates_while_the_other_holds_the_bus(client, load):
    for seed in range(30):
        study = load(seed)[1]
        buses = client.powerflow(study, q_limits=True).buses
        if sorted(buses["mode"][6:8]) in (
            [BusMode.PV, BusMode.AT_Q_MIN],
            [BusMode.PV, BusMode.AT_Q_MAX],
        ):
            assert buses["vm_pu"][2] == pytest.approx(study.controls.present[1])
            return
    pytest.fail("no made-up grid has such a state")


def test_a_limit_on_current_is_reported_in_amperes(client, tmp_path):
    (path := tmp_path / "g.xiidm").write_text(powsybl.random_grid(1).replace('"400"', '"60"'))
    amperes = powsybl.solve(path).network.get_lines()["i1"]
    violations = {v.element_id: v.value_a for v in client.powerflow(path).violations if v.limit_a}
    assert violations == pytest.approx(amperes[amperes > 60].to_dict())
    assert violations
