"""`preset = "operations"` fills in the keys that a study leaves out, and no others."""

import json

import pytest
from support import oracle
from support.programs import run

import varflow
from varflow._files.studies import study_template
from varflow._results.layout.result import result_blocks

CASE = oracle.matpower_path("case30")


def load(tmp_path, text):
    (tmp_path / "s.toml").write_text(f"case = '{CASE}'\n{text}")
    return varflow.load_study(tmp_path / "s.toml")


def test_a_file_a_key_and_the_template_give_one_study(tmp_path):
    study = load(tmp_path, 'preset = "operations"')
    assert (study.preset, study.q_limits, study.limits.max_moves) == ("operations", True, 20)
    assert study.controls.stepped.all()
    assert study.export() == varflow.load_study(CASE, preset="operations").export()
    template = study_template(CASE, tmp_path)
    assert "limits.max_moves = 20" in template
    (tmp_path / "t.toml").write_text(template.replace("# preset =", "preset ="))
    assert varflow.load_study(tmp_path / "t.toml").export() == study.export()


def test_a_key_that_is_given_wins_even_at_its_usual_value(tmp_path):
    text = "q_limits = false\n[controls.voltages]\nmove_cost = 0\n[limits]\nvoltage_margin = 0"
    for study in (
        load(tmp_path, f'preset = "operations"\n{text}'),
        load(tmp_path, text).replace(preset="operations"),
    ):
        assert (study.q_limits, study.limits.voltage_margin) == (False, 0)
        assert {(c.move_cost, c.max_change) for c in study.export().controls} == {(0, 0.02)}
        assert study.limits.plants_together


def test_it_follows_later_changes_and_can_be_taken_off():
    bare = varflow.load_study(CASE)
    study = bare.replace(preset="operations")
    assert study.replace(security={"outages": "all"}).security.tolerance == 0.001
    assert study.replace(limits={"max_moves": 3}).replace(load_scale=0.9).limits.max_moves == 3
    assert study.replace(limits={"max_moves": 3}).replace(limits={"max_moves": None}).limits == (
        study.limits
    )
    assert study.replace(preset=None).export() == bare.export()
    with pytest.raises(varflow.InputError, match='did you mean "operations"'):
        bare.replace(preset="operation")


def test_the_flag_gives_few_moves_and_a_bare_run_with_many_mentions_it(client, optimizer):
    path = oracle.matpower_path("case57")
    flags = "--preset", "operations", "--json", "--no-explain", "--server", optimizer.address
    found = json.loads(run("varflow", "optimize", oracle.matpower_path("case9"), *flags))
    assert 0 < found["move_count"] <= 20
    assert found["scope_loss_mw"] is None
    bare = varflow.load_study(path)
    result = client.optimize(bare, explain=False)
    assert "--preset operations" in str(result_blocks(result, bare))
    assert "--preset" not in str(result_blocks(result, bare.replace(preset="operations")))


def test_a_schedule_takes_it_without_its_cap_on_moves(client):
    study = varflow.load_study(oracle.matpower_path("case9"), preset="operations")
    day = client.schedule(study, {"time": ["00:00", "01:00"], "load_scale": [0.9, 1.0]})
    assert day.feasible
    assert day.loss_mwh < day.unchanged_loss_mwh
