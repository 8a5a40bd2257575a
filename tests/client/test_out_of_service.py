"""A study outlasts the tripping of its devices, if it asks to."""

import dataclasses
import json

import numpy as np
import pytest
from click.testing import CliRunner
from google.protobuf import json_format
from support import oracle, samples

import varflow
from varflow._cli import main
from varflow_api.v1 import study_pb2

STUDY = """
[controls.voltages]
buses = [1, 2, 6, 8]
[[controls.taps]]
branches = ["4-7", "4-9"]
[security]
outages = ["generator:6", "4-9", "2-3"]
voltage = [0.8, 1.2]
"""
SKIPPED = [("voltage:6", False), ("tap:4-9", False), ("generator:6", True), ("4-9", True)]


@pytest.fixture
def snapshot():
    case = oracle.matpower_case("ieee14")
    case["gen"][case["gen"][:, 0] == 6, 7] = 0
    case["branch"][(case["branch"][:, :2] == [4, 9]).all(axis=1), 10] = 0
    return case


@pytest.fixture
def load(tmp_path):
    def load(text, case):
        (tmp_path / "study.toml").write_text(text)
        return varflow.load_study(tmp_path / "study.toml", case=case)

    return load


def test_in_a_study_file(client, load, snapshot):
    with pytest.raises(varflow.InputError, match=r"voltages.buses: bus 6 .* skip_out_of_service"):
        load(STUDY, snapshot)
    study = load(f"skip_out_of_service = true{STUDY}", snapshot)
    assert study.controls.names == ["voltage:1", "voltage:2", "voltage:8", "tap:4-7"]
    assert "out of service: voltage:6, tap:4-9" in study.warnings[0]
    result = client.optimize(study, parameters={"effort": 0.1})
    assert [(each.name, each.is_outage) for each in result.skipped] == SKIPPED
    assert [outage.name for outage in result.after.outages] == ["2-3"]
    solved = oracle.solve(oracle.with_settings(snapshot, study.controls.names, result.vector))
    assert result.loss_mw == pytest.approx(oracle.loss_mw(solved))
    day = client.schedule(study, {"time": ["07:00", "08:00"], "load_scale": [0.9, 1.0]})
    assert day.skipped == result.skipped


def test_a_device_that_never_was_is_still_an_error(load, snapshot):
    for old, new in ("[1, 2,", "[1, 4,"), ("4-7", "4-14"), ("generator:6", "generator:7"):
        with pytest.raises(varflow.InputError):
            load("skip_out_of_service = true" + STUDY.replace(old, new), snapshot)


@pytest.mark.parametrize("named", ["5", '"5 switched shunt 1"'])
def test_a_switched_shunt(load, tmp_path, named):
    (tmp_path / "grid.raw").write_text(samples.RAW)
    text = f"skip_out_of_service = true\n[[controls.shunts]]\nbuses = [{named}]"
    study = load(text, tmp_path / "grid.raw")
    grid = study.grid
    shunts = grid.shunts.copy()
    shunts["out_of_service"] = True
    tripped = study.replace(case=dataclasses.replace(grid, shunts=shunts))
    assert set(study.controls.names) - set(tripped.controls.names) == {"shunt:5"}


def test_an_exported_study_is_the_one_that_python_sends():
    printed = CliRunner().invoke(main, ["study", "export", "ieee30"]).stdout
    assert json_format.Parse(printed, study_pb2.Study()) == varflow.load_study("ieee30").export()
    loads = [bus.get("load_mw", 0) for bus in json.loads(printed)["grid"]["buses"]]
    assert np.sum(loads) == pytest.approx(283.4)
