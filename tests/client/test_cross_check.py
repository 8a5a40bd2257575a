"""`--cross-check`, which has the user's own tool solve the file."""

import importlib.util
from pathlib import Path

import pytest
from support.processes import run_cli, run_json

import varflow
from varflow import _cross_check

DATA = Path(__file__).parent / "files" / "data"
SCALED = {"load_scale": 1.1, "generation_scale": 0.9}


@pytest.fixture
def services(optimizer):
    return "--server", optimizer.address


@pytest.mark.parametrize(
    ("source", "tool", "keys"),
    [
        (DATA / "svc_at_limit.xiidm", "Open Load Flow", {"q_limits": True, **SCALED}),
        (DATA / "remote_unsolved.raw", "Open Load Flow", {}),
        (DATA / "no_slack_node.uct", "Open Load Flow", {}),
        ("ieee30", "Open Load Flow", {}),
        (DATA / "sgen_q_limits.json", "pandapower", {"q_limits": True, **SCALED}),
        (DATA / "iron_loss_lv_tap.json", "pandapower", {}),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_the_tool_agrees_before_and_after_the_moves(client, source, tool, keys):
    study = varflow.load_study(source, **keys)
    result = client.optimize(study)
    for vector, ours in (None, result.before), (result.vector, result.after):
        check = _cross_check.cross_check(study, vector, ours)
        assert (check.tool, check.agrees) == (tool, True)
        assert check.buses_compared == len(study.grid.buses)
        assert check.tool_loss_mw == pytest.approx(ours.loss_mw, rel=1e-4)


def test_a_unit_in_service_at_zero_mw_holds_its_voltage_in_both_tools(client, tmp_path):
    text = (DATA / "gen_type1.raw").read_text().replace("'N2',230,1", "'N2',230,2")
    at_zero = "2,'1',0,0,80,-80,1.02,0,200,0,1,0,0,1,1,100,90,10"  # Its minimum is 10 MW.
    (tmp_path / "grid.raw").write_text(text.replace("2,'1',60,0,80,-80,1.02,0,200", at_zero))
    study = varflow.load_study(tmp_path / "grid.raw")
    assert _cross_check.cross_check(study, None, client.powerflow(study)).agrees


def test_optimize_checks_the_file_and_the_saved_one(services):
    said = run_json("optimize", DATA / "svc_slope.xiidm", "--cross-check", *services)
    assert [(each["subject"], each["agrees"]) for each in said["cross_check"]] == [
        ("the file", True),
        ("the saved file", True),
    ]


def test_a_difference_names_the_buses_and_qualifies_the_verdict(services):
    # PowSyBl keeps a machine at a type-1 bus.
    said = run_cli("optimize", DATA / "gen_type1.raw", "--cross-check", *services).stdout
    assert "Open Load Flow differs on the saved file" in said
    assert "Open Load Flow, p.u." in said
    assert "Another tool" in said.splitlines()[0]


def test_without_the_library_the_message_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(varflow.InputError, match=r"pip install 'varflow\[pandapower\]'"):
        _cross_check.check_possible(varflow.load_study(DATA / "svc.json"), with_moves=False)
