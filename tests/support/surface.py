"""Describes the public surface: Python names, flags, JSON keys, exit statuses and requests.

To pin a release, run this in that release's environment:

    PYTHONPATH=tests python -m support.surface tests/released/data/RELEASE.json
    buf build proto --exclude-source-info -o tests/released/data/RELEASE.binpb

Then make samples of the files and job databases that it stores. This needs PostgreSQL:

    PYTHONPATH=tests python -m released.samples tests/released/data/RELEASE

If the release stores something new, add it to `tests/released/samples.py` first. Samples must come
from the release's own code, so never edit them or make them again with a later one.
"""

import base64
import dataclasses
import enum
import inspect
import json
import re
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import varflow
from support.processes import Service
from varflow._cli import main

EVERYTHING = """
case = "ieee14"
load_scale = 1.05
[controls]
locked = ["voltage:8"]
[controls.voltages]
range = [0.95, 1.10]
max_change = 0.1
[[controls.taps]]
branches = "all"
range = [0.9, 1.1]
step = 0.025
ganged = true
move_cost = 0.001
[[controls.shunts]]
buses = [9]
range_mvar = [0, 20]
step_mvar = 5
max_change_mvar = 20
[limits]
load_voltage = [0.95, 1.10]
generator_q = "except-slack"
slack_p = false
branch_flow = true
max_moves = 2
[objective]
loss = 1
voltage_deviation = 0.01
[loadability]
bus = 14
p_only = true
[security]
outages = ["2-4", "generator:6"]
voltage = [0.9, 1.1]
rating_scale = 1.1
q_limits = true
"""
FILES = {
    "everything.toml": EVERYTHING,
    "heavy.toml": 'case = "ieee14"\nload_scale = 1.6\n[controls.voltages]',
    "collapsed.toml": 'case = "ieee14"\nload_scale = 9\n[controls.voltages]',
    "vectors.csv": "1.06,1.045,1.01,1.07,1.09\n",
    "day.csv": "time,load_scale\n00:00,0.8\n12:00,1\n",
}
# The service that each command calls, and the command.
COMMANDS = [
    ("optimizer", "optimize everything.toml --set effort=0.02"),
    ("optimizer", "optimize heavy.toml"),
    ("optimizer", "optimize ieee14 --method pso --iterations 20 --trials 2"),
    ("optimizer", "optimize missing.toml"),
    ("optimizer", "schedule ieee14 day.csv"),
    ("optimizer", "bound ieee14"),
    ("optimizer", "compare ieee14 --methods pso --trials 2 --max-evaluations 1000"),
    ("optimizer", "dispatch ceed30 --method pso --iterations 5"),
    ("optimizer", "dispatch ceed30 --sweep 2 --method pso --iterations 5"),
    ("optimizer", "reproduce hussain --trials 1"),
    ("optimizer", "methods"),
    ("optimizer", "jobs list --limit 1"),
    ("optimizer", "jobs show no-such-job"),
    ("powerflow", "powerflow ieee14"),
    ("powerflow", "powerflow collapsed.toml"),
    ("powerflow", "evaluate heavy.toml vectors.csv --l-index --margin"),
    ("powerflow", "evaluate collapsed.toml vectors.csv"),
    ("powerflow", "loadability ieee14 --q-limits"),
    ("powerflow", "contingencies ieee14"),
]


