"""Real varflow processes, on loopback."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import urllib.request

import psutil
from prometheus_client.parser import text_string_to_metric_families

from support.forked import run_forked

VARFLOW = [sys.executable, "-m", "varflow"]


def run_cli(*arguments, status=0, timeout=300, **options):
    arguments = list(map(str, arguments))
    if options.keys() <= {"cwd"}:
        done = run_forked(arguments, timeout, **options)
    else:
        done = subprocess.run(
            [*VARFLOW, *arguments], capture_output=True, text=True, timeout=timeout, **options
        )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def run_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(run_cli(*arguments, "--json", **options).stdout, parse_constant=refuse)


def eventually(condition, seconds=60):
    """Wait for `condition()` to be true, and return its value."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, f"still false after {seconds} s"
        time.sleep(0.05)
    return value


def fetch(url):
    """A page on loopback, whatever proxy the environment names."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=30) as page:
        return page.read().decode()


class Service:
    """`varflow serve NAME`, healthy by the time this returns."""

    def __init__(self, name, *arguments, listen="127.0.0.1:0", env=None, **options):
        self._recipe = name, arguments, env, options
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115 - closed with the process
        flags = ["--listen", listen, "--metrics-port", "0", *map(str, arguments)]
        self.process = subprocess.Popen(
            [*VARFLOW, "serve", name, *flags],
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | (env or {}),
            **{"stderr": self._log} | options,
        )
        try:
            self.address = re.search(r"listening on (\S+)", self.process.stdout.readline())[1]
            self.metrics_url = re.search(r"http\S+", self.process.stdout.readline())[0]
            if "--health-port" in flags:
                self.health_address = self.process.stdout.readline().split()[-1]
        except BaseException:
            self.kill()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()
        if not self._log.closed:
            print(self.log()[-4000:], file=sys.stderr)  # pytest shows it if the test failed.
            self._log.close()

    def restart(self):
        """Kill the process, and start another in its place."""
        self.kill()
        name, arguments, env, options = self._recipe
        self.__init__(name, *arguments, listen=self.address, env=env, **options)

    def workers(self):
        """The optimizer's worker processes, which are children of its fork server."""
        children = psutil.Process(self.process.pid).children()
        return [worker for child in children for worker in child.children()]

    def events(self, message):
        """Those of the log that have this message."""
        lines = self.log().splitlines()
        if self.process.poll() == -signal.SIGKILL:
            # Python prints a traceback for a worker that was being started just then.
            lines = [line for line in lines if line.startswith("{")]
        events = map(json.loads, lines)
        return [event for event in events if event["message"] == message]

    def log(self):
        """Its whole lines. The service shares the file's offset, so this must not use that."""
        file = self._log.fileno()
        written = os.pread(file, os.fstat(file).st_size, 0)
        return written[: written.rfind(b"\n") + 1].decode()

    def metric(self, name, **labels):
        """The sum of the samples that have this name and these labels."""
        families = text_string_to_metric_families(fetch(self.metrics_url))
        samples = [sample for family in families for sample in family.samples]
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )
