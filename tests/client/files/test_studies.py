import copy
import dataclasses
import subprocess
import sys
from enum import StrEnum

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.case14 import case14

from varflow._files.studies import load_grid_study, load_study, study_template
from varflow._files.studies.values import read_table
from varflow_model.errors import InputError
from varflow_model.limits import GeneratorQ, Limits, Range
from varflow_model.objective import Objective


@pytest.fixture
def study_file(small, write):
    return lambda body: write("study.toml", f'case = "small.m"\n{body}\n')


def ranges(study):
    c = study.controls
    return dict(zip(c.names, zip(c.lower, c.upper, c.step, strict=True), strict=True))


@pytest.mark.parametrize(
    ("name", "original", "loss_mw", "counts"),
    [
        ("ieee14", "case14", 13.3933, [5, 3, 1]),
        ("ieee30", "case_ieee30", 17.5569, [6, 4, 2]),
        ("ieee57", "case57", 27.8638, [7, 17, 3]),
        ("ieee118", "case118", 132.8629, [54, 9, 14]),
    ],
)
def test_bundled_studies_are_matpowers_grids(name, original, loss_mw, counts, solve, matpower_data):
    study = load_study(name)
    assert solve(study).loss_mw == pytest.approx(loss_mw, abs=5e-5)
    assert np.bincount(study.controls.kind).tolist() == counts
    assert (study.name, study.assumptions, study.warnings) == (name, (), ())
    theirs = load_study(matpower_data / f"{original}.m").grid
    for table in ("buses", "generators", "branches"):
        a, b = getattr(study.grid, table), getattr(theirs, table)
        for field in set(a.dtype.names) - {"name"}:
            same = a[field] == b[field]
            if field == "tap_ratio":
                same |= a[field] + b[field] == 1
            assert same.all(), field


def test_ieee118_has_its_steps_and_shunts_in_row_order():
    found = ranges(load_study("ieee118"))
    assert found["tap:8-5"] == (0.9, 1.1, 0.025)
    assert list(found.items())[63:66] == [
        ("shunt:5", (-40, 0, 1)),
        ("shunt:34", (0, 14, 1)),
        ("shunt:37", (-25, 0, 1)),
    ]


def test_a_bundled_study_imports_no_file_library():
    code = "import sys, varflow; varflow.load_study('ieee14'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pypower.case14" in modules
    assert not {"powerio", "scipy.io", "pypower.api"} & set(modules)


def test_a_bare_case_gets_its_live_devices_in_row_order(small):
    study = load_study(small)
    assert list(ranges(study).items()) == [
        ("voltage:10", (0.92, 1.08, 0)),
        ("voltage:20", (0.94, 1.06, 0)),
        ("tap:20-30#1", (0.9, 1.1, 0)),
        ("tap:30-20#3", (0.9, 1.1, 0)),
        ("shunt:30", (0, 8, 0)),
        ("shunt:40", (-4, 0, 0)),
    ]
    assert "2 taps may move from 0.9 to 1.1, continuously" in study.assumptions
    assert study.grid.branches["emergency_rating_mva"][:3].tolist() == [120, 90, 0]
    assert load_study(study) is study


def test_defaults_that_the_case_contradicts_are_stated(small_text, write):
    text = small_text.replace("1.08\t0.92", "0\t0").replace("0.98", "0.85")
    study = load_study(write("odd.m", text))
    assert ranges(study)["voltage:10"] == (0.9, 1.1, 0)
    said = "\n".join(study.assumptions + study.warnings)
    assert "0.9 to 1.1 p.u.: bus 10" in said
    assert "if that does no harm: 20-30#1" in said
    assert "read as no limits: bus 10" in said


def test_a_grid_study_has_controls_only_if_its_source_names_them(small):
    assert len(load_grid_study(small).controls) == 0
    assert len(load_grid_study("ieee14").controls) == 9


def test_a_dict_is_neither_changed_nor_shared():
    case = case14()
    before = copy.deepcopy(case)
    study = load_study(case)
    np.testing.assert_equal(case, before)
    case["bus"][:] = case["gencost"][:] = 0
    assert study.replace(controls={}).export() == load_study(before).export()


