"""The rule that switching at Q limits must keep, checked on a solution's own tables."""

import numpy as np


def by_bus(study, solution):
    """For each regulating PV bus: its row, Q, limits, and voltage less set-point."""
    grid = study.grid
    row_of = {number: row for row, number in enumerate(grid.buses["number"].tolist())}
    found = {}
    for given, solved in zip(grid.generators, solution.generators, strict=True):
        row = row_of[given["bus"]]
        if grid.buses["type"][row] == 2 and not given["out_of_service"]:
            sums = found.get(row, np.zeros(4))[:3]
            sums += [solved["q_mvar"], given["q_min_mvar"], given["q_max_mvar"]]
            found[row] = np.append(sums, solution.buses["vm_pu"][row] - given["vm_setpoint_pu"])
    return np.array(list(found), int), *np.reshape(list(found.values()), (-1, 4)).T


def breaches(study, solution):
    """Buses neither at their set-point within limits, nor at a limit on the right side of it."""
    rows, q, low, high, gap = by_bus(study, solution)
    within = (low - 1e-4 <= q) & (q <= high + 1e-4)
    right_side = (abs(gap) < 1e-6) | (abs(q - np.where(gap < 0, high, low)) < 1e-4)
    return solution.buses["bus"][rows[~(within & right_side)]].tolist()
