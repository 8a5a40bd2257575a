"""The kernel's tables for a distributed slack."""

import numpy as np

from powerflow_service.kernel import data
from powerflow_service.kernel.data import Records, records
from varflow_model.arrays import Ints
from varflow_model.resolved import ResolvedStudy


def find_participants(resolved: ResolvedStudy, node: Ints) -> tuple[Records, Records]:
    """The participants, by island, and those islands. `node` is by bus of the grid."""
    chosen, topology = resolved.participants, resolved.topology
    slacks, island = np.unique(chosen.slack, return_inverse=True)
    columns = {name: getattr(chosen, name) for name in ("generator", "weight", "down", "up")}
    participants = records(data.PARTICIPANT, bus=node[chosen.bus], island=island, **columns)
    participants = participants[np.argsort(island, stable=True)]
    ends = np.cumsum([0, *np.bincount(island)])
    islands = records(data.ISLAND, slack=node[slacks], first=ends[:-1], end=ends[1:])
    deficit = resolved.injections.load_mva.real - topology.by_bus(resolved.injections.generation_mw)
    for each, slack in zip(islands, slacks, strict=True):
        lossless = deficit[topology.island == topology.island[slack]].sum()
        each["shift"] = lossless / resolved.grid.base_mva
    return participants, islands
