"""Makes a sample of everything that a release stores. `support.surface` says how to run it.

`contents.json` holds what the release itself read from each sample.
"""

import contextlib
import dataclasses
import enum
import json
import math
import re
import subprocess
import sys
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np
from google.protobuf import json_format
from support.jobs import ENDLESS, ended, under_way
from support.postgres import PostgresServer
from support.processes import Service, run_cli

import varflow

GRID = """\
function mpc = grid
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
    1 3  0  0 0 0 1 1.02 0 132 1 1.1 0.9;
    2 2 20 10 0 0 1 1.01 0 132 1 1.1 0.9;
    3 1 45 15 0 0 1 1    0 132 1 1.1 0.9;
    4 1 30 12 0 5 1 1    0  33 1 1.1 0.9;
    5 1 15  6 0 0 1 1    0  33 1 1.1 0.9;
];
mpc.gen = [
    1 70 0 80 -40 1.02 100 1 200 0;
    2 40 0 60 -30 1.01 100 1  80 0;
];
mpc.branch = [
    1 2 0.02  0.06 0.03 150 0 0 0 0 1 -360 360;
    1 3 0.05  0.19 0.02 150 0 0 0 0 1 -360 360;
    2 3 0.04  0.15 0.02 150 0 0 0 0 1 -360 360;
    3 4 0.005 0.2  0     60 0 0 1 0 1 -360 360;
    3 4 0.005 0.2  0     60 0 0 1 0 1 -360 360;
    2 5 0.005 0.25 0     60 0 0 0.975 0 1 -360 360;
    4 5 0.08  0.2  0     40 0 0 0 0 1 -360 360;
];
"""
FULL = """\
case = "grid.m"
load_scale = 1.05
q_limits = true
slack = "distributed"
skip_out_of_service = true

[controls]
locked = ["tap:2-5"]

[controls.voltages]
buses = [1, 2]
range = [0.95, 1.08]
min_change = 0.001
max_change = 0.05

[[controls.taps]]
branches = ["3-4"]
range = [0.9, 1.1]
step = 0.025
ganged = true
move_cost = 0.001
max_operations = 4

[[controls.taps]]
branches = ["2-5"]
range = [0.95, 1.05]

[[controls.shunts]]
buses = [4]
range_mvar = [0, 20]
step_mvar = 5
min_change_mvar = 1
max_change_mvar = 15

[limits]
load_voltage = [0.95, 1.08]
generator_q = "except-slack"
slack_p = false
branch_flow = true
voltage_margin = 0.002
q_margin = 0.01
min_margin_mw = 5
max_moves = 3

[objective]
loss = 1
voltage_deviation = 0.01
voltage_profile = 0.002
l_index = 0.03

[loadability]
bus = 5
p_only = true

[security]
outages = ["1-3", "3-4#2", "generator:2"]
voltage = [0.9, 1.1]
rating_scale = 1.1
q_limits = false
"""
# Quick to solve, and fit for a schedule, which refuses a cap on moves.
DAY = """\
case = "grid.m"

[controls.voltages]
range = [0.95, 1.08]

[[controls.shunts]]
buses = [4]
range_mvar = [0, 20]
step_mvar = 10
max_operations = 2
"""
INPUTS = {"grid.m": GRID, "full.toml": FULL, "day.toml": DAY}
PROFILE = {"time": ["00:00", "08:00", "16:00"], "load_scale": [1.0, 0.5, 1.1]}
QUICK = {"method": "pso", "population": 6, "iterations": 3, "seed": 5}
_CONTROLS = "names", "ids", "lower", "upper", "step", "stepped", "present"


