"""A commented study file to start from."""

import json
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from varflow._files.cases import BUNDLED
from varflow._files.cases.bundled import bundled_text
from varflow._files.studies.blocks import Shunts, Taps
from varflow._files.studies.controls import default_section
from varflow._files.studies.load import load_study
from varflow._files.studies.presets import OPERATIONS, OPERATIONS_MOVES
from varflow._files.text import printable
from varflow_model import selection
from varflow_model.arrays import Table
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import InputError, some

_MOST_PLACES = 60
_TEMPLATE = """\
# A varflow study. As it stands, it gives the same answer as the case alone.
# A line that starts with "#" is a comment: remove the "#" to use a setting.

case = {case}  # A path from this file.
load_scale = 1.0  # Multiplies P and Q of every load.
# generation_scale = 1.0  # Multiplies the real output of every generator.
# q_limits = true  # Generators stop at their Q limits.
# regulators = "acting"  # Automatic taps and shunts move, to hold their voltages.
# slack = "distributed"  # All generators share the imbalance.
# skip_out_of_service = true  # Leave out controls and outages whose device has tripped.

# What a control room would choose. Any key that this file gives goes before the preset's.
# preset = "operations"
{preset}

{places}
# A selection of those can stand for any list of devices: buses = {{ areas = [1], kv = [100, 400] }}

# Your own system. Only its devices move, and its losses and limits are those that count.
# scope = {{ areas = [1] }}

# Remove a section to leave that kind of device as the case has it.

# One set-point for each bus that holds its voltage: {voltages}.
[controls.voltages]
# buses = [1, 2]  # Bus numbers or generators' ids. Left out: all.
# range = [0.95, 1.10]  # In p.u. Left out: each bus's own limits.
# step = 0.005  # The set-points' resolution, in p.u.
# min_change = 0.005  # No smaller move is made. Taps take it too, and shunts as min_change_mvar.

# Repeat the section for taps with another range. "4-18" is each circuit, and "4-18#2" is one.
{taps}
# range = [0.90, 1.10]  # Left out: the case's positions if it gives them, or 0.9 to 1.1.
# step = 0.0125  # Positions count from the low end. 0 is continuous.
# ganged = true  # Parallel transformers go to one position.
# max_change = 0.025  # The furthest that each may move. Voltages take it too.
# move_cost = 0.05  # In MW: a move must save more than this. So do voltages and shunts.

# A control sets its bus's total shunt. Capacitors are positive, in MVAr at 1 p.u.
{shunts}
# range_mvar = [0, 20]  # Left out: the case's positions if it gives them, or 0 to its value.
# step_mvar = 1

[limits]
# load_voltage = [0.95, 1.05]  # Left out: each bus's own limits.
generator_q = "all"  # Or "except-slack", or "none".
slack_p = false  # The slack's real limits are reported either way.
branch_flow = true
# voltage_margin = 0.01  # Stay this far inside the voltage limits, in p.u.
# q_margin = 0.05  # Keep this share of each generator's Q range in reserve, at either end.
# max_moves = 4  # The most controls that may change.
# plants_together = true  # Sister units and parallel transformers each move as one.
{together}taps_together = true  # Parallel transformers stay in step, and no more MVAr circulates.
# large_unit_reserve = 0.1  # The share of its Q range that each large unit keeps, at either end.
# reserves = [{{ generators = {{ areas = [1] }}, up_mvar = 300, down_mvar = 100 }}]
# exchanges = [{{ range_mvar = [-50, 50] }}]  # Into the scope, over its ties.
# Voltage limits by selection, before and after an outage. Or range_kv and emergency_kv.
# bands = [{{ kv = [200, 800], range = [0.98, 1.05], emergency = [0.95, 1.08] }}]

# Stay within limits after each of these outages. The other keys need the first two lines.
# [security]
# outages = "all"  # Every branch. Or a list, such as ["2-4", "generator:5"].
# max_drop = 0.05  # In p.u.: how far any voltage may fall from its value before the outage.
# tolerance = 0.005  # In p.u.: how far the worst violation of an insecure outage may grow.
# existing_violations = "tolerate"  # Do not try to secure insecure outages. Left out: "correct".

# Let a few moves follow each outage. It needs [security].
# [security.corrective]
# max_moves = 2
# controls = "shunts"  # Or "all", "taps", "voltages", or a list of controls.

# Keep margins for errors in the load forecast.
# [uncertainty]
# load = 0.03  # The standard deviation of each load, as a share of it.

# The weights of the sum to minimise.
[objective]
loss = 1.0  # For each MW.
voltage_deviation = 0.0  # For each p.u. by which load buses differ from 1, summed.
"""


