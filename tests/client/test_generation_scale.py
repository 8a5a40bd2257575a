"""`generation_scale` gives what a grid with that generation does. PYPOWER is the judge."""

import pytest
from pypower import idx_bus, idx_gen
from support import oracle, studies

import varflow

RTS = oracle.matpower_path("case24_ieee_rts")
LIGHT = {"load_scale": 0.6, "generation_scale": 0.55}


def judged_mw(load_scale, generation_scale):
    case = oracle.matpower_case("case24_ieee_rts")
    case |= {"bus": case["bus"].copy(), "gen": case["gen"].copy()}
    case["bus"][:, [idx_bus.PD, idx_bus.QD]] *= load_scale
    case["gen"][:, idx_gen.PG] *= generation_scale
    return oracle.loss_mw(oracle.solve(case))


def test_a_power_flow_a_row_and_a_snapshot(client):
    study = varflow.load_study(RTS, **LIGHT)
    assert client.powerflow(study).loss_mw == pytest.approx(judged_mw(**LIGHT), abs=1e-5)
    rows = client.evaluate(study, generation_scale=[0.7], load_scale=[0.75])
    assert rows.loss_mw[0] == pytest.approx(judged_mw(0.75, 0.7), abs=1e-5)
    given = client.powerflow(study, generation_mw=0.7 * study.grid.generators["p_mw"])
    assert given.loss_mw == pytest.approx(judged_mw(0.6, 0.7), abs=1e-5)
    load_mw = 0.6 * oracle.matpower_case("case24_ieee_rts")["bus"][:, idx_bus.PD]
    same = client.powerflow(study, load_mw=load_mw)
    assert same.loss_mw == pytest.approx(judged_mw(**LIGHT), abs=1e-5)


def test_a_search_and_a_schedule(client, tmp_path):
    study = varflow.load_study(RTS, **LIGHT, limits={"branch_flow": False})
    result = client.optimize(study)
    assert studies.confirm(study, result, tmp_path) < judged_mw(**LIGHT) - 0.5
    day = client.schedule(study, {"time": ["00:00", "01:00"], "load_scale": [0.6, 0.6]})
    assert day.periods[0].loss_mw == pytest.approx(result.loss_mw, rel=1e-3)


def test_a_slack_that_takes_up_much_gets_a_warning():
    (warning,) = varflow.load_study(RTS, load_scale=0.5).warnings
    assert "the slack must absorb about 1,289 MW" in warning
    assert not varflow.load_study(RTS, **LIGHT).warnings
    assert not varflow.load_study(RTS, load_scale=0.95).warnings