def parameters(function):
    """For each parameter: how it is passed, and its default if it has one."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else _shown(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _shown(default):
    return repr(default) if isinstance(default, int | float | str | tuple | None) else "made"


def python_surface():
    """Every public name, and the members of its classes, by their dotted paths."""
    found = {}
    for name in varflow.__all__:
        value = getattr(varflow, name)
        if not inspect.isclass(value):
            found[name] = parameters(value)
            continue
        found[name] = None
        if dataclasses.is_dataclass(value):
            found[name] = parameters(value)
        for base in value.__mro__[1:]:
            if base.__module__ == "builtins" or base.__name__ in varflow.__all__:
                found[f"{name} is a {base.__name__}"] = None
        if issubclass(value, enum.Enum):
            found |= {f"{name}.{each.name} = {each.value}": None for each in value}
            continue
        for key, member in inspect.getmembers(value):
            if not key.startswith("_") and not hasattr(BaseException, key):
                found[f"{name}.{key}"] = parameters(member) if inspect.isfunction(member) else None
    return found


def attributes(value, path):
    """The public attributes, columns and keys that can be reached from an object."""
    yield path
    if isinstance(value, np.ndarray):
        yield from (f"{path}[{name}]" for name in value.dtype.names or ())
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from attributes(item, f"{path}[{key}]")
    elif isinstance(value, list | tuple):
        for item in value[:3]:
            yield from attributes(item, f"{path}[]")
    elif type(value).__module__.startswith("varflow") and not isinstance(value, enum.Enum):
        for key in dir(value):
            if not key.startswith("_") and path.count(".") < 3:
                yield from attributes(getattr(value, key), f"{path}.{key}")


def object_surface(client, folder):
    (folder / "everything.toml").write_text(EVERYTHING)
    study = varflow.load_study(folder / "everything.toml")
    result = client.optimize(study, parameters={"effort": 0.02})
    quick = {"method": "pso", "iterations": 2}
    objects = {
        "study": study,
        "units": varflow.load_units("ceed30"),
        "result": result,
        "tables": varflow.tables(result),
        "batch": client.evaluate(study, [result.vector], details=True),
        "loadability": client.loadability(study),
        "dispatch": client.dispatch("ceed30", **quick),
        "front": client.dispatch_front("ceed30", 2, **quick),
        "comparison": client.compare(study, ["pso"], trials=1, max_evaluations=50),
        "schedule": client.schedule("ieee14", {"time": ["00:00"], "load_scale": [0.8]}),
        "bound": client.bound("ieee14", max_relaxations=1),
        "job": client.submit(study, **quick),
        "methods": client.methods(),
    }
    return sorted({path for name, each in objects.items() for path in attributes(each, name)})


def command_surface(command=main, path="varflow"):
    """Each command's arguments in order, and each flag with its environment variable."""
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    found = {path: [[p.required, p.nargs] for p in arguments]}
    for option in command.params:
        for flag in option.opts if isinstance(option, click.Option) else ():
            found[f"{path} {flag}"] = [option.is_flag, option.multiple, option.envvar]
    for name, subcommand in getattr(command, "commands", {}).items():
        found |= command_surface(subcommand, f"{path} {name}")
    return found


def keys(value, path=""):
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from keys(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")


def output_surface(line, address, folder):
    """The exit status of a command, and the paths of the keys that it prints with --json."""
    if line.startswith("jobs list"):  # Its keys include the parameters of the latest job's method.
        output_surface("optimize ieee14 --method pso --iterations 1", address, folder)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    words = [str(folder / w) if re.search(r"\.(toml|csv)$", w) else w for w in line.split()]
    done = CliRunner().invoke(main, [*words, "--json", "--server", address], catch_exceptions=False)
    printed = sorted(set(keys(json.loads(done.stdout)))) if done.stdout else []
    return {"status": done.exit_code, "keys": printed}


def recorded_studies(client, folder):
    """Studies as this release's client sends them, with the figures that it gets back."""
    (folder / "everything.toml").write_text(EVERYTHING)
    found = {}
    for name, source in ("ieee30", "ieee30"), ("everything", folder / "everything.toml"):
        study = varflow.load_study(source)
        solution = client.powerflow(study)
        found[name] = {
            "message": base64.b64encode(study.export().SerializeToString()).decode(),
            "control_names": study.controls.names,
            "loss_mw": solution.loss_mw,
            "vm_pu": solution.buses["vm_pu"].tolist(),
            "margin_mw": client.loadability(study).margin_mw,
            "optimum_mw": client.optimize(study).loss_mw,
        }
    return found


def record(path):
    with (
        tempfile.TemporaryDirectory() as name,
        Service("powerflow") as evaluator,
        Service("optimizer", "--evaluators", evaluator.address) as optimizer,
        varflow.connect(optimizer.address, evaluator.address) as client,
    ):
        folder, at = Path(name), {"powerflow": evaluator.address, "optimizer": optimizer.address}
        surface = {
            "python": python_surface(),
            "objects": object_surface(client, folder),
            "commands": command_surface(),
            "outputs": {line: output_surface(line, at[who], folder) for who, line in COMMANDS},
            "studies": recorded_studies(client, folder),
        }
    Path(path).write_text(json.dumps(surface, indent=1) + "\n")


if __name__ == "__main__":
    record(sys.argv[1])
