"""Mistakes that would otherwise give a wrong answer in silence, or cost the user a file."""

import csv
import shutil

import pytest
from support import calls, oracle
from support.processes import run_cli, run_json

import varflow
from varflow_api.v1 import powerflow_pb2
from varflow_model.limits import Security

TAPS, SHUNTS = '[[controls.taps]]\nbranches = "all"\n', "[[controls.shunts]]\nbuses = [9]\n"
SECURITY = '[security]\noutages = "all"\n'


def load(tmp_path, text):
    (tmp_path / "s.toml").write_text(f'case = "ieee14"\n{text}')
    return varflow.load_study(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("load_scale = 110", "load_scale.*not a percentage"),
        (f"{SECURITY}rating_scale = 120", "rating_scale.*not a percentage"),
        (f"{SECURITY}voltage = [90, 110]", "security.voltage.*kV or percent"),
        ("[limits]\nload_voltage = [131, 145]", "load_voltage.*kV or percent"),
        ("[controls.voltages]\nrange = [95, 105]", "voltages.*kV or percent"),
        ("[controls.voltages]\nstep = 0.5", "step.*wider than the range"),
        (f"{TAPS}range = [1, 17]", "taps.*not positions"),
        (f"{TAPS}step = 1.25", "step.*wider than the range.*percent"),
        (f"{SHUNTS}range_mvar = [0, 20000]", "shunts.*not kVAr"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, text, words):
    with pytest.raises(varflow.InputError, match=words):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("load_scale = 5", "not a percentage"),
        (f"{SHUNTS}range_mvar = [0, 1500]", "not kVAr"),
        ("[controls.voltages]\nmax_change = 2", "limits nothing"),
    ],
)
def test_the_improbable_is_warned_of(tmp_path, text, words):
    assert any(words in warning for warning in load(tmp_path, text).warnings)


@pytest.mark.parametrize("name", ["case300", "case1354pegase", "case_RTS_GMLC", "case18"])
def test_real_grids_raise_no_doubt(name):
    warnings = varflow.load_study(oracle.matpower_path(name)).warnings
    assert not [text for text in warnings if "not in kV" in text or "not kVAr" in text]


def test_the_services_check_units_too(evaluator):
    request = powerflow_pb2.SolveRequest(reference={"study": varflow.load_study("ieee14").export()})
    request.reference.study.load_scale = 110
    with calls.dial(evaluator.address) as channel:
        path = calls.paths(powerflow_pb2)["Solve"]
        code, _, message = calls.outcome(channel, path, request.SerializeToString())
    assert code == "INVALID_ARGUMENT"
    assert "not a percentage" in message


@pytest.mark.parametrize(
    "command",
    [
        "optimize s.toml --save-case grid.m",
        "optimize s.toml --save-case link.m",
        "optimize grid.m --save-case ./grid.m",
        "powerflow s.toml --moves moves --report moves",
    ],
)
def test_no_output_replaces_a_file_that_the_run_reads(tmp_path, command):
    shutil.copy(oracle.matpower_path("case9"), tmp_path / "grid.m")
    (tmp_path / "link.m").symlink_to("grid.m")
    (tmp_path / "s.toml").write_text('case = "grid.m"\n[controls.voltages]\n')
    (tmp_path / "moves").write_text("name,after\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "would overwrite" in run_cli(*command.split(), cwd=tmp_path, status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("flags", ["--report x.pdf", "--save-moves x.xlsx", "--save-result x.csv"])
def test_a_name_that_promises_another_format_is_refused(tmp_path, flags):
    refused = run_cli("optimize", "ieee14", *flags.split(), cwd=tmp_path, status=2)
    assert "end its name with" in refused.stderr
    assert not list(tmp_path.iterdir())


UNITS = "unit,pmin_mw,pmax_mw,a,b,c\nA,10,100,50,2,0.01\nB,20,150,60,3,0.02\nC,5,50,70,4,0.03\n"


@pytest.mark.parametrize(
    "total",
    ["Total,35,300,180,9,0.06", "合计,35,300,180,9,0.06", "Summe,35,300,,,", ",35,300,60,3,0.02"],
)
def test_a_total_row_is_not_a_unit(tmp_path, total):
    (tmp_path / "units.csv").write_text(f"{UNITS}{total}\n", encoding="utf-8")
    units = varflow.load_units(tmp_path / "units.csv", demand_mw=100)
    assert [unit.name for unit in units._definition.units] == ["A", "B", "C"]
    assert "line 5" in units.warnings[0]


def test_a_unit_that_is_only_called_total_stays(tmp_path):
    (tmp_path / "units.csv").write_text(f"{UNITS}Total,35,280,90,5,0.01\n")
    assert len(varflow.load_units(tmp_path / "units.csv", demand_mw=100)._definition.units) == 4


def test_evaluate_keeps_labels_as_text_and_passes_over_a_total(evaluator, tmp_path):
    load(tmp_path, SHUNTS + "[controls.voltages]\nbuses = [1]")
    (tmp_path / "v.csv").write_text(
        "Fall;voltage:1;shunt:9\nWinter;1,06;5\n=1+1;1,05;10\nSomme;2,11;15\n"
    )
    done = run_cli("evaluate", "s.toml", "v.csv", "--server", evaluator.address, cwd=tmp_path)
    assert "line 4" in done.stderr
    rows = csv.DictReader(done.stdout.splitlines())
    assert [row["Fall"] for row in rows] == ["Winter", "'=1+1"]


def test_a_lost_slack_is_reported_at_its_solved_output(client):
    case = oracle.matpower_case("case9")
    solved_mw = oracle.solve(case)["gen"][0, 1]
    case["gen"][0, 1] = 0
    study = varflow.load_study(case).replace(security=Security(("1-4", "generator:1")))
    lost = [outage.lost_generation_mw for outage in client.powerflow(study).outages]
    assert lost == pytest.approx([solved_mw] * 2)


def test_the_margin_follows_the_study_and_says_which_it_is(evaluator, optimizer, tmp_path):
    path, page = oracle.matpower_path("case_ACTIVSg200"), tmp_path / "report.html"
    margin = run_json("loadability", path, "--q-limits", "--server", evaluator.address)["margin_mw"]
    assert margin == pytest.approx(1605, abs=1)
    run_cli("optimize", path, "--q-limits", "--report", page, "--server", optimizer.address)
    assert f"margin with Q limits is {margin:,.1f} MW before" in page.read_text()
    assert "--json" not in page.read_text()
