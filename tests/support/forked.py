"""The command line in a process that is forked with its libraries loaded, to save a second each."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_LIBRARIES = [
    "grpc",
    "jinja2",
    "matplotlib.backends.backend_svg",
    "matplotlib.figure",
    "numpy",
    "rich.table",
    "scipy.sparse.csgraph",
    "scipy.stats",
    "varflow._client",
]


def run_forked(arguments, timeout, cwd=None):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        given = arguments, cwd or Path.cwd(), dict(os.environ), outputs
        process = context.Process(target=_run, args=given)
        process.start()
        process.join(timeout)
        if (status := process.exitcode) is None:
            process.kill()
        return subprocess.CompletedProcess(arguments, status, *map(Path.read_text, outputs))


def _run(arguments, cwd, environment, outputs):
    from varflow.__main__ import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(outputs, start=1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["varflow", *arguments]
    main()