def contents(value, like=None):
    """A value as JSON data. Given earlier contents, it leaves out what has been added since."""
    if isinstance(value, varflow.Study):
        value = {
            "name": value.name,
            "message": json_format.MessageToDict(value.export(), preserving_proto_field_name=True),
            "controls": {key: getattr(value.controls, key) for key in _CONTROLS},
            "outages": value.outages,
        }
    elif isinstance(value, varflow.Units):
        value = {"name": value.name, "definition": value._definition}
    elif dataclasses.is_dataclass(value):
        names = like if isinstance(like, dict) else [f.name for f in dataclasses.fields(value)]
        value = {name: getattr(value, name) for name in names}
    elif isinstance(value, np.ndarray | np.generic):
        columns = value.dtype.names
        value = {name: value[name] for name in columns} if columns else value.tolist()

    if isinstance(value, dict):
        if isinstance(like, dict):
            return {key: contents(value[key], old) for key, old in like.items()}
        return {key: contents(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        olds = like if isinstance(like, list) and len(like) == len(value) else [None] * len(value)
        return list(map(contents, value, olds))
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, datetime) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value


def make_studies(folder):
    for name, text in INPUTS.items():
        (folder / name).write_text(text)
    run_cli("study", "init", "grid.m", "--output", "init.toml", cwd=folder)
    return {path.name: contents(varflow.load_study(path)) for path in sorted(folder.glob("*.toml"))}


def make_results(folder, client):
    full, day = (varflow.load_study(folder / name) for name in ("full.toml", "day.toml"))
    heavy, units = day.replace(load_scale=2.8), varflow.load_units("ceed30")
    sizes = {"trials": 2, "max_evaluations": 24, "population": 6}
    results = {
        "optimize": (full, client.optimize(full)),
        "optimize-bound": (day, client.optimize(day, bound=True)),
        "optimize-violated": (heavy, client.optimize(heavy)),
        "schedule": (day, client.schedule(day, PROFILE)),
        "bound": (day, client.bound(day, max_relaxations=1)),
        "powerflow": (day, client.powerflow(day)),
        "contingencies": (full, client.contingencies(full, voltages=True)),
        "loadability": (full, client.loadability(full)),
        "comparison": (day, client.compare(day, ["pso", "cpso"], bound=True, **sizes)),
        "dispatch": (units, client.dispatch(units, trials=2, **QUICK)),
        "front": (units, client.dispatch_front(units, 2, **QUICK)),
    }
    assert not results["optimize-violated"][1].feasible
    varflow.save_moves(results["optimize"][1], folder / "optimize.csv")
    varflow.save_moves(results["schedule"][1], folder / "schedule.csv")
    found = {}
    for name, (study, result) in results.items():
        varflow.save_result(study, result, path := folder / f"{name}.json")
        found[path.name] = contents(varflow.load_result(path))
    return found


def make_jobs(folder, database):
    """Ended jobs of each kind and state, one that a shutdown cuts short, and one behind it."""
    full, day = (varflow.load_study(folder / name) for name in ("full.toml", "day.toml"))
    flags = "--database", database, "--max-running", 1, "--evaluator-wait", 5, "--drain", 0
    with (
        Service("powerflow") as evaluator,
        Service("optimizer", "--evaluators", evaluator.address, *flags) as optimizer,
        varflow.connect(optimizer.address, evaluator.address) as client,
    ):
        client.optimize(full, label="optimize", request_id="first")
        client.dispatch("ceed30", label="dispatch", **QUICK)
        client.schedule(day, PROFILE, label="schedule")
        client.bound(day, max_relaxations=1)
        job = client.submit(day, label="cancelled", **ENDLESS)
        ended(client, client.cancel_job(under_way(client, job.job_id).job_id).job_id)
        evaluator.process.kill()  # From now on a job waits for it, and then fails.
        ended(client, client.submit(day, label="failed").job_id)
        job = client.submit(day, label="interrupted", urgent=True, **QUICK)
        next(each for each in client.watch_job(job.job_id) if each.state == "running")
        client.submit(day, label="queued")
        jobs = [client.get_job(job.job_id) for job in client.list_jobs()]
        optimizer.process.terminate()
        optimizer.process.wait()
    states = [job.state for job in jobs]
    assert states == ["queued", "running", "failed", "cancelled", *["succeeded"] * 4], states
    return contents(jobs)


def dump(url):
    """As plain SQL, without the commands that only a recent psql knows."""
    command = ["pg_dump", "--inserts", "--no-owner", "--no-privileges", url]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return re.sub(r"(?m)^\\(un)?restrict .*\n", "", text).rstrip() + "\n"


def make(folder):
    folder.mkdir()
    found = make_studies(folder)
    with varflow.connect() as client:
        found |= make_results(folder, client)
    with tempfile.TemporaryDirectory() as name:
        found["jobs.db"] = make_jobs(folder, database := Path(name, "jobs.db"))
        run_cli("database", "backup", database, folder / "jobs.db")
    with contextlib.closing(PostgresServer()) as server:
        found["jobs.sql"] = make_jobs(folder, url := server.new_database())
        (folder / "jobs.sql").write_text(dump(url))
    lines = [f"{json.dumps(name)}: {json.dumps(each)}" for name, each in found.items()]
    (folder / "contents.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    make(Path(sys.argv[1]))
