"""Charts of searches and dispatches."""

import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from varflow._files.units import Units
from varflow._results.comparison import Comparison, Front
from varflow._results.layout.reproduction import grid_name
from varflow._results.reports.axes import AFTER, BAND, BEFORE, LIMIT, MOST_LABELS, name_columns
from varflow._results.reports.page import Chart
from varflow._results.reproduction import GridExperiment
from varflow_api.dispatch import DispatchResult
from varflow_api.search import Result, SearchRecord
from varflow_model.arrays import Floats

_OBJECTIVE = {"xlabel": "Evaluations in a trial", "ylabel": "Best objective within limits"}


def convergence_charts(record: SearchRecord) -> list[Chart]:
    best, middle, worst = _spread(record)
    several = len(record.trials) > 1

    def draw(axes: Axes) -> None:
        spent = record.history_evaluations
        if several:
            axes.fill_between(spent, best, worst, step="post", color=BAND, label="Best to worst")
        axes.step(spent, middle, where="post", color=AFTER, label="Median" if several else None)
        axes.set(**_OBJECTIVE)

    caption = "How the search converged"
    if several:
        caption += ", over the trials that were within limits"
    # A search that began at its answer has only rounding to show.
    seen = record.history[np.isfinite(record.history)]
    moved = len(seen) > 1 and np.ptp(seen) > _least_span(seen.min())
    return [Chart("convergence", f"{caption}.", draw)] if moved else []


def trade_off_charts(result: Result) -> list[Chart]:
    def draw(axes: Axes) -> None:
        points = [(point.moves, point.saved_mw, point.feasible) for point in result.trade_off]
        moves, saved, feasible = map(np.array, zip(*points, strict=True))
        axes.plot(moves, saved, color=BAND)
        for chosen, marker, colour, name in (
            (feasible, "o", AFTER, "Limits hold"),
            (~feasible, "x", LIMIT, "Limits violated"),
        ):
            if chosen.any():
                axes.plot(moves[chosen], saved[chosen], marker, color=colour, label=name)
        axes.locator_params(axis="x", integer=True)
        axes.set(xlabel="Controls moved", ylabel="Losses saved, MW")

    caption = "The best settings found for each number of moves."
    return [Chart("trade_off", caption, draw)] if len(result.trade_off) > 1 else []


def comparison_charts(comparison: Comparison) -> list[Chart]:
    found = [row for row in comparison.methods if row.feasible_share]

    def convergence(axes: Axes) -> None:
        for n, row in enumerate(found):
            record, style = row.result.search, "-" if n < 10 else "--"
            median = _spread(record)[1]
            label = f" {row.method}"  # A legend leaves out any that begins with an underscore.
            axes.step(record.history_evaluations, median, style, where="post", label=label)
        # The first generations would flatten what matters, which is where each ends.
        least, most = min(row.best for row in found), max(row.mean for row in found)
        room = max(most - least, _least_span(least))
        axes.set_ylim(least - 0.1 * room, most + 1.5 * room)
        axes.set(**_OBJECTIVE)

    def trials(axes: Axes) -> None:
        for n, row in enumerate(found):
            ends = [trial.objective for trial in row.result.search.trials if trial.feasible]
            axes.plot([n] * len(ends), ends, "o", color=AFTER, alpha=0.45, markeredgewidth=0)
        name_columns(axes, [row.method for row in found])
        bottom, top = axes.get_ylim()
        if top - bottom < (span := _least_span(top)):
            axes.set_ylim(bottom - span / 2, top + span / 2)
        axes.set(ylabel="Objective at the end")

    charts = [
        Chart("trials", "Each trial that ended within limits.", trials),
        Chart("convergence", "The median of each method's trials within limits.", convergence, 4),
    ]
    return charts if found else []


def output_chart(result: DispatchResult, units: Units) -> Chart:
    def draw(axes: Axes) -> None:
        low, high = np.array([(u.pmin_mw, u.pmax_mw) for u in units._definition.units]).T
        axes.bar(range(len(low)), high - low, 0.5, low, color=BAND, label="Range")
        axes.plot(result.output_mw, "o", color=AFTER, markersize=5, label="Output")
        axes.use_sticky_edges = False
        if len(low) <= MOST_LABELS:
            name_columns(axes, result.units)
        axes.set(xlabel="Unit", ylabel="MW")

    return Chart("outputs", "Each unit's output, against its range.", draw, 3.8)


def front_chart(front: Front) -> Chart:
    def draw(axes: Axes) -> None:
        emission, cost = np.array([(point.emission, point.cost) for point in front.points]).T
        beaten = np.array(front.dominated)
        axes.plot(emission[~beaten], cost[~beaten], "o-", color=AFTER, markersize=5)
        if beaten.any():
            axes.plot(emission[beaten], cost[beaten], "x", color=LIMIT, label="Beaten by another")
        axes.set(xlabel="Emission, t/h", ylabel="Cost, $/h")

    return Chart("front", "One dispatch for each weight, from cleanest to cheapest.", draw)


def claims_chart(paper: str, rows: Sequence[GridExperiment]) -> Chart:
    def draw(axes: Axes) -> None:
        base = np.array([row.full.before.loss_mw for row in rows])
        claimed = [row.claimed_loss_mw or np.nan for row in rows]
        printed = [row.printed.loss_mw if row.printed else np.nan for row in rows]
        loose = [row.loose.loss_mw if row.loose.feasible else np.nan for row in rows]
        full = [row.full.loss_mw if row.full.feasible else np.nan for row in rows]
        for name, losses, marker, colour in (
            ("Claimed", claimed, "D", BEFORE),
            ("Printed", printed, "x", LIMIT),
            ("Loose", loose, "s", "#7fb0e3"),
            ("Full", full, "o", AFTER),
        ):
            if np.isfinite(losses).any():
                saved = 100 * (1 - np.array(losses) / base)
                axes.plot(saved, range(len(rows)), marker, color=colour, label=name, alpha=0.9)
        names = [f"{grid_name(row)}, {row.method}" for row in rows]
        axes.set_yticks(range(len(rows)), names)
        axes.set(xlabel="Losses saved, % of the base case", ylim=(len(rows) - 0.5, -0.5))

    return Chart(paper, "What the paper claims, and what is found.", draw, 1.3 + 0.3 * len(rows))


def _least_span(objective: float) -> float:
    """An axis any shorter would show only rounding."""
    return 1e-5 * abs(objective) or 1e-5


def _spread(record: SearchRecord) -> Floats:
    """The least, median and greatest of the trials that have a point within limits."""
    with warnings.catch_warnings(action="ignore"):  # Until one has, all three are NaN.
        return np.asarray(np.nanpercentile(record.history, [0, 50, 100], axis=0)).reshape(3, -1)
