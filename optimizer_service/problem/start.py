"""Beginning from an earlier result."""

import math

import numpy as np

from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.search import SearchOptions, WarmStart, is_same_problem
from varflow_model.arrays import Floats

_SAME_SETTING_PU = 1e-5
"""A file may keep a setting to fewer digits than the result gave it."""
_SAME_OBJECTIVE = 1e-5


def start_vector(problem: ReactiveProblem, start: WarmStart | None) -> Floats | None:
    """The earlier settings, as near as this study allows. None if that is no move."""
    if start is None:
        return None
    moves, wanted = problem.moves, _settings(problem, start)
    moved = moves.in_group(wanted != moves.present)
    vector = np.where(moved | ~moves.may_stay, moves.nearest(wanted), moves.present)
    if moves.count(vector) > moves.cap:
        vector = moves.allowed(vector)
    return vector if moves.count(vector) else None


def is_unchanged(problem: ReactiveProblem, options: SearchOptions) -> bool:
    """Whether the start is a finished search of this study, and the grid is as that left it."""
    start = options.start
    return (
        start is not None
        and start.objective is not None
        and np.array_equal(_settings(problem, start), problem.moves.present)
        and math.isclose(problem.before.objective, start.objective, rel_tol=_SAME_OBJECTIVE)
        and len(problem.solution(problem.present).violations) <= start.violations
        and is_same_problem(problem.resolved, options.method, start)
    )


def _settings(problem: ReactiveProblem, start: WarmStart) -> Floats:
    present = problem.controls.present
    wanted = np.array([start.settings.get(name, np.nan) for name in problem.controls.names])
    differs = abs(wanted - present) > _SAME_SETTING_PU * problem.resolved.control_base
    return np.where(differs & np.isfinite(wanted), wanted, present)
