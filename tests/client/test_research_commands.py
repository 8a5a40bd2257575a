"""`methods`, `dispatch`, `compare` and `reproduce`, and the SciPy example."""

import dataclasses
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import oracle
from support.processes import run_cli, run_json

import varflow
from varflow._cli import terminal
from varflow._papers.papers import PAPERS
from varflow._papers.run import reproduce
from varflow._results.layout.reproduction import paper_blocks

ROOT = Path(__file__).parents[2]


@pytest.fixture
def server(optimizer):
    return "--server", optimizer.address


def test_methods_and_their_parameters_are_listed_and_documented(server):
    listed = run_json("methods", *server)["methods"]
    assert {"icpso", "cpsogsa", "pcoa-outlook", "grade", "msa"} <= {m["name"] for m in listed}
    manual = (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    for method in listed:
        for name in (method["name"], *(parameter["name"] for parameter in method["parameters"])):
            assert f"`{name}`" in manual
    assert "radioactivity" in run_cli("methods", "grade", *server).stdout


def test_dispatch(server):
    flags = "--weight", 0, "--method", "cpso", "--set", "map=sine", "--iterations", 100
    result = run_json("dispatch", "ceed30", *flags, *server)
    assert result["objective"] == pytest.approx(194.178511, abs=1e-4)
    assert result["emission"] == pytest.approx(0.194178511, abs=1e-7)
    assert sum(result["output_mw"]) - result["loss_mw"] == pytest.approx(283.4, abs=1e-6)
    assert result["search"]["options"]["parameters"]["map"] == "sine"
    table = run_cli("dispatch", "ceed30", "--sweep", 2, *flags[2:], *server).stdout
    assert "0.194179" in table


def test_dispatch_of_a_file_keeps_names_as_text_and_says_what_demand_is_possible(server, tmp_path):
    (path := tmp_path / "units.csv").write_text(
        "unit;pmin;pmax;a;b;c\n[red]Å;5;50,5;1;2;0\n", "utf-8"
    )
    shown = run_cli("dispatch", path, "--demand", 20, "--iterations", 2, *server).stdout
    assert re.search(r"\[red\]Å +20.0000", shown)
    assert re.search(r"Cost, \$/h +41.0000", shown)
    refusal = run_cli("dispatch", path, "--demand", 51, *server, status=2).stderr
    assert "--demand: the units can deliver from 5 to 50.5 MW, not 51 MW" in refusal


def test_compare_gives_what_each_method_gives_alone(client, server):
    size = "--trials", 3, "--max-evaluations", 1_000, "--seed", 4
    flags = "--methods", "grade,cpso", "--set", "cpso.c1=1.5"
    rows = run_json("compare", "ieee14", *flags, *size, *server)["methods"]
    assert [row["method"] for row in rows] == ["cpso", "grade"]
    assert [row["evaluations"] for row in rows] == [3_000, 3_000]
    alone = client.optimize(
        "ieee14", method="cpso", trials=3, max_evaluations=1_000, seed=4, parameters={"c1": 1.5}
    ).search.statistics
    for key in ("best", "mean", "worst", "deviation"):
        assert rows[0][key] == getattr(alone, key)
    assert rows[0]["feasible_share"] == alone.feasible_trials / 3
    table = run_cli("compare", "ieee57", "--method=pso", "--max-evaluations=2", *server, status=3)
    assert re.search(r"pso +0% +- +-", table.stdout)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["pso", "sa"]}, "there is no method 'sa'"),
        ({"methods": ["pso"], "parameters": {"cpso": {"c1": 1}}}, "'cpso' is not among"),
        ({"methods": ["pso", "msa"], "population": 4}, "msa: population: must be above"),
    ],
)
def test_a_bad_comparison_is_refused_before_the_long_runs(client, arguments, message):
    with pytest.raises(varflow.InputError, match=message):
        client.compare("ieee14", max_evaluations=10**7, **arguments)


@pytest.mark.parametrize(
    ("paper", "row", "loss_mw"),
    [
        ("hussain", 0, 12.2735),
        ("hussain", 1, 12.3407),
        ("hussain", 2, 16.0447),
        ("hussain", 3, 16.2700),
        ("adetona", 0, 12.2802),
        ("adetona", 2, 16.0724),
        ("lenin", 0, 32.3626),
    ],
)
def test_printed_settings_give_the_losses_that_pypower_finds(client, paper, row, loss_mw):
    claim = PAPERS[paper].grids[row]
    names = varflow.load_study(claim.study).controls.names
    case = oracle.with_settings(oracle.matpower_case(claim.study), names, claim.settings)
    assert oracle.loss_mw(oracle.solve(case)) == pytest.approx(loss_mw, abs=1e-4)
    assert client.powerflow(claim.study, claim.settings).loss_mw == pytest.approx(loss_mw, abs=1e-4)


def test_a_reproduction_sets_the_claim_beside_the_results(client, capsys, monkeypatch):
    first_only = dataclasses.replace(PAPERS["hussain"], grids=PAPERS["hussain"].grids[:1])
    monkeypatch.setitem(PAPERS, "hussain", first_only)
    paper = reproduce(client, "hussain", trials=1)
    cpso = paper.grids[0]
    assert {(v.element, round(v.value, 1)) for v in cpso.printed.violations} == {
        ("1", -26.4),
        ("6", 38.4),
    }
    # The least losses known, with no Q limits and with all of them.
    assert (cpso.loose.loss_mw, cpso.full.loss_mw) == pytest.approx((12.2654, 12.3408), abs=0.03)
    terminal.show(paper_blocks(paper))
    shown = capsys.readouterr().out
    assert re.search(r"ieee14 +cpso +13.393 +12.243 +12.2735", shown)
    assert "generator Q at bus 6 (38.4" in shown


@pytest.mark.slow
def test_reproduce_runs_every_paper():
    papers = {paper["paper"]: paper for paper in run_json("reproduce", "--trials", 1)["papers"]}
    assert list(papers) == list(PAPERS)
    rows = [row for row in papers["grade"]["grids"] if row["method"] == "grade"]
    # MATPOWER's figures.
    base_mw = [row["full"]["before"]["loss_mw"] for row in rows]
    assert base_mw == pytest.approx([3.7765, 17.557, 44.950, 24.375, 27.864, 158.12], abs=5e-3)
    nose_mw = [row["margins"]["before_mw"] for row in rows]
    assert nose_mw == pytest.approx([50.86, 48.16, 45.04, 28.48, 23.25, 16.16], abs=0.01)
    assert [row["full"]["feasible"] for row in rows if row["load_scale"] == 1.5] == [False, False]
    for row in papers["gajic"]["dispatches"][::3]:
        assert row["printed"]["objective"] == pytest.approx(row["claimed_objective"], abs=1e-4)
    assert "shunt:25" in [each["name"] for each in papers["lenin"]["grids"][0]["out_of_range"]]


def test_scipy_can_drive_the_evaluator():
    script = ROOT / "examples" / "scipy_differential_evolution.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    loss_mw = re.fullmatch(r"Losses: (.*) MW. All limits hold: True.\n", done.stdout)[1]
    assert float(loss_mw) == pytest.approx(12.3408, abs=2e-3)
