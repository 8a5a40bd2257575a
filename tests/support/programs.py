"""Outside programs, and the files in deploy/ that they are run on."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

DEPLOY = Path(__file__).parents[2] / "deploy"


def command(name, *arguments):
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    found = shutil.which(name, path=folders)
    assert found, f"{name} is not installed: see .ci/run"
    return [found, *map(str, arguments)]


def run(*words, **options):
    done = subprocess.run(command(*words), capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@contextmanager
def running(*words):
    with subprocess.Popen(command(*words)) as process:
        try:
            yield process
        finally:
            process.kill()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        return taken.getsockname()[1]


def read_yaml(path):
    """The documents in a file of deploy/."""
    import yaml  # Only `make test-system` installs it.

    return list(yaml.safe_load_all((DEPLOY / path).read_text()))
