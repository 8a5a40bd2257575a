"""Parallel transformers and the units of a plant move together, and large units keep a reserve."""

import re

import numpy as np
import pytest
from pypower import idx_brch, idx_gen
from support import grids, oracle
from support.samples import RAW

import varflow
from varflow._files.studies import study_template
from varflow._results.layout.result import result_blocks
from varflow_model.devices import BusMode
from varflow_model.moves import Moves

RECORD = re.search(r"(?m)^2,3,0,.*\n.*\n.*\n.*\n", RAW)[0]
METHODS = [{"explain": False}, {"method": "cpso", "max_evaluations": 2000}]


def test_those_in_step_stay_so_in_a_bare_case_and_in_its_study_file(client, tmp_path):
    (path := tmp_path / "g.raw").write_text(RAW.replace(RECORD, RECORD * 3))
    study = varflow.load_study(path)
    (file := path.with_suffix(".toml")).write_text(study_template(path, path.parent))
    assert varflow.load_study(file).export() == study.export()
    vector = client.optimize(study).vector
    assert vector[2] == vector[3] == vector[4] != study.controls.present[2]


def substation(second=(3, 5), ratio=1.0):
    """Two transformers in a loop with two bus couplers, which feed a load over a line."""
    buses = [grids.bus(1, 3), *map(grids.bus, range(2, 6)), grids.bus(6, p=60, q=20)]
    coupler = {"r": 1e-4, "x": 1e-3}
    lines = [
        grids.line(2, 4, r=0.002, tap=1.0),
        grids.line(*second, r=0.002, tap=ratio),
        *(grids.line(*ends, **coupler) for ends in ((2, 3), (4, 5))),
        grids.line(1, 2),
        grids.line(4, 6, r=0.05),
    ]
    return grids.case(buses, [grids.gen(1)], lines)


def circulating_mvar(case, study, vector):
    """With no load, all that a transformer carries goes round the loop."""
    case = oracle.with_settings(case, study.controls.names, vector)
    case["bus"][:, 2:4] = 0
    return abs(oracle.solve(case)["branch"][0, idx_brch.QF])


def with_taps(case, *blocks, **limits):
    controls = {"voltages": [], "taps": list(blocks), "shunts": []}
    return varflow.load_study(case, controls=controls, limits=limits)


@pytest.mark.parametrize("search", METHODS)
def test_unlike_transformers_in_a_small_loop_move_by_one_ratio(client, search):
    blocks = {"branches": ["2-4"], "step": 0.02}, {"branches": ["3-5"], "step": 0.0101}
    study = with_taps(case := substation(), *blocks, plants_together=True, max_moves=1)
    result = client.optimize(study, **search)
    assert (len(result.moves), result.move_count) == (2, 1)
    assert {move.group for move in result.moves} == {"tap:2-4"}
    assert result.vector[0] <= 0.96
    assert circulating_mvar(case, study, result.vector) < 1.1
    assert len(result.plan) == 1


def test_a_tap_beside_a_fixed_transformer_may_only_lessen_the_circulation(client):
    case = substation(ratio=0.97)
    free = with_taps(case, {"branches": ["2-4"], "range": [0.9, 0.91], "step": 0.01})
    result = client.optimize(free)
    after = circulating_mvar(case, free, result.vector)
    figures = re.search(r"2-4 with 3-5 \(about (\d+) to (\d+) MVAr\)", result.after.warnings[-1])
    now = circulating_mvar(case, free, free.controls.present)
    assert [float(each) for each in figures.groups()] == pytest.approx([now, after], rel=0.2)
    held = with_taps(case, {"branches": ["2-4"], "step": 0.01}, taps_together=True)
    moves = Moves(held._resolved)
    assert (moves.lower[0], moves.upper[0]) == (0.94, 1.0)
    assert "circulate" not in " ".join(client.optimize(held).after.warnings)


def test_taps_at_opposite_ends_do_not_move_against_each_other():
    study = with_taps(substation((5, 3)), {"branches": ["2-4", "5-3"], "step": 0.01})
    moves = Moves(study.replace(limits={"taps_together": True})._resolved)
    assert moves.lower.tolist() == moves.upper.tolist() == [1.0, 1.0]


def plant():
    """Two sister units, of which one has a step-up transformer with far lower losses."""
    buses = [
        grids.bus(1, 3),
        grids.bus(2, 2),
        grids.bus(3, 2),
        grids.bus(4),
        grids.bus(5, 1, 150, 90),
    ]
    units = [grids.gen(bus, 50, 1.02, q_min=-30, q_max=60) for bus in (2, 3)]
    lines = [
        grids.line(4, 2, r=0.001, tap=1.0),
        grids.line(4, 3, r=0.02, tap=1.0),
        grids.line(4, 5, r=0.005, x=0.03),
        grids.line(1, 5, r=0.08, x=0.2),
    ]
    return grids.case(buses, [grids.gen(1), *units], lines)


def shares(case, study, vector):
    gen = oracle.solve(oracle.with_settings(case, study.controls.names, vector))["gen"][1:]
    return (gen[:, idx_gen.QG] - gen[:, idx_gen.QMIN]) / (
        gen[:, idx_gen.QMAX] - gen[:, idx_gen.QMIN]
    )


@pytest.mark.parametrize("search", METHODS)
def test_sister_units_keep_their_shares_and_a_reserve(client, search):
    free = varflow.load_study(case := plant(), q_limits=True)
    apart = shares(case, free, client.optimize(free).vector)
    assert apart.max() > 0.99
    assert np.ptp(apart) > 0.3
    rules = {"plants_together": True, "large_unit_reserve": 0.1}
    result = client.optimize(free.replace(limits=rules), **search)
    now, after = (shares(case, free, v) for v in (free.controls.present, result.vector))
    assert result.loss_mw < result.before.loss_mw - 0.1
    assert result.vector[1] == result.vector[2]
    assert np.ptp(after) < np.ptp(now) + 0.1
    assert after.max() < 0.9 + 1e-4


def test_a_set_point_out_of_reach_says_so_and_is_left_out_with_its_plant(client):
    case = plant()
    case["gen"][1:, idx_gen.QMAX] = 150.0, 2.0
    study = varflow.load_study(
        case, preset="operations", controls={"voltages": [{"buses": [2, 3]}]}
    )
    result = client.optimize(study)
    large, small = result.moves
    assert (small.q_limit, small.q_after_mvar) == (BusMode.AT_Q_MAX, pytest.approx(2.0))
    assert large.q_limit is None
    assert "to maximum Q" in str(result_blocks(result, study))
    assert large.omission == small.omission
    assert large.omission.added_loss_mw == pytest.approx(result.before.loss_mw - result.loss_mw)


def test_leaving_out_each_move_costs_and_violates_what_pypower_finds(client):
    case, study = oracle.matpower_case("case14"), varflow.load_study("ieee14")
    result, violating = client.optimize(study.replace(limits={"max_moves": 4})), 0
    for move in result.moves:
        vector = np.where(np.array(study.controls.names) == move.name, move.before, result.vector)
        flow = oracle.solve(oracle.with_settings(case, study.controls.names, vector))
        added = oracle.loss_mw(flow) - result.loss_mw
        assert move.omission.added_loss_mw == pytest.approx(added, abs=0.02)
        beyond = [abs(v.value - v.limit) for v in move.omission.violations if v.unit == "MVAr"]
        assert max(beyond, default=0) == pytest.approx(max(oracle.worst_q_excess_mvar(flow), 0))
        violating += bool(beyond)
    assert violating
