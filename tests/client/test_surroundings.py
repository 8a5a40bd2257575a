"""The program where the machine is against it: a full disk, an early Ctrl-C, a locked home."""

import os
import subprocess
from pathlib import Path

import pytest
from support.processes import VARFLOW, run_cli


@pytest.mark.parametrize("command", ["--help", "evaluate", "optimize"])
def test_a_full_disk_under_the_output_is_an_error_and_loses_no_file(
    command, evaluator, optimizer, tmp_path
):
    (tmp_path / "rows.csv").write_text("load_scale\n1\n1.1\n")
    files = "--save-moves", "moves.csv", "--report", "plan.html"
    arguments = {
        "--help": [],
        "evaluate": ["ieee14", "rows.csv", "--server", evaluator.address],
        "optimize": ["ieee14", *files, "--server", optimizer.address],
    }[command]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(
            [*VARFLOW, command, *arguments],
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
            cwd=tmp_path,
        )
    assert done.returncode == 1
    assert done.stderr.endswith("Error: cannot write the output: No space left on device\n")
    assert command != "optimize" or all((tmp_path / name).exists() for name in files[1::2])


@pytest.mark.parametrize("module", ["click", "numpy"])
@pytest.mark.parametrize("raised", ["KeyboardInterrupt", "ImportError"])
def test_ctrl_c_during_an_import(module, raised, evaluator, tmp_path):
    """An extension module can turn the interruption into an error of its own."""
    (tmp_path / "sitecustomize.py").write_text(
        "import signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "class Finder:\n"
        "    def find_spec(name, *_):\n"
        "        try:\n"
        f"            name == {module!r} and signal.raise_signal(signal.SIGINT)\n"
        "        except KeyboardInterrupt:\n"
        f"            raise {raised} from None\n"
        "sys.meta_path.insert(0, Finder)\n"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = run_cli(
        "powerflow", "ieee14", "--server", evaluator.address, status=130, env=environment
    )
    assert done.stderr == "Interrupted.\n"


def test_a_home_that_cannot_be_written(optimizer, tmp_path):
    unset = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")}
    flags = "--report", "plan.html", "--server", optimizer.address
    done = run_cli("optimize", "ieee14", *flags, cwd=tmp_path, env=unset | {"HOME": "/proc/home"})
    assert "<svg" in (tmp_path / "plan.html").read_text()
    assert all(line.startswith("Job ") for line in done.stderr.splitlines()), done.stderr
