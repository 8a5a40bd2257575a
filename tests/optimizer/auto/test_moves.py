"""Caps, costs, largest changes, locks and gangs, which every method must keep."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import oracle
from support.model import resolve
from support.studies import bundled, confirm, moved

import varflow
from optimizer_service.population import METHODS
from varflow_model.moves import Moves

# Every subset of the nine controls was tried.
EXHAUSTIVE_MW = {2: 12.8777, 3: 12.5686, 4: 12.3369}

RESTRICTED = """
    case = "ieee57"
    [controls]
    locked = ["voltage:1", "tap:24-25"]
    [controls.voltages]
    max_change = 0.02
    [[controls.taps]]
    branches = "all"
    step = 0.0125
    ganged = true
    max_change = 0.03
    [[controls.taps]]
    branches = ["24-25"]
    [[controls.shunts]]
    buses = "all"
    step_mvar = 2
    max_change_mvar = 3
    [limits]
    load_voltage = [0.9, 1.1]
    generator_q = "none"
"""


def assert_restrictions_kept(study, vector, cap):
    controls = study.controls
    after = dict(zip(controls.names, vector, strict=True))
    change = dict(zip(controls.names, abs(vector - controls.present), strict=True))
    assert np.count_nonzero(list(change.values())) <= (cap or len(controls))
    assert change["voltage:1"] == change["tap:24-25#1"] == change["tap:24-25#2"] == 0
    for name, size in change.items():
        assert size <= {"voltage": 0.02, "tap": 0.03, "shunt": 3}[name.split(":")[0]] + 1e-12
    stays = cap and change["tap:4-18#1"] == change["tap:4-18#2"] == 0
    assert stays or after["tap:4-18#1"] == after["tap:4-18#2"]
    assert ((controls.snap(vector) == vector) | (vector == controls.present)).all()


@pytest.mark.parametrize("cap", [None, 3])
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_every_method_keeps_the_restrictions(client, load, method, cap):
    study = load(RESTRICTED + (f"max_moves = {cap}" if cap else ""))
    options = {"parameters": {"effort": 0.05}} if method == "auto" else {"max_evaluations": 1_000}
    result = client.optimize(study, method=method, explain=False, **options)
    assert_restrictions_kept(study, result.vector, cap)
    assert moved(result)


@pytest.mark.parametrize("cap", [None, 1, 2, 7])
def test_any_point_becomes_allowed_settings(load, cap):
    study = load(RESTRICTED + (f"max_moves = {cap}" if cap else ""))
    moves, size = Moves(resolve(study)), len(study.controls)

    @given(st.lists(st.floats(-0.5, 1.5), min_size=size, max_size=size))
    def check(shares):
        vector = moves.lower + np.array(shares) * (moves.upper - moves.lower)
        assert_restrictions_kept(study, moves.allowed(vector), cap)

    check()


def test_the_trade_off_matches_exhaustive_search(client, load, tmp_path):
    study = load(bundled("ieee14", q="except-slack", limits="max_moves = 4"))
    result = client.optimize(study)
    assert confirm(study, result, tmp_path) == pytest.approx(EXHAUSTIVE_MW[4], abs=1e-3)
    assert [point.moves for point in result.trade_off] == [0, 1, 2, 3, 4]
    assert list(result.trade_off[-1].controls) == moved(result)
    for point in result.trade_off[2:]:
        assert point.saved_mw == pytest.approx(13.3933 - EXHAUSTIVE_MW[point.moves], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cap", EXHAUSTIVE_MW)
def test_each_cap_for_ten_seeds(client, load, tmp_path, cap):
    study = load(bundled("ieee14", q="except-slack", limits=f"max_moves = {cap}"))
    for seed in range(10):
        result = client.optimize(study, seed=seed)
        assert len(moved(result)) == cap
        assert confirm(study, result, tmp_path) == pytest.approx(EXHAUSTIVE_MW[cap], abs=1e-3)


# The first four moves save 1.056 MW together, and all the others 0.06.
@pytest.mark.parametrize(("cost", "count"), [(0.1, 4), (0.5, 0)])
def test_a_move_must_save_more_than_it_costs(client, load, cost, count):
    text = bundled("ieee14", q="except-slack")
    for header in ("voltages]", "taps]]", "shunts]]"):
        text = text.replace(header, f"{header}\nmove_cost = {cost}")
    result = client.optimize(load(text), parameters={"effort": 0.2})
    assert (len(moved(result)), result.move_cost) == (count, pytest.approx(cost * count))
    assert result.search.statistics.best == pytest.approx(result.loss_mw + result.move_cost)


def test_settings_that_are_already_best_are_left_alone(client, tmp_path):
    study = varflow.load_study("ieee30")
    varflow.save_case(study, first := client.optimize(study), tmp_path / "best.m")
    assert first.moves
    again = study.replace(case=varflow.load_study(tmp_path / "best.m").grid)
    assert moved(client.optimize(again)) == []


def test_a_tap_outside_its_range_may_stay_only_if_moves_are_counted(client, load):
    def tap(limits):
        result = client.optimize(load(bundled("ieee57", limits=limits)))
        return next(each for each in result.controls if each.name == "tap:13-49")

    assert tap("max_moves = 0").after == 0.895
    assert tap("").after >= 0.9


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("voltage:1", "voltage:4", "controls.locked: 'voltage:4' is not a control"),
        ("tap:24-25", "tap:1-57", "controls.locked: no branch joins"),
        ("max_change = 0.02", "max_change = -1", "controls.voltages.max_change: voltage:2 has -1"),
        ("max_change_mvar = 3", "max_change_mvar = nan", "controls.shunts.max_change_mvar"),
        ("ganged = true", "move_cost = inf", r"controls.taps\[1\].move_cost"),
        ('generator_q = "none"', "max_moves = -1", "limits.max_moves: must be a count"),
        ('generator_q = "none"', "max_moves = 2.5", "limits.max_moves: must be a whole number"),
    ],
)
def test_bad_restrictions_are_refused(load, old, new, message):
    with pytest.raises(varflow.InputError, match=message):
        load(RESTRICTED.replace(old, new))


def test_a_cap_that_cannot_bind_costs_nothing_on_a_large_grid(client, load):
    text = f"case = '{oracle.matpower_path('case1354pegase')}'\n[controls.voltages]\n"
    text += "[limits]\nslack_p = false\nbranch_flow = false\n"
    free = client.optimize(load(text))
    capped = client.optimize(load(text + "max_moves = 5000"), time_limit_s=600, explain=False)
    assert capped.loss_mw == pytest.approx(free.loss_mw, rel=1e-4)
    assert free.loss_mw < free.before.loss_mw - 50


def test_a_slight_cost_on_moves_still_reaches_the_optimum(client, load):
    text = bundled("ieee57").replace("voltages]", "voltages]\nmove_cost = 1e-5")
    result = client.optimize(load(text), explain=False, parameters={"effort": 0.05})
    assert result.loss_mw == pytest.approx(24.4533, abs=2e-3)


@pytest.mark.parametrize("ends", [[0.95, 239 / 230], [241 / 225, 1.1]])
def test_a_set_point_comes_back_within_a_range_of_many_digits(client, ends):
    limits = {"generator_q": "none"}
    study = varflow.load_study("ieee14", controls={"voltages": {"range": ends}}, limits=limits)
    setpoints = client.optimize(study).vector[:5]
    assert ((ends[0] <= setpoints) & (setpoints <= ends[1])).all()
