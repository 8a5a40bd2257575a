"""The contingency list: the outages that a study names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varflow_model.errors import Faults, InputError
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.skipping import Skipped, Skips

_GENERATOR = re.compile(r"\s*generator:\s*([0-9]{1,18})\s*(?:#\s*([0-9]{1,9})\s*)?")
_FIELD = "security.outages"


class Outage(NamedTuple):
    """The loss of one branch or one generator, given by its index in the grid."""

    name: str
    id: str
    """The file's own id of that device, if it has one."""
    branch: int | None = None
    generator: int | None = None


def resolve_outages(names: Sequence[str], grid: ResolvedGrid, skips: Skips) -> tuple[Outage, ...]:
    """Each outage once, in the order named."""
    faults = Faults()
    found: list[Outage] = []
    for name in dict.fromkeys(names):
        try:
            if not (live := _named(name, grid)):
                reason = f"{name!r} is already out of service or not energised"
                skips.add(Skipped(name, True, reason), _FIELD)
            found += live
        except InputError as error:
            faults.add(*error.faults[0])
    faults.raise_any()
    return tuple(dict.fromkeys(found))


def _named(text: str, grid: ResolvedGrid) -> list[Outage]:
    branches, topology = grid.grid.branches, grid.topology
    try:
        rows = range(len(branches)) if text == "all" else grid.names.branches(text, _FIELD)
    except InputError:
        if not (generators := generator_rows(text, grid)):
            raise
        return [_generator_outage(grid, row) for row in generators if topology.live_generator[row]]
    live = (row for row in rows if topology.live_branch[row])
    return [Outage(grid.names.branch_name(row), branches["id"][row], branch=row) for row in live]


def generator_rows(text: str, grid: ResolvedGrid) -> list[int]:
    if not (match := _GENERATOR.fullmatch(text)):
        rows = grid.names.with_id("generators", text.strip().removeprefix("generator:"))
        if not rows and text.lstrip().startswith("generator"):
            problem = f'{text!r} is not a name such as "generator:5" or "generator:5#2", nor an id'
            raise InputError(_FIELD, problem)
        return rows
    bus = int(match[1])
    rows = np.flatnonzero(grid.grid.generators["bus"] == bus).tolist()
    if not (chosen := rows if match[2] is None else rows[int(match[2]) - 1 : int(match[2])]):
        problem = f"there is no {text.strip()}: bus {bus} has {len(rows)} generators"
        raise InputError(_FIELD, problem)
    return list(chosen)


def _generator_outage(grid: ResolvedGrid, row: int) -> Outage:
    generators = grid.grid.generators
    beside = np.flatnonzero(generators["bus"] == generators["bus"][row]).tolist()
    unit = f"#{beside.index(row) + 1}" if len(beside) > 1 else ""
    return Outage(f"generator:{generators['bus'][row]}{unit}", generators["id"][row], generator=row)
