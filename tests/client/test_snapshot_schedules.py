"""A schedule from a grid file for each period, with the saved files solved by other tools."""

import json

import numpy as np
import pypowsybl
import pytest
from support import oracle
from support.processes import run_cli, run_json

import varflow
from varflow._files.cases.matlab.writer import case_text
from varflow._files.snapshots import load_snapshots

RULES = """
q_limits = false
[controls.voltages]
range = [0.95, 1.1]
step = 0.01
max_operations = 6
[limits]
load_voltage = [0.95, 1.1]
generator_q = "none"
slack_p = false
[security]
outages = ["L2-3-1", "L6-13-1"]
voltage = [0.9, 1.1]
q_limits = false
"""
PLAIN = pypowsybl.loadflow.Parameters(distributed_slack=False, use_reactive_limits=False)


def write_networks(folder, names):
    """The second has a planned outage. The first lacks a unit, and a bus, so its numbers differ."""
    folder.mkdir()
    for hour, name in enumerate(names):
        network = pypowsybl.network.create_ieee14()
        loads = network.get_loads(attributes=["p0", "q0"])
        network.update_loads(loads * (0.7 + 0.15 * hour))
        if hour == 0:
            network.remove_elements("L7-8-1")
            network.remove_elements("VL8")
        if hour == 1:
            network.disconnect("L2-3-1")
        text = network.save_to_string("XIIDM")
        date = text.split('caseDate="')[1].split('"')[0]
        (folder / name).write_text(text.replace(date, f"2025-06-01T0{hour}:30:00+02:00"))


def test_devices_are_matched_by_id_and_each_file_is_written_back(client, tmp_path):
    (study := tmp_path / "rules.toml").write_text(RULES.replace("[limits]", SHUNT + "[limits]"))
    write_networks(day := tmp_path / "day", ["night.xiidm", "morning.xiidm", "later.xiidm"])
    with pytest.warns(UserWarning, match="morning.xiidm.*L2-3-1"):
        result = client.schedule(study, day)
    assert [p.time for p in result.periods] == [f"2025-06-01 0{h}:30+02:00" for h in range(3)]
    assert [len(p.settings) for p in result.periods] == [5, 6, 6]
    assert len(result.controls) == len({control.id for control in result.controls}) == 6
    assert result.feasible
    assert result.loss_mwh < 0.95 * result.unchanged_loss_mwh
    assert 0 < max(result.operations.values()) <= 6
    varflow.save_snapshots(study, day, result, tmp_path / "new")
    for period, name in zip(result.periods, ("night", "morning", "later"), strict=True):
        network = pypowsybl.network.load(tmp_path / "new" / f"{name}.xiidm")
        pypowsybl.loadflow.run_ac(network, PLAIN)
        flows = network.get_branches(attributes=["p1", "p2"])
        assert np.nansum(flows) == pytest.approx(period.loss_mw, abs=2e-3)
    with pytest.raises(varflow.InputError, match="exists already"):
        varflow.save_snapshots(study, day, result, day)


SHUNT = '[[controls.shunts]]\nbuses = ["B9-SH"]\n'


def write_cases(folder, names):
    folder.mkdir()
    for number, name in enumerate(names):
        case = oracle.matpower_case("case9")
        case["bus"][:, 2:4] *= 0.8 + 0.1 * number
        case["gen"][1, 5] += 0.01 * (number == 1)
        (folder / name).write_text(case_text(case, "grid", []))


def test_the_command_with_the_preset(optimizer, tmp_path):
    write_cases(tmp_path / "day", ["h8.m", "h9.m", "h10.m"])
    (tmp_path / "day" / "notes.txt").write_text("Not a grid.")
    command = "schedule", "day/h8.m", "day", "--preset", "operations", "--server", optimizer.address
    files = "--save-case", "new", "--save-result", "r.json", "--report", "r.html"
    found = run_json(*command, *files, cwd=tmp_path)
    assert [period["time"] for period in found["periods"]] == ["08:00", "09:00", "10:00"]
    assert found["loss_mwh"] < found["unchanged_loss_mwh"]
    for period, name in zip(found["periods"], ("h8", "h9", "h10"), strict=True):
        solved = oracle.solve(oracle.read_m(tmp_path / "new" / f"{name}.m"))
        assert oracle.loss_mw(solved) == pytest.approx(period["loss_mw"], abs=1e-6)
    saved = varflow.load_result(tmp_path / "r.json").result
    assert json.loads(json.dumps(saved.periods[1].settings)) == found["periods"][1]["settings"]
    assert (
        "exists already" in run_cli(*command, "--save-case", "new", cwd=tmp_path, status=2).stderr
    )


def test_files_that_themselves_pass_a_budget_are_named(client, tmp_path):
    write_cases(tmp_path / "day", ["0.m", "1.m", "2.m"])
    (tmp_path / "s.toml").write_text("[controls.voltages]\nmax_operations = 1\nmax_change = 0")
    result = client.schedule(tmp_path / "s.toml", tmp_path / "day")
    assert (result.changes["voltage:2"], result.over_budget) == (2, ("voltage:2",))


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (
            ["20250330_0030_FO7_FR0.m", "20250330_0130_FO7_FR0.m"],
            ["2025-03-30 00:30", "2025-03-30 01:30"],
        ),
        (
            ["a_2025-01-02T00-00Z.m", "b_2025-01-01T23-00Z.m"],
            ["2025-01-01 23:00Z", "2025-01-02 00:00Z"],
        ),
        (["case9_0715.m", "case9_0730.m"], ["07:15", "07:30"]),
        (["grid 23h00.m", "grid 24h00.m"], ["23:00", "24:00"]),
    ],
)
def test_times_from_names(tmp_path, names, times):
    write_cases(tmp_path / "day", names)
    assert (
        list(load_snapshots(tmp_path / "day" / names[0], tmp_path / "day").profile.times) == times
    )


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["1.m", "2.m", "4.m", "5.m"], "4.m: there is a gap from 02:00 to 04:00"),
        (["a_20250601_0700.m", "b_20250601_0700.m"], "b_.*has the same time as a_"),
        (["peak.m", "night.m"], "neither the names nor the contents of night.m, peak.m"),
        ([], "has no grid files"),
    ],
)
def test_a_gap_or_a_repeat_is_named(tmp_path, names, message):
    write_cases(tmp_path / "day", names)
    with pytest.raises(varflow.InputError, match=message):
        load_snapshots(oracle.matpower_path("case9"), tmp_path / "day")