def study_template(case: str | os.PathLike[str], relative_to: Path) -> str:
    """A study that equals `load_study(case)`, for a file in the folder `relative_to`."""
    if isinstance(case, str) and case in BUNDLED:
        return bundled_text(f"{case}.toml")
    if Path(case).suffix.lower() == ".toml":
        raise InputError(str(case), "is a study already: name a case file")
    study = load_study(case)
    groups, kinds = (
        default_section(study._resolved, study._case.lists_controls),
        study.controls.kind,
    )
    elements = np.array([device.element for device in study._resolved.devices], object)
    listed = {kind: some(elements[kinds == kind]) or "none here" for kind in ControlKind}
    taps, shunts = listed[ControlKind.TAP], listed[ControlKind.SHUNT]
    return _TEMPLATE.format(
        case=_quoted(_path_from(relative_to, Path(case))),
        places=_places(study.grid.buses),
        preset=_preset_values(),
        together="" if study.limits.taps_together else "# ",
        voltages=listed[ControlKind.VOLTAGE],
        taps=_section("taps", "branches", groups.taps, f"Every ratio other than 0 and 1: {taps}."),
        shunts=_section("shunts", "buses", groups.shunts, f"Every bus that has one: {shunts}."),
    )


def _preset_values() -> str:
    lines = [f"{key} = {json.dumps(value)}" for key, value in OPERATIONS.items()]
    for kind, rules in OPERATIONS_MOVES.items():
        unit = "_mvar" if kind.rules.is_power else ""
        keys = f"step{unit}", f"max_change{unit}", "move_cost"
        values = (f"{key} {value:g}" for key, value in zip(keys, rules, strict=True) if value)
        lines.append(f"controls.{kind.name.lower()}s: {', '.join(values)}")
    return "\n".join(f"#   It sets {line}" for line in lines)


def _places(buses: Table) -> str:
    found = {key: selection.listed(buses, key) for key in ("areas", "zones", "countries")}
    found["voltage levels"] = selection.voltage_levels(buses[~buses["internal"]])
    lines = [
        printable(f"The grid's {key}: {', '.join(items[:_MOST_PLACES])}", 10_000)
        + (f" and {len(items) - _MOST_PLACES} more." if len(items) > _MOST_PLACES else ".")
        for key, items in found.items()
        if items
    ]
    lines = lines or ["The grid states no areas, zones, countries or voltage levels."]
    return "\n".join(f"# {part}" for line in lines for part in textwrap.wrap(line, 98))


def _path_from(folder: Path, case: Path) -> str:
    # ".." is followed from where a linked folder really is.
    case = case.parent.resolve() / case.name
    try:
        text = Path(os.path.relpath(case, folder.resolve())).as_posix()
    except ValueError:  # They are on different Windows drives.
        text = case.as_posix()
    return f"./{text}" if text in BUNDLED else text


def _quoted(text: str) -> str:
    """JSON's escapes are also TOML's."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _section(name: str, key: str, blocks: Sequence[Taps | Shunts], meaning_of_all: str) -> str:
    if not blocks:
        return (
            f'# [[controls.{name}]]\n# {key} = "all"  # The file describes none that can be moved.'
        )
    return "\n\n".join(
        f"[[controls.{name}]]\n{key} = {_listed(getattr(block, key), meaning_of_all)}"
        for block in blocks
    )


def _listed(devices: str | Sequence[str | int], meaning_of_all: str) -> str:
    if devices == "all":
        return f'"all"  # {meaning_of_all}'
    items = ", ".join(json.dumps(device) for device in devices) + ","
    lines = textwrap.wrap(items, 96, break_on_hyphens=False)
    return "[  # Those that the case describes.\n  " + "\n  ".join(lines) + "\n]"
