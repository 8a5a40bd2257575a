"""Made-up grids, as PYPOWER dicts."""

import numpy as np
from pypower import idx_brch, idx_bus, idx_gen


def bus(number, kind=1, p=0.0, q=0.0, g=0.0, b=0.0):
    return [number, kind, p, q, g, b, 1, 1.0, 0.0, 0.0, 1, 1.1, 0.9]


def gen(at, p=0.0, v=1.0, q_min=-999.0, q_max=999.0, q=0.0, on=1, p_max=999.0):
    return [at, p, q, q_max, q_min, v, 100, on, p_max, 0] + [0] * 11


def line(start, end, r=0.01, x=0.1, b=0.0, tap=0.0, shift=0.0, on=1, rating=0.0):
    return [start, end, r, x, b, rating, 0, 0, tap, shift, on, -360, 360]


def case(buses, gens, lines):
    tables = {"bus": buses, "gen": gens, "branch": lines}
    return {"version": "2", "baseMVA": 100.0} | {k: np.array(v, float) for k, v in tables.items()}


def random_case(seed):
    """A small meshed grid with taps, shifts, shunts, parallel and open lines, and shared buses."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 16))
    kinds = [3, *rng.choice([1, 1, 2], size - 1)]
    buses = [
        bus(n, kinds[n - 1], *rng.uniform([0, -3, 0, -5], [15, 8, 1, 5]))
        for n in range(1, size + 1)
    ]
    gens = [
        gen(n, rng.uniform(0, 15), v, *rng.uniform([-8, 1], [-1, 8]))
        for n, v in enumerate(rng.uniform(0.98, 1.04, size), start=1)
        for _ in range(rng.integers(1, 3) if kinds[n - 1] > 1 else 0)
    ]
    ends = [(int(rng.integers(1, n)), n) for n in range(2, size + 1)]
    ends += [rng.choice(size, 2, replace=False) + 1 for _ in range(size // 2)]
    lines = [
        line(
            *pair,
            *rng.uniform([0, 0.03, 0], [0.03, 0.12, 0.03]),
            tap=rng.choice([0, 0, 0.97, 1.03]),
            shift=rng.choice([0, 0, 0, 2.0]),
            on=k < size - 1 or rng.random() < 0.8,
        )
        for k, pair in enumerate(ends)
    ]
    return case(buses, gens, lines)


def renumbered(original, seed):
    """The same grid with sparse, unsorted bus numbers and shuffled buses and branches."""
    rng = np.random.default_rng(seed)
    numbers = original["bus"][:, idx_bus.BUS_I]
    new = dict(zip(numbers, rng.choice(10**9, len(numbers), replace=False), strict=True))
    changed = original | {name: original[name].copy() for name in ("bus", "gen", "branch")}
    for table, columns in {
        "bus": [idx_bus.BUS_I],
        "gen": [idx_gen.GEN_BUS],
        "branch": [idx_brch.F_BUS, idx_brch.T_BUS],
    }.items():
        changed[table][:, columns] = np.vectorize(new.get)(changed[table][:, columns])
    rng.shuffle(changed["bus"])
    rng.shuffle(changed["branch"])
    return changed, new
