import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import oracle
from support.grids import bus, case, gen, line

import varflow

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name, folder):
    command = [sys.executable, EXAMPLES / name]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def test_scripted_study(tmp_path):
    assert "feasible=True" in run("scripted_study.py", tmp_path)
    solved = oracle.solve(oracle.read_m(tmp_path / "winter.m"))
    saved = varflow.load_result(tmp_path / "winter.json")
    assert oracle.loss_mw(solved) == pytest.approx(saved.result.loss_mw)
    assert "All limits hold" in (tmp_path / "winter.html").read_text()


def test_batch_sweep(tmp_path):
    loss, tap, shunt = re.search(
        r"([\d.]+) MW, at tap (\S+) and (\S+)", run("batch_sweep.py", tmp_path)
    ).groups()
    grid = oracle.with_settings(
        oracle.matpower_case("ieee14"), ["tap:5-6", "shunt:9"], [tap, shunt]
    )
    assert float(loss) == pytest.approx(oracle.loss_mw(oracle.solve(grid)), abs=1e-4)


def test_control_room(tmp_path):
    snapshots = run("control_room.py", tmp_path).split("Snapshot")[1:]
    assert len(snapshots) == 4
    assert snapshots[0].startswith(" 1: 13.393 -> 12.569 MW")
    assert all(1 <= snapshot.count("  set ") <= 3 for snapshot in snapshots)


def test_a_job_with_no_python_of_ours(optimizer):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [EXAMPLES / "job_with_buf_curl.sh", optimizer.address]
    job = json.loads(subprocess.check_output(command, env=os.environ | {"PATH": path}))["job"]
    assert (job["state"], job["result"]["after"]["feasible"]) == ("JOB_STATE_SUCCEEDED", True)
    voltage, tap, shunt = (control.get("after", 0) for control in job["result"]["controls"])
    grid = case(
        [bus(10, 3), bus(20, p=30, q=10), bus(30, p=50, q=25, b=shunt)],
        [gen(10, v=voltage)],
        [line(10, 20, 0.02, 0.06, 0.03), line(20, 30, 0.005, 0.1, tap=tap)],
    )
    assert job["result"]["after"]["lossMw"] == pytest.approx(oracle.loss_mw(oracle.solve(grid)))
