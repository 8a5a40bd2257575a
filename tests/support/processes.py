"""Real varflow processes, on loopback."""

import json
import os
import re
import subprocess
import sys
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

VARFLOW = [sys.executable, "-m", "varflow"]


def run_cli(*arguments, status=0, **options):
    done = subprocess.run(
        [*VARFLOW, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def run_json(*arguments, **options):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(run_cli(*arguments, "--json", **options).stdout, parse_constant=refuse)


class Service:
    """`varflow serve NAME`, healthy by the time this returns."""

    def __init__(self, name, *arguments, listen="127.0.0.1:0", env=None, **options):
        flags = ["--listen", listen, "--metrics-port", "0", *map(str, arguments)]
        self.process = subprocess.Popen(
            [*VARFLOW, "serve", name, *flags],
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | (env or {}),
            **options,
        )
        try:
            self.address = re.search(r"listening on (\S+)", self.process.stdout.readline())[1]
            self.metrics_url = re.search(r"http\S+", self.process.stdout.readline())[0]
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

    def metric(self, name, **labels):
        """The sum of the samples that have this name and these labels."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.metrics_url, timeout=30) as page:
            families = list(text_string_to_metric_families(page.read().decode()))
        samples = [sample for family in families for sample in family.samples]
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )
