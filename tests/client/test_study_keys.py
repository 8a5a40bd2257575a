"""Studies changed from Python mean what the same keys mean in a file, and are read-only."""

import copy
import pickle

import numpy as np
import pytest
from pypower import idx_brch
from pypower.api import case30
from support import oracle, studies

import varflow


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        (
            {"load_scale": np.float32(1.5), "q_limits": True},
            {"top": "load_scale=1.5\nq_limits=true"},
        ),
        ({"slack": "distributed"}, {"top": "slack = 'distributed'"}),
        ({"limits": {"max_moves": np.int64(3)}}, {"limits": "max_moves = 3"}),
        ({"limits": {"generator_q": "except-slack"}}, {"q": "except-slack"}),
        ({"controls": {"taps": {"max_change": 0.02}}}, {"taps": "max_change = 0.02"}),
        ({"objective": {"l_index": 2}}, {"rest": "[objective]\nl_index = 2"}),
        ({"objective": {"penalty": {"voltage": 9}}}, {"rest": "[objective.penalty]\nvoltage = 9"}),
        (
            {"security": {"outages": "all", "voltage": (0.9, 1.1)}},
            {"rest": "[security]\noutages = 'all'\nvoltage = [0.9, 1.1]"},
        ),
    ],
)
def test_keys_mean_what_they_do_in_a_file(tmp_path, keys, text):
    (tmp_path / "s.toml").write_text(studies.bundled("ieee30", **text))
    original, expected = varflow.load_study("ieee30"), varflow.load_study(tmp_path / "s.toml")
    assert varflow.load_study("ieee30", **keys).export() == expected.export()
    assert original.replace(**keys).export() == expected.export() != original.export()


def test_a_bare_case_and_its_assumptions():
    study = varflow.load_study(case30(), limits={"max_moves": 2}, security={"outages": ["1-2"]})
    assert (study.limits.slack_p, study.outages) == (False, ["1-2"])
    assert study.assumptions == varflow.load_study(case30()).assumptions
    again = study.replace(security=None, limits={"max_moves": None, "slack_p": True})
    assert (again.outages, again.limits.max_moves) == ([], None)
    assert not any("slack" in text for text in again.assumptions)
    assert len(study.replace(controls={"voltages": []}).controls) == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loadscale": None}, 'loadscale: is not a known key: did you mean "load_scale"'),
        ({"load_scale": "1.1"}, "load_scale: must be a number"),
        ({"limits": {"max_move": 1}}, "limits.max_move: is not a known key"),
        ({"limits": 3}, "limits: must be a .section"),
        ({"security": {"outages": ["1-99"]}}, "security.outages"),
        ({"controls": {"voltages": {"step": -1}}}, "controls.voltages.step: voltage:1 has a step"),
    ],
)
def test_a_wrong_key_is_named(keys, message):
    for source in "ieee14", varflow.load_study("ieee14"), case30():
        with pytest.raises(varflow.InputError, match=f"^{message}"):
            varflow.load_study(source, **keys)


def test_a_saved_study_can_be_changed(client, tmp_path):
    varflow.save_result("ieee14", client.powerflow("ieee14"), tmp_path / "kept.json")
    study = varflow.load_result(tmp_path / "kept.json").study
    assert (
        study.replace(load_scale=2).export() == varflow.load_study("ieee14", load_scale=2).export()
    )
    with pytest.raises(varflow.InputError, match="controls: must be given too"):
        study.replace(case=case30())


def test_no_change_in_place_is_silent():
    study, units = varflow.load_study("ieee14"), varflow.load_units("ceed30")
    for name in "load_scale", "limits", "controls", "max_moves":
        with pytest.raises(AttributeError, match=rf"study.replace\({name}="):
            setattr(study, name, 1.2)
    with pytest.raises(AttributeError, match=r"load_units\(units, demand_mw="):
        units.demand_mw = 300
    for owner, name in (study.limits, "max_moves"), (study.grid, "base_mva"):
        with pytest.raises(AttributeError):
            setattr(owner, name, 1)
    controls = study.controls
    for array in (
        study.grid.loads["p_mw"],
        controls.upper,
        controls.row,
        controls.names,
        controls.ids,
    ):
        with pytest.raises((ValueError, TypeError), match="read-only"):
            array[0] = 1
    study.name = "mine"
    for twin in copy.deepcopy(study), pickle.loads(pickle.dumps(study)):
        assert (twin.name, twin.controls.names) == ("mine", controls.names)


def test_loading_and_rating_against_pypower(client):
    (case := case30())["branch"][0, idx_brch.RATE_A] = 0
    ours, theirs = client.powerflow(case).branches, oracle.solve(case)["branch"][1:]
    flow = np.hypot(theirs[:, [idx_brch.PF, idx_brch.PT]], theirs[:, [idx_brch.QF, idx_brch.QT]])
    assert np.isnan(ours[["rating_mva", "loading_percent"]][0].item()).all()
    assert (ours["rating_mva"][1:] == (rating := theirs[:, idx_brch.RATE_A])).all()
    assert ours["loading_percent"][1:] == pytest.approx(100 * flow.max(axis=1) / rating, abs=1e-5)
