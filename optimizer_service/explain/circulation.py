"""Reactive power that circulates between parallel transformers whose ratios differ."""

from collections import defaultdict

import numpy as np

from varflow_api.solution import Solution
from varflow_model.errors import some
from varflow_model.resolved import ResolvedStudy

_NOTABLE_MVAR = 1.0


def added_circulation(
    resolved: ResolvedStudy, before: Solution, after: Solution
) -> tuple[str, ...]:
    """A warning that names each group in which more circulates than before, from the largest."""
    if not (before.converged and after.converged):
        return ()
    grown = []
    for rows in _parallel_transformers(resolved):
        old, new = (_circulating_mvar(resolved, state, rows) for state in (before, after))
        if new - old > _NOTABLE_MVAR:
            name = resolved.names.branch_name(rows[0]).partition("#")[0]
            grown.append((old - new, f"{name} ({old:.0f} to {new:.0f} MVAr)"))
    text = "the new taps make more reactive power circulate between parallel transformers"
    return (f"{text}: {some(each for _, each in sorted(grown))}",) if grown else ()


def _parallel_transformers(resolved: ResolvedStudy) -> list[list[int]]:
    branches, topology, groups = resolved.grid.branches, resolved.topology, defaultdict(list)
    is_transformer = branches["tap_ratio"] != 0
    is_transformer[resolved.grid.tap_changers["branch"]] = True
    for row in np.flatnonzero(is_transformer & topology.live_branch).tolist():
        groups[frozenset((topology.from_bus[row], topology.to_bus[row]))].append(row)
    return [rows for rows in groups.values() if len(rows) > 1]


def _circulating_mvar(resolved: ResolvedStudy, state: Solution, rows: list[int]) -> float:
    """What is left once the group's Q is shared out by admittance, as equal ratios would do."""
    branches, flows = resolved.grid.branches[rows], state.branches[rows]
    is_forward = branches["from_bus"] == branches["from_bus"][0]
    q = np.where(is_forward, flows["q_from_mvar"], flows["q_to_mvar"])
    admittance = 1 / np.hypot(branches["r_pu"], branches["x_pu"])
    return float(abs(q - q.sum() * admittance / admittance.sum()).sum() / 2)
