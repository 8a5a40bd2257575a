"""What leaving out each move would cost or violate, if all the others are made."""

from collections.abc import Callable

import numpy as np

from optimizer_service.problem.points import UNSOLVED_OUTAGE_PU, Point
from optimizer_service.problem.quantities import largest, worst_first
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.advice import Omission
from varflow_model.arrays import Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU

_BUS_SOLVES = 2_000_000
"""Power flows times buses: about half a second, for the base case and again for the outages."""
_LISTED = 3


def find_omissions(
    problem: ReactiveProblem, answer: Point, masters: Ints, in_a_hurry: Callable[[], bool]
) -> dict[int, Omission]:
    """By master, for as many of these as the work allows, from the first."""
    moves, table = problem.moves, problem.table
    solves = _BUS_SOLVES // len(problem.resolved.grid.buses)
    if not (answer.is_solved and len(masters := masters[:solves])):
        return {}
    vectors = np.where(moves.master == masters[:, None], moves.present, answer.vector)
    reached = table.excess(answer).clip(min=0)
    allowed = np.where(table.to_correct, reached, np.maximum(reached, table.ceiling))
    outages = _severe_outages(problem, reached, solves // len(masters))
    found: dict[int, Omission] = {}
    for first in range(0, len(masters), problem.rows_per_call):
        if in_a_hurry():
            break
        part = slice(first, first + problem.rows_per_call)
        points = problem.points(vectors[part])
        worsened = _worsened(problem, vectors[part], outages, allowed[table.own_outages][outages])
        losses_mw = np.where(points.objective < np.inf, points.loss_mw, np.nan)
        for master, loss_mw, excess, names in zip(
            masters[part].tolist(), losses_mw, table.excess(points), worsened, strict=True
        ):
            rows = worst_first((excess - allowed)[table.stated])[:_LISTED]
            violations = tuple(problem.quantities.violation(row, excess[row]) for row in rows)
            found[master] = Omission(float(loss_mw - answer.loss_mw), violations, names)
    return found


def _severe_outages(problem: ReactiveProblem, excess: Floats, most: int) -> Ints:
    """First those that the moves ease most, since some move is there for each of them."""
    table = problem.table
    eased = (table.present.clip(min=0) - excess)[table.own_outages]
    return np.sort(np.argsort(-eased, stable=True)[:most])


def _worsened(
    problem: ReactiveProblem, vectors: Floats, outages: Ints, allowed: Floats
) -> list[tuple[str, ...]]:
    if not len(outages):
        return [()] * len(vectors)
    details = problem.evaluations.batch(vectors, ["outage_violation_pu"], outages=outages).details
    assert details is not None
    assert details.outage_violation_pu is not None
    added = details.outage_violation_pu.clip(max=UNSOLVED_OUTAGE_PU) - allowed
    worst = (outages[largest(row, _LISTED, LIMIT_TOLERANCE_PU)] for row in added)
    return [tuple(problem.resolved.outages[number].name for number in each) for each in worst]
