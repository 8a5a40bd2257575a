"""A real PostgreSQL server on loopback, from Debian's package."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from support.programs import free_port

PASSWORD = "sw0rdfish"


class PostgresServer:
    def __init__(self):
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
        assert self._programs, "postgresql is not installed: see .ci/run"
        self._user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
        self._folder, self._port = Path(tempfile.mkdtemp()), free_port()
        self._names = (f"jobs{number}" for number in itertools.count())
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "-Uvarflow", "-Ascram-sha-256", "--pwfile=password", "--no-sync")
        self.start()

    def start(self):
        options = f"-p {self._port} -h 127.0.0.1 -k ''"
        self._run("pg_ctl", "start", "--log=log", "-o", options)

    def crash(self):
        self._run("pg_ctl", "stop", "--mode=immediate")

    def close(self):
        self.crash()
        shutil.rmtree(self._folder)

    def new_database(self):
        """Its URL."""
        server = f"postgresql://varflow:{PASSWORD}@127.0.0.1:{self._port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {(name := next(self._names))}")
        return f"{server}/{name}"

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", "data", *arguments]
        if self._user:  # subprocess's own `user` needs a full fork, which gRPC's threads can crash.
            ids = f"--reuid={self._user}", f"--regid={self._user}", "--init-groups"
            command = ["setpriv", *ids, *command]
        subprocess.run(command, cwd=self._folder, check=True, capture_output=True)
