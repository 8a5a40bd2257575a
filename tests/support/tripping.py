"""Sets of devices tripped in a PYPOWER case, with none of varflow's code."""

import copy

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from support import oracle


def device_names(case):
    """Every device of a case, as an outage names it."""
    bus, pairs = case["bus"], [tuple(sorted(row)) for row in case["branch"][:, :2].astype(int)]
    units = case["gen"][:, idx_gen.GEN_BUS].astype(int).tolist()
    return [
        *(f"{a}-{b}#{pairs[: n + 1].count((a, b))}" for n, (a, b) in enumerate(pairs)),
        *(f"generator:{at}#{units[: n + 1].count(at)}" for n, at in enumerate(units)),
        *(f"load:{n:.0f}" for n in bus[bus[:, idx_bus.PD] != 0, 0]),
        *(f"shunt:{n:.0f}" for n in bus[bus[:, idx_bus.BS] != 0, 0]),
        *(f"bus:{n:.0f}" for n in bus[:, 0]),
    ]


def tripped(case, names):
    """The case after the outage, with a slack in each part that runs on. None if no part does."""
    case = copy.deepcopy(case)
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    for name in names:
        kind, _, rest = name.partition(":")
        number, _, unit = rest.partition("#")
        if kind == "generator":
            rows = np.flatnonzero(gen[:, 0] == int(number))
            gen[rows[int(unit) - 1] if unit else rows, idx_gen.GEN_STATUS] = 0
        elif kind == "bus":
            gen[gen[:, 0] == int(number), idx_gen.GEN_STATUS] = 0
            branch[(branch[:, :2] == int(number)).any(axis=1), idx_brch.BR_STATUS] = 0
        elif rest:
            bus[bus[:, 0] == int(number), slice(2, 4) if kind == "load" else slice(4, 6)] = 0
        else:
            branch[oracle.branch_row(case, name), idx_brch.BR_STATUS] = 0
    return case if _choose_slacks(bus, gen, branch) else None


def _choose_slacks(bus, gen, branch):
    row = {number: n for n, number in enumerate(bus[:, 0])}
    ends = np.array([[row[a], row[b]] for a, b in branch[branch[:, 10] > 0, :2]], int).reshape(
        -1, 2
    )
    links = coo_array((np.ones(len(ends)), ends.T), shape=(len(bus), len(bus)))
    part = connected_components(links, directed=False)[1]
    running = gen[gen[:, idx_gen.GEN_STATUS] > 0]
    at = np.array([row[number] for number in running[:, 0]], int)
    capacity, output = (
        np.bincount(at, running[:, c], len(bus)) for c in (idx_gen.PMAX, idx_gen.PG)
    )
    regulates = np.isin(np.arange(len(bus)), at) & (bus[:, 1] > 1)
    slack = regulates & (bus[:, 1] == 3)
    able = np.unique(part[regulates]).tolist()
    if not able:
        return False
    main = max(able, key=lambda p: ((part == p).sum(), slack[part == p].any(), -p))
    if not slack[part == main].any():
        own = np.flatnonzero(regulates & (part == main))
        slack[max(own, key=lambda n: (capacity[n], output[n], -n))] = True
    bus[:, 1] = np.select([~np.isin(part, part[slack]), slack, regulates], [4, 3, 2], 1)
    return True
