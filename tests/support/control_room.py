"""A stand-in for a state estimator and its switchgear, and the adviser as a real process."""

import copy
import json
import re
import subprocess
from datetime import datetime, timedelta

import numpy as np

import varflow
from support import oracle
from support.processes import VARFLOW
from varflow._files.cases.matlab.writer import case_text

RULES = """
q_limits = true
[controls.voltages]
range = [0.95, 1.1]
step = 0.005
max_change = 0.02
move_cost = 0.005
[[controls.taps]]
branches = ["5-6"]
range = [0.902, 1.082]
step = 0.01
max_change = 0.03
move_cost = 0.005
[limits]
load_voltage = [0.95, 1.1]
generator_q = "none"
slack_p = false
max_moves = 6
[security]
outages = ["6-13", "9-14"]
voltage = [0.95, 1.12]
"""


class Room:
    """Its snapshots are of IEEE 14, five minutes apart from `start` or else as they are written."""

    def __init__(self, folder, rules=RULES, start=None):
        self.folder, self.snapshots, self.outbox = folder, folder / "snapshots", folder / "outbox"
        self.snapshots.mkdir()
        (folder / "rules.toml").write_text(rules)
        self.case, self.count, self._start = oracle.matpower_case("case14"), 0, start

    def text(self, scale=1.0, noise=0.0):
        case, rng = copy.deepcopy(self.case), np.random.default_rng(self.count)
        case["bus"][:, 2:4] *= scale * rng.normal(1, noise, (len(case["bus"]), 1))
        return case_text(case, "grid", [])

    def write(self, scale=1.0, noise=0.0):
        name = f"state{self.count}.m"
        if self._start:
            name = f"{self._start + timedelta(minutes=5 * self.count):%Y%m%d_%H%M}.m"
        (self.snapshots / name).write_text(self.text(scale, noise))
        self.count += 1
        return name

    def make(self, settings):
        self.case = oracle.with_settings(self.case, list(settings), list(settings.values()))

    def adviser(self, optimizer, evaluator, **options):
        def connect():
            return varflow.connect(optimizer.address, evaluator.address)

        options = {"outbox": self.outbox, "connect": connect} | options
        return varflow.Adviser(self.folder / "rules.toml", self.snapshots, **options)

    def step(self, adviser, scale=1.0, noise=0.0):
        self.write(scale, noise)
        (cycle,) = adviser.once()
        assert not cycle.error
        return cycle

    def command(self, optimizer=None, evaluator=None, *flags, **options):
        services = (
            ["--server", optimizer.address, "--evaluators", evaluator.address] if optimizer else []
        )
        return AdviserProcess(self.folder, [*services, *map(str, flags)], **options)


def settings_of(cycle):
    return {move.name: move.after for move in cycle.moves}


def morning():
    return datetime(2025, 6, 2, 6)


class AdviserProcess:
    def __init__(self, folder, flags, **options):
        fixed = ["--listen", "127.0.0.1:0", "--metrics-port", "0", "--json"]
        self.process = subprocess.Popen(
            [*VARFLOW, "advise", "rules.toml", "snapshots", *fixed, *flags],
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        lines = [self.process.stderr.readline() for _ in range(2)]
        self.url, self.metrics_url = (re.search(r"http\S+|$", line)[0] for line in lines)
        assert self.metrics_url, lines

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        assert "Traceback" not in self.process.communicate()[1]

    def next_cycle(self):
        return json.loads(self.process.stdout.readline())
