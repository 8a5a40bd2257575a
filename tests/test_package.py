"""The distribution works outside the checkout."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def build_wheel(folder):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    return wheel


USE_EXTRAS = """
import pypowsybl
import optimizer_service.jobs.store.postgres

pypowsybl.network.create_eurostag_tutorial_example1_network().save("grid.zip", "CGMES")
"""


@pytest.mark.slow
@pytest.mark.parametrize("extras", ["", "[cgmes,postgres]"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_optimises(source, extras, tmp_path):
    if source == "wheel":
        wheel = build_wheel(tmp_path)
        assert "varflow_api/v1/powerflow.proto" in zipfile.ZipFile(wheel).namelist()
    url = wheel.as_uri() if source == "wheel" else f"git+file://localhost{ROOT}"
    programs = tmp_path / "env/bin"
    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", f"varflow{extras} @ {url}")

    def optimize(study):
        return json.loads(run(programs / "varflow", "optimize", study, "--json", cwd=tmp_path))

    result = optimize("ieee30")
    assert result["feasible"]
    assert result["loss_mw"] < 16.1
    if extras:
        run(programs / "python", "-c", USE_EXTRAS, cwd=tmp_path)
        result = optimize("grid.zip")
        assert result["loss_mw"] < result["before"]["loss_mw"]
