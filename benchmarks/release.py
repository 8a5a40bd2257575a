"""An earlier release, taken from this repository's history, to run beside today's code."""

import io
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

RELEASE = "4751230"
TODAY = Path(__file__).parents[1]


@contextmanager
def released() -> Iterator[Path]:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=TODAY, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def running_in(tree: Path, **variables: str) -> dict[str, Any]:
    """Arguments for `subprocess.Popen`, with which Python imports that tree's code."""
    path = os.pathsep.join(map(str, (tree, tree / "client", tree / "proto")))
    variables |= {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": ""}
    return {"cwd": tree, "env": os.environ | variables}