@pytest.mark.parametrize(
    ("key", "where", "value", "message"),
    [
        ("bus", (2, 2), np.nan, "case: bus row 3, PD: the load at bus 3 has nan"),
        ("bus", (2, 0), 2.5, "case: bus row 3, BUS_I: must be a whole number, not 2.5"),
        ("bus", (2, 1), 7, "BUS_TYPE: must be 1, 2, 3 or 4, not 7"),
        ("bus", (0, 1), 1, "case: no slack bus"),
        ("gen", (1, 0), 99, "case: gen row 2, GEN_BUS: the generator at bus 99"),
        ("branch", (4, 10), np.nan, "branch row 5, BR_STATUS"),
    ],
)
def test_a_fault_in_the_grid_names_its_row(key, where, value, message, refusal):
    case = case14()
    case[key][where] = value
    assert message in refusal(case)


def test_sources_that_are_no_study(refusal, tmp_path):
    assert 'did you mean "ieee30"?' in refusal("IEEE30")
    assert "not int" in refusal(30)
    assert "it has no baseMVA, gen, branch" in refusal({"bus": []})
    assert "gen: has 3 columns" in refusal(case14() | {"gen": [[1, 2, 3]]})
    assert "rows of equal length" in refusal(case14() | {"gen": [[1, 2], [3]]})
    assert "no such file" in refusal(tmp_path / "gone.toml")
    assert "folder" in refusal(tmp_path)


def test_every_key_reaches_the_study(study_file):
    study = load_study(
        study_file("""
load_scale = 1.5
[controls.voltages]
range = [0.95, 1.10]
[[controls.shunts]]
buses = [20]
range_mvar = [0, 20]
step_mvar = 5
[[controls.shunts]]
buses = "all"
[[controls.taps]]
branches = ["10-40", "20-30"]
range = [0.95, 1.05]
step = 0.01
[limits]
load_voltage = [0.9, inf]
generator_q = "except-slack"
slack_p = false
[objective]
voltage_deviation = 2
""")
    )
    assert list(ranges(study).items())[1:] == [
        ("voltage:20", (0.95, 1.1, 0)),
        ("tap:20-30#1", (0.95, 1.05, 0.01)),
        ("tap:30-20#3", (0.95, 1.05, 0.01)),
        ("tap:10-40", (0.95, 1.05, 0.01)),
        ("shunt:30", (0, 8, 0)),
        ("shunt:20", (0, 20, 5)),
        ("shunt:40", (-4, 0, 0)),
    ]
    assert study.load_scale == 1.5
    assert study.limits == Limits(Range(0.9, np.inf), GeneratorQ.EXCEPT_SLACK, slack_p=False)
    assert study.objective == Objective(loss=0, voltage_deviation=2)


def test_a_named_device_is_taken_out_of_all(study_file):
    blocks = 'branches = "all"', 'branches = ["20-30#3"]\nstep = 0.05'
    study = load_study(study_file("".join(f"[[controls.taps]]\n{b}\n" for b in blocks)))
    assert study.controls.step.tolist() == [0, 0.05]


@pytest.mark.parametrize("body", ["", "[objective]", "[objective]\nvoltage_deviation = 0"])
def test_with_no_other_weight_the_objective_is_loss(body, study_file):
    study = load_study(study_file(body))
    assert (study.objective, len(study.controls)) == (Objective(loss=1), 0)


TAPS, SHUNTS = "[[controls.taps]]\nbranches = ", "[[controls.shunts]]\nbuses = "


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("load_scal = 1", 'load_scal: is not a known key: did you mean "load_scale"?'),
        ("[limit]", 'limit: is not a known key: did you mean "limits"?'),
        ("[controls.voltage]", 'controls.voltage: is not a known key: did you mean "voltages"?'),
        ("load_scale = true", "load_scale: must be a number, not true"),
        ("load_scale = -1", "load_scale: must be finite"),
        ("load_scale = 1,5", "write decimals with a point"),
        ('[limits]\ngenerator_q = "except_slack"', 'did you mean "except-slack"?'),
        ("[limits]\nslack_p = 1", "limits.slack_p: must be true or false, not 1"),
        ("[limits]\nslack_p = True", "in lower case"),
        ("[limits]\nload_voltage = [1.1, 0.9]", "limits.load_voltage: the minimum, 1.1, is above"),
        ("[objective]\nloss = -1", "objective.loss: must be a finite weight"),
        ("[objective]\nloss = 0", "objective: every weight is 0"),
        ("[controls.voltages]\nrange = [1]", "controls.voltages.range: must be two numbers"),
        ("[controls.voltages]\nrange = [0, 1]", "controls.voltages.range: voltage:10 has a min"),
        ("[[controls.taps]]\nstep = 0.1", "controls.taps.branches: is required"),
        (TAPS + '["10-30"]', "controls.taps.branches: no branch joins buses 10 and 30"),
        (TAPS + '["20-30#2"]', "branch 20-30#2 is out of service"),
        (TAPS + '["20-30", "30-20#1"]', "30-20#1 is listed more than once"),
        (TAPS + "[20-30]", 'put text in "quotes"'),
        (f'{TAPS}"all"\n{TAPS}["10-40"]\nstep = -1', "controls.taps[2].step: tap:10-40"),
        (SHUNTS + "[99]", "controls.shunts.buses: bus 99 is not in the grid"),
        (SHUNTS + "[50]", "controls.shunts.buses: bus 50 is not energised"),
        (SHUNTS + "[20]", "controls.shunts.range_mvar: is required: bus 20 has no shunt"),
    ],
)
def test_a_mistake_names_file_key_and_cause(body, message, study_file, refusal):
    path = study_file(body)
    said = refusal(path)
    assert said.startswith(f"{path}: ")
    assert message in said


