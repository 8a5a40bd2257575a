"""What Windows does differently, as far as it can be simulated here."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from support.processes import run_cli

import varflow
from varflow import _embedded as embedded
from varflow._cli import main, terminal
from varflow_runtime.children import own_process_group

QUICK = ["optimize", "ieee14", "--method", "pso", "--iterations", "1"]


def test_no_character_fails_on_a_code_page(optimizer):
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = run_cli("methods", "psogsa", "--server", optimizer.address, env=env, encoding="cp1252")
    assert "Gaji\\u0107" in done.stdout


def test_the_result_is_saved_before_anything_is_printed(optimizer, tmp_path, monkeypatch):
    monkeypatch.setattr(terminal, "show", lambda *_: 1 / 0)
    flags = ["--server", optimizer.address, "--save-result", str(tmp_path / "kept.json")]
    assert isinstance(CliRunner().invoke(main, QUICK + flags).exception, ZeroDivisionError)
    assert varflow.load_result(tmp_path / "kept.json").result.evaluations


@pytest.mark.parametrize("call", ["open", "replace"])
def test_a_locked_file(optimizer, tmp_path, monkeypatch, call):
    """One that is locked at the start stops the command. A later lock loses nothing else."""
    (locked := tmp_path / "moves.csv").write_text("old")
    real = getattr(Path, call)

    def refusing(*arguments, **options):
        if locked in arguments:
            raise PermissionError(13, "Permission denied")
        return real(*arguments, **options)

    monkeypatch.setattr(Path, call, refusing)
    flags = ["--save-moves", str(locked), "--save-case", str(tmp_path / "new.m")]
    done = CliRunner().invoke(main, [*QUICK, "--server", optimizer.address, *flags])
    assert (done.exit_code, "Is it open in another program?" in done.stderr) == (2, True)
    assert (tmp_path / "new.m").exists() == ("Losses" in done.stdout) == (call == "replace")


def test_an_embedded_service_does_not_read_standard_input(evaluator):
    with varflow.connect(powerflow=evaluator.address) as client:
        client.methods()
        pid = client._services._embedded["optimizer"]._process.pid
        assert Path(f"/proc/{pid}/fd/0").resolve() == Path(os.devnull)


def test_a_silent_embedded_service_is_not_waited_for_for_ever(monkeypatch):
    monkeypatch.setattr(embedded, "_MOST_WAIT_S", 0.0)
    with varflow.connect() as client, pytest.raises(varflow.ServiceError, match="was silent"):
        client.methods()


def test_a_child_gets_a_process_group_of_its_own(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    assert own_process_group() == {"creationflags": 0x200}
