"""The outages that a study names, as `Security` in `v1/study.proto` defines them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from varflow_api.branch_names import BranchNames
from varflow_api.errors import Faults, InputError
from varflow_api.grid import Grid
from varflow_api.topology import Topology

_GENERATOR = re.compile(r"\s*generator:\s*([0-9]{1,18})\s*(?:#\s*([0-9]{1,9})\s*)?")


class Outage(NamedTuple):
    """The loss of one branch or one generator, given by its row in the grid."""

    name: str
    branch: int | None = None
    generator: int | None = None


def resolve_outages(
    names: Sequence[str], grid: Grid, topology: Topology, branches: BranchNames
) -> tuple[Outage, ...]:
    """Each outage once, in the order named."""
    faults, field = Faults(), "security.outages"
    found: list[Outage] = []
    for name in dict.fromkeys(names):
        try:
            if name.lstrip().startswith("generator"):
                live = _generators(name, field, grid, topology)
            else:
                rows = range(len(grid.branches)) if name == "all" else branches.rows(name, field)
                live = [Outage(branches.name(r), branch=r) for r in rows if topology.live_branch[r]]
            if not live:
                raise InputError(field, f"{name!r} is already out of service or not energised")
            found += live
        except InputError as error:
            faults.add(*error.faults[0])
    faults.raise_any()
    return tuple(dict.fromkeys(found))


def _generators(name: str, field: str, grid: Grid, topology: Topology) -> list[Outage]:
    if not (match := _GENERATOR.fullmatch(name)):
        raise InputError(field, f'{name!r} is not a name such as "generator:5" or "generator:5#2"')
    bus = int(match[1])
    rows = np.flatnonzero(grid.generators["bus"] == bus).tolist()
    chosen = [n for n in range(1, len(rows) + 1) if match[2] is None or n == int(match[2])]
    if not chosen:
        raise InputError(field, f"there is no {name.strip()}: bus {bus} has {len(rows)} generators")
    return [
        Outage(f"generator:{bus}" + (f"#{n}" if len(rows) > 1 else ""), generator=rows[n - 1])
        for n in chosen
        if topology.live_generator[rows[n - 1]]
    ]