def test_the_case_is_a_bundled_name_or_a_path_from_the_study(small, write, refusal, tmp_path):
    (tmp_path / "sub").mkdir()
    assert len(load_study(write("sub/a.toml", "case = '..\\small.m'")).grid.buses) == 5
    assert len(load_study(write("b.toml", 'case = "ieee30"')).grid.buses) == 30
    assert "case: is required" in refusal(write("c.toml", "load_scale = 1"))
    assert "gone.m: there is no such file" in refusal(write("c.toml", 'case = "gone.m"'))
    for windows_path in (r"C:\grids\a.m", r"data\new.m"):
        assert "'single quotes'" in refusal(write("c.toml", f'case = "{windows_path}"'))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_study_saved_on_windows(encoding, small, write):
    text = '# Étude\r\ncase = "small.m"\r\nload_scale\xa0=\xa02\r\n'
    assert load_study(write("s.TOML", text.encode(encoding))).load_scale == 2


def test_keys_follow_a_dataclass():
    class Mode(StrEnum):
        ONE_WAY = "one-way"

    @dataclasses.dataclass
    class Section:
        cap: int | None = None
        mode: Mode | None = None
        names: tuple[str, ...] = ()

    table = {"new": {"cap": 4, "mode": "one-way", "names": ["a"]}}
    assert read_table(table, {"new": Section | None}) == {"new": Section(4, Mode.ONE_WAY, ("a",))}
    with pytest.raises(InputError, match=r"new\.cap: must be a whole number, not 4\.5"):
        read_table({"new": {"cap": 4.5}}, {"new": Section})


@pytest.mark.parametrize("name", ["small.m", 'a "b" \\ {é}.m'])
def test_the_template_is_the_bare_case(name, small_text, write, tmp_path):
    case = write(name, small_text)
    (tmp_path / "sub").mkdir()
    text = study_template(case, tmp_path / "sub")
    assert load_study(write("sub/s.toml", text)).export() == load_study(case).export()
    for key in ("range", "step", "load_voltage"):
        text = text.replace(f"\n# {key}", f"\n{key}")
    assert ranges(load_study(write("sub/s.toml", text)))["shunt:40"] == (0, 20, 1)


def test_the_template_of_a_bundled_name_is_that_study(write, tmp_path):
    copied = load_study(write("s.toml", study_template("ieee57", tmp_path)))
    assert copied.export() == load_study("ieee57").export()


KEYS = "load_scale limits objective controls voltages taps shunts range step branches buses loss"
VALUES = (
    '1 -1 0.5 nan inf 1e999 99999999999999999999 true "all" "4-7" [] [9] [0,1] [[1]] {} 07:32:00'
)


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["", "controls.", "controls.taps.", "controls.shunts.", "objective."]),
            st.sampled_from(KEYS.split()),
            st.sampled_from(VALUES.split()),
        ),
        max_size=3,
    )
)
def test_any_study_file_loads_or_is_refused(tmp_path_factory, entries):
    path = tmp_path_factory.getbasetemp() / "fuzz.toml"
    path.write_text('case = "ieee14"\n' + "".join(f"{a}{b} = {c}\n" for a, b, c in entries))
    try:
        said = str(path) * load_study(path).export().IsInitialized()
    except InputError as error:
        said = str(error)
    assert said.startswith(str(path))
