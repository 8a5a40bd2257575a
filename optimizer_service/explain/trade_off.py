"""The trade-off curve: what each smaller number of moves can save."""

import numpy as np

from optimizer_service.auto.search import Search
from optimizer_service.problem.points import Point
from optimizer_service.trials import Stop
from varflow_api.search import TradeOff

_MOST_SEARCHED = 12
_SOLVES_PER_COUNT = 20
"""A number of moves is searched for each of these in the budget. Others are as met on the way."""
_BUSES_SWEPT, _MOST_SWEPT = 20_000_000, 24
_BETTER = 1e-8


def trade_off(search: Search, answer: Point) -> tuple[TradeOff, ...]:
    """Each number of moves that does no harm, and does better than every smaller one."""
    problem, moves, found = search.problem, search.problem.moves, search.loop.by_count
    most = int(moves.count(answer.vector))
    searched = _spread(
        range(1, most), min(search.solve_budget // _SOLVES_PER_COUNT, _MOST_SEARCHED)
    )
    found[most] = answer
    for count in reversed(searched):
        search.loop.targets = search.first_targets
        search.few_moves(found[min(each for each in found if each > count)], count)
    for count in searched:  # Adding a move can succeed where taking one back did not.
        fewer = found.get(max((n for n in found if n < count), default=0), problem.present)
        if count not in found or not _is_better(search, found[count], fewer):
            search.loop.targets = search.first_targets
            search.few_moves(fewer, count)
    counts = [count for count in sorted(found) if 0 < count < most]
    if work := len(problem.resolved.grid.buses) * len(problem.resolved.outages):
        counts = _spread(counts, min(_BUSES_SWEPT // work, _MOST_SWEPT))

    points = [problem.present]
    for count in counts:
        search.trial.spend(0)
        if (point := problem.checked(found[count].vector)) is None:
            raise Stop
        if _is_better(search, point, points[-1]):
            points.append(point)
    names = np.array(moves.controls.names)
    return tuple(
        TradeOff(
            moves=int(moves.count(point.vector)),
            objective=float(point.objective - moves.price(point.vector)),
            loss_mw=float(point.loss_mw),
            saved_mw=float(points[0].loss_mw - point.loss_mw),
            feasible=bool(point.feasible),
            controls=tuple(names[point.vector != moves.present].tolist()),
        )
        for point in [*points, answer][: len(points) + bool(most)]
    )


def _is_better(search: Search, point: Point, fewer: Point) -> bool:
    """With the cost of the moves left out."""
    table, price = search.problem.table, search.problem.moves.price
    ours, theirs = table.score(point), table.score(fewer)
    ours.objective[:] += _BETTER * abs(ours.objective) - price(point.vector)
    theirs.objective[:] -= price(fewer.vector)
    return bool(ours.beats(theirs)[0])


def _spread(counts: range | list[int], most: int) -> list[int]:
    """At most this many of them: every small one, and fewer of the larger."""
    if len(counts) <= most:
        return list(counts)
    places = np.geomspace(1, len(counts), most).round().astype(int) - 1
    return [counts[place] for place in np.unique(np.maximum(places, np.arange(most)))]
