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


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_optimises_ieee30(source, tmp_path):
    target = build_wheel(tmp_path) if source == "wheel" else f"git+{ROOT.as_uri()}"
    if source == "wheel":
        assert "varflow_api/v1/powerflow.proto" in zipfile.ZipFile(target).namelist()
    run(sys.executable, "-m", "venv", tmp_path / "env")
    run(tmp_path / "env/bin/pip", "install", target)
    result = json.loads(
        run(tmp_path / "env/bin/varflow", "optimize", "ieee30", "--json", cwd=tmp_path)
    )
    assert result["feasible"]
    assert result["loss_mw"] < 16.1
