"""A real PostgreSQL server on loopback, from Debian's package."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg

from support.processes import eventually
from support.programs import free_port

PASSWORD = "sw0rdfish"


class PostgresServer:
    def __init__(self, standby_of=None):
        self._programs = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
        assert self._programs, "postgresql is not installed: see .ci/run"
        self._user = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.
        self._folder, self.port = Path(tempfile.mkdtemp()), free_port()
        self._names = (f"jobs{number}" for number in itertools.count())
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self._folder, self._user)
        if standby_of:
            primary = f"postgresql://varflow:{PASSWORD}@127.0.0.1:{standby_of.port}"
            self._run("pg_basebackup", "-d", primary, "-R", "--checkpoint=fast", "--no-sync")
        else:
            self._run("initdb", "-Uvarflow", "-Ascram-sha-256", "--pwfile=password", "--no-sync")
        self.start()

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k ''"
        self._run("pg_ctl", "start", "--log=log", "-o", options)

    def crash(self):
        self._run("pg_ctl", "stop", "--mode=immediate")

    def close(self):
        self.crash()
        shutil.rmtree(self._folder)

    def new_database(self):
        """Its URL."""
        server = f"postgresql://varflow:{PASSWORD}@127.0.0.1:{self.port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {(name := next(self._names))}")
        return f"{server}/{name}"

    @contextmanager
    def frozen(self):
        main = psutil.Process(int((self._folder / "data/postmaster.pid").read_text().split()[0]))
        main.suspend()
        processes = [main, *main.children()]
        try:
            _signal(processes, signal.SIGSTOP)
            yield
        finally:
            _signal(processes, signal.SIGCONT)

    @contextmanager
    def pooled(self, url, mode):
        """The URL of that database through PgBouncer."""
        port = free_port()
        (self._folder / "users").write_text(f'"varflow" "{PASSWORD}"\n')
        (self._folder / "pooler.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self.port}\n[pgbouncer]\n"
            f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            f"auth_type = scram-sha-256\nauth_file = users\npool_mode = {mode}\n"
        )
        command = self._as_owner(["/usr/sbin/pgbouncer", "--quiet", "pooler.ini"])
        with subprocess.Popen(command, cwd=self._folder) as pooler:
            try:
                eventually(psutil.Process(pooler.pid).net_connections)
                yield url.replace(f":{self.port}/", f":{port}/")
            finally:
                pooler.kill()

    def tool(self, program, *arguments):
        subprocess.run([self._programs / program, *arguments], check=True, capture_output=True)

    def _run(self, program, *arguments):
        command = self._as_owner([self._programs / program, "-D", "data", *arguments])
        subprocess.run(command, cwd=self._folder, check=True, capture_output=True)

    def _as_owner(self, command):
        """subprocess's own `user` needs a full fork, which gRPC's threads can crash."""
        ids = f"--reuid={self._user}", f"--regid={self._user}", "--init-groups"
        return ["setpriv", *ids, *command] if self._user else command


def _signal(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)
