import re
from types import SimpleNamespace

import numpy as np
import powerio
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower.case14 import case14

from varflow._files.cases.matlab.script import read_script
from varflow._files.cases.matlab.writer import case_text
from varflow._files.formats.reading import read_case
from varflow._files.studies import load_grid_study, load_study, save_case
from varflow_api.search import Setting
from varflow_model.errors import InputError


def result_at(study, vector, solved=None):
    """What `save_case` reads of a result."""
    after = SimpleNamespace(converged=solved is not None)
    if solved:
        after.buses = {"vm_pu": solved.bus[:, 7], "va_deg": solved.bus[:, 8]}
        after.generators = {"p_mw": solved.gen[:, 1], "q_mvar": solved.gen[:, 2]}
    controls = [Setting(n, 0, v) for n, v in zip(study.controls.names, vector, strict=True)]
    loss_mw = solved.loss_mw if solved else np.nan
    return SimpleNamespace(
        controls=controls, vector=np.array(vector), after=after, feasible=True, loss_mw=loss_mw
    )


def test_settings_and_solution_are_saved_and_limits_are_not(small, write, solve, tmp_path):
    body = 'case = "small.m"\nload_scale = 1.1\ncontrols.voltages.range = [0.8, 1.2]\n'
    body += 'controls.taps.branches = "all"\ncontrols.shunts.buses = "all"'
    study, path = load_study(write("s.toml", body)), tmp_path / "out.m"
    vector = [1.03, 1 + 1 / 30, 1.0, 0.1 + 0.85, 2 / 3, -1.5]
    save_case(study, result_at(study, vector), path)
    solved = solve(load_study(path))
    save_case(study, result_at(study, vector, solved), path)

    saved, original = read_case(path).struct, read_case(small).struct
    assert saved["gen"][:, 5].tolist() == [vector[0], vector[1], vector[1]]
    assert saved["branch"][:, 8].tolist() == [0, vector[2], 0.97, vector[3], 1, 0]
    assert saved["bus"][:, 5].tolist() == [vector[4], 0, 0, vector[5], 3]
    np.testing.assert_array_equal(saved["bus"][:, 2:4], original["bus"][:, 2:4] * 1.1)
    np.testing.assert_array_equal(saved["bus"][:, 7:9], solved.bus[:, 7:9])
    np.testing.assert_array_equal(saved["gen"][:, 1:3], solved.gen[:, 1:3])
    np.testing.assert_array_equal(saved["bus"][:, 9:], original["bus"][:, 9:])
    save_case(study, result_at(study, study.controls.present), again := tmp_path / "again.m")
    np.testing.assert_equal(read_case(again).struct["branch"], original["branch"])
    assert "generator voltages: 0.8 to 1.2" in path.read_text()


def test_nothing_is_lost_and_other_readers_agree(matpower_data, write, tmp_path):
    extra = "mpc.reserves.req = [1 2.5];\nmpc.note = 'it''s';\nmpc.mixed = {'a' 1; 'b' Inf};"
    study = load_grid_study(write("in.m", (matpower_data / "case_RTS_GMLC.m").read_text() + extra))
    save_case(study, result_at(study, study.controls.present), path := tmp_path / "out.m")
    struct = read_case(tmp_path / "in.m").struct
    assert {"gencost", "areas", "dcline", "bus_name", "reserves"} <= struct.keys()
    np.testing.assert_equal(read_case(path).struct, struct)
    theirs = powerio.parse(path).value.to_ppc()
    for key in ("bus", "gen", "branch"):
        rows = re.search(rf"mpc\.{key}\s*=\s*\[(.*?)\]", path.read_text(), re.DOTALL)[1]
        by_pattern = np.loadtxt(rows.replace(";", "").splitlines())
        np.testing.assert_array_equal(by_pattern, struct[key])
        np.testing.assert_array_equal(theirs[key][:, :10], struct[key][:, :10])


@pytest.mark.parametrize(
    ("stem", "function"), [("my grid-2", "my_grid_2"), ("2030", "case_2030"), ("end", "case_end")]
)
def test_the_function_has_a_valid_name(stem, function, tmp_path):
    study = load_study(case14())
    save_case(study, result_at(study, study.controls.present), path := tmp_path / f"{stem}.m")
    assert path.read_text().startswith(f"function mpc = {function}\n")


@given(
    st.text("a '\"%\n\r\x0b\x85\u2028é{}];=.")
    | st.sampled_from(["a';\nx = 1; %", "\r\nmpc.baseMVA = 1", "{", "'}; x = {'"])
)
def test_text_stays_text(text):
    struct = case14() | {"bus_name": [text] * 14, text + "=": 1}
    variables = read_script(case_text(struct, text, [text]).split("\n", 1)[1], "f.m")
    assert list(variables) == ["mpc"]
    assert variables["mpc"]["baseMVA"] == 100
    assert variables["mpc"]["bus_name"][13, 0] == "".join(
        c if c.isprintable() else " " for c in text
    )


def test_a_failed_save_leaves_the_old_file(write, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    study, path = load_study("ieee14"), write("out.m", "old")
    result = result_at(study, study.controls.present)
    with pytest.raises(InputError, match="not those of the study"):
        save_case(load_study("ieee30"), result, path)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match=r"out\.m: cannot be written: No space"):
        save_case(study, result, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
