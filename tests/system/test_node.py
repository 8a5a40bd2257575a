"""The Node.js example, on a study exported from the command line."""

import re
import shutil

import pytest
from support import oracle
from support.processes import run_cli
from support.programs import DEPLOY, run

pytestmark = pytest.mark.system


def test_snapshots_from_node(client, optimizer, tmp_path):
    folder = tmp_path / "examples" / "node"
    shutil.copytree(DEPLOY.parent / "examples" / "node", folder)
    shutil.copytree(DEPLOY.parent / "proto", tmp_path / "proto")
    run("npm", "install", "--no-audit", "--no-fund", "--ignore-scripts", cwd=folder)
    (folder / "study.json").write_text(run_cli("study", "export", "ieee14").stdout)
    printed = run("node", "snapshots.js", "study.json", optimizer.address, cwd=folder)

    first, second = printed.split("10:05: ")
    assert f"-> {client.optimize('ieee14').loss_mw:.4f} MW, feasible: true" in first
    assert "skipped voltage:8: bus 8 is not" in second
    names, values = zip(*re.findall(r"set (\S+) to (\S+)", second), strict=True)
    grid = oracle.with_settings(oracle.matpower_case("ieee14"), names, values)
    grid["gen"][-1, 7] = 0
    grid["bus"][:, 2:4] *= 1.02
    assert f"-> {oracle.loss_mw(oracle.solve(grid)):.4f} MW" in second
    assert "10:05" in [job.label for job in client.list_jobs()]
