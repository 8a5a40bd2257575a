"""Parallel transformers stay in step, and a result that parts them says so."""

import re

import pytest
from pypower import idx_brch
from support import oracle
from support.samples import RAW

import varflow
from varflow._files.studies import study_template

RECORD = re.search(r"(?m)^2,3,0,.*\n.*\n.*\n.*\n", RAW)[0]


@pytest.fixture
def path(tmp_path):
    """Two that are in step, and a third at another position."""
    (tmp_path / "g.raw").write_text(
        RAW.replace(RECORD, RECORD * 2 + RECORD.replace("235,", "230,"))
    )
    return tmp_path / "g.raw"


def test_those_in_step_stay_so_in_a_bare_case_and_in_its_study_file(client, path):
    study = varflow.load_study(path)
    gangs = [control.gang for control in study.export().controls[2:5]]
    assert gangs == ["2-3#1", "2-3#1", ""]
    (file := path.with_suffix(".toml")).write_text(study_template(path, path.parent))
    assert varflow.load_study(file).export() == study.export()
    vector = client.optimize(study).vector
    assert vector[2] == vector[3] != study.controls.present[2]


def test_added_circulation_gets_a_warning_with_pypowers_figure(client, tmp_path):
    case = oracle.matpower_case("case14")
    case = case | {"branch": case["branch"][[*range(20), 9]]}
    taps = [{"branches": ["5-6#1"], "range": [0.99, 1.0]}]
    keys = {"limits": {"generator_q": "none", "load_voltage": [0.8, 1.2]}}
    study = varflow.load_study(case, controls={"voltages": [], "taps": taps, "shunts": []}, **keys)
    varflow.save_case(study, result := client.optimize(study), tmp_path / "out.m")
    q = oracle.solve(oracle.read_m(tmp_path / "out.m"))["branch"][[9, 20], idx_brch.QF]
    assert f"5-6 (0 to {abs(q[0] - q[1]) / 2:.0f} MVAr)" in result.after.warnings[-1]
    together = study.replace(controls={"taps": [taps[0] | {"branches": ["5-6"], "ganged": True}]})
    assert "circulate" not in " ".join(client.optimize(together).after.warnings)
