"""Moves that an operator can carry out: their order, their size, and their worth."""

import numpy as np
import pytest
from support import harm, oracle
from support.studies import begun, whole_case

import varflow
from optimizer_service.explain.plan import make_plan


@pytest.fixture
def load(tmp_path):
    def with_voltages(name, keys):
        text = whole_case(name).replace("voltages]", f"voltages]\n{keys}")
        (tmp_path / "study.toml").write_text(text)
        return varflow.load_study(tmp_path / "study.toml")

    return with_voltages


@pytest.mark.parametrize(
    "name",
    [
        *("case57", "case118", "case_ACTIVSg200", "case_ACTIVSg500", "case_RTS_GMLC"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("case2383wp", "case6470rte")),
    ],
)
def test_the_plan_adds_next_to_no_violation_on_the_way(client, name):
    study = varflow.load_study(oracle.matpower_path(name))
    result = client.optimize(study)
    states = harm.replay(client, study, result)
    assert harm.added_violation_pu(states) <= 0.02
    assert [step.loss_mw for step in result.plan] == pytest.approx(states.loss_mw[1:])

    # The baseline: the same moves, one at a time, in the order of the case.
    made = np.tri(len(result.vector), dtype=bool)
    naive = client.evaluate(
        study, np.where(made, result.vector, study.controls.present), q_limits=True
    )
    worst = np.nan_to_num(naive.total_violation_pu, nan=np.inf).max()
    assert worst > states.total_violation_pu.max() + 0.02


def test_a_step_that_must_violate_a_limit_is_flagged(client):
    flagged = 0
    for seed in (15, 30, 33, 37):
        study = harm.with_coarse_steps(varflow.load_study(harm.strained_case(seed)))
        result = client.optimize(study, parameters={"effort": 0.02}, explain=False)
        settings = dict(zip(study.controls.names, study.controls.present, strict=True))
        ends = [
            harm.sizes(client.powerflow(study, v, q_limits=True)) for v in (None, result.vector)
        ]
        for step in result.plan:
            settings |= step.settings
            here = harm.sizes(client.powerflow(study, list(settings.values()), q_limits=True))
            added = [size - max(end.get(key, 0) for end in ends) for key, size in here.items()]
            assert step.added_violation_pu == pytest.approx(
                sum(a for a in added if a > 1e-5), abs=1e-4
            )
            assert bool(step.violations) == bool(step.added_violation_pu)
            flagged += bool(step.violations)
    assert flagged


def test_worths_add_up_and_a_lone_move_is_worth_its_saving(client, load):
    result = client.optimize("ieee30")
    saved = result.before.loss_mw - result.loss_mw
    assert saved > 0
    assert sum(move.worth_mw for move in result.moves) == pytest.approx(saved)

    study = load("case30", "max_change = 0.002")
    result = client.optimize(study)
    assert any(move.name.startswith("voltage") for move in result.moves)
    for move in result.moves:
        if move.name.startswith("voltage"):
            ends = np.array([study.controls.present + result.vector] * 2) / 2
            ends[:, study.controls.names.index(move.name)] = move.before, move.after
            alone = -np.diff(client.evaluate(study, ends).loss_mw)[0]
            assert move.worth_mw == pytest.approx(alone, rel=0.05, abs=2e-4)


def test_no_move_is_too_small_to_see(client):
    result = client.optimize(oracle.matpower_path("case300"))
    assert result.moves
    assert all(f"{move.before:.4f}" != f"{move.after:.4f}" for move in result.moves)


def test_set_points_keep_to_their_steps_and_least_change(client, load):
    study = load("case30", "step = 0.005\nmin_change = 0.02\nbuses = [1, 2, 13]")
    assert [n for n in study.controls.names if "voltage" in n] == [
        f"voltage:{b}" for b in (1, 2, 13)
    ]
    result = client.optimize(study)
    assert result.feasible
    assert any(move.name.startswith("voltage") for move in result.moves)
    at = dict(zip(study.controls.names, study.controls.present, strict=True))
    for step in result.plan:
        for name, value in step.settings.items():
            if name.startswith("voltage"):
                assert value / 0.005 == pytest.approx(round(value / 0.005))
                assert abs(value - at[name]) >= 0.02 - 1e-9
        at |= step.settings


def test_a_device_between_its_positions_does_not_move_away_from_its_goal(client):
    shunts = [{"buses": [9], "range_mvar": [0, 25], "step_mvar": 25}]
    study = varflow.load_study("ieee14", controls={"shunts": shunts})
    final = study.controls.present.copy()
    final[:5], final[-1] = final[:5] - 0.05, 0.0  # From 19 MVAr, which is nearest to 25.
    plan = make_plan(begun(client, study), study.controls.present, final, lambda: True)
    assert len(plan) > 3
    assert [step.settings["shunt:9"] for step in plan if "shunt:9" in step.settings] == [0.0]
