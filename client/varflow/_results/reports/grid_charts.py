"""Charts of a grid's operating points."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from varflow._files.studies.study import Study
from varflow._results.layout.operating_point import Points
from varflow._results.layout.wording import describe_q_limits, rank_outages
from varflow._results.reports.axes import (
    AFTER,
    BAND,
    BEFORE,
    LIMIT,
    MOST_LABELS,
    label,
    name_columns,
)
from varflow._results.reports.page import Chart
from varflow_api.loadability import Loadability
from varflow_api.solution import Solution
from varflow_model.arrays import Floats

_WORST_OUTAGES = 15


def voltage_chart(points: Points) -> Chart:
    *_, last = points.values()
    rows = np.flatnonzero(last.buses["vm_pu"] > 0)
    if crowded := len(rows) > MOST_LABELS:
        rows = rows[np.argsort(last.buses["vm_pu"][rows], kind="stable")]

    def draw(axes: Axes) -> None:
        series = {name: point.buses["vm_pu"][rows] for name, point in points.items()}
        _markers(axes, series, crowded)
        for column, name in ("vm_min_pu", "Limits"), ("vm_max_pu", None):
            limit = _within_sight(last.buses[column][rows], series, 0.15)
            if len(np.unique(limit)) == 1:
                axes.axhline(limit[0], color=LIMIT, linewidth=1, label=name, zorder=1)
            else:
                size = 2 if crowded else 9
                axes.plot(limit, "_", color=LIMIT, markersize=size, label=name, zorder=1)
        if not crowded:
            name_columns(axes, last.buses["bus"][rows].tolist())
        axes.set(xlabel="Buses, from lowest voltage to highest" if crowded else "Bus")
        axes.set(ylabel="Voltage, p.u.")

    return Chart("voltages", "The voltage of each energised bus, against its limits.", draw)


def generator_chart(study: Study, points: Points) -> Chart:
    grid, topology = study._definition.grid, study._resolved.topology
    regulation = study._resolved.regulation
    rows = np.flatnonzero(regulation.has_regulator)
    low, high = regulation.q_min_mvar[rows], regulation.q_max_mvar[rows]
    series = {name: topology.by_bus(p.generators["q_mvar"])[rows] for name, p in points.items()}
    ranged = np.isfinite(low) & np.isfinite(high) & (high > low)

    def in_mvar(axes: Axes) -> None:
        _markers(axes, series, crowded=False)
        reach = 2 * max(abs(values).max() for values in series.values()) + 1
        bottom, top = low.clip(-reach, reach), high.clip(-reach, reach)
        axes.bar(range(len(rows)), top - bottom, 0.5, bottom, color=BAND, label="Range")
        axes.use_sticky_edges = False
        name_columns(axes, grid.buses["number"][rows].tolist())
        axes.set(xlabel="Generator bus", ylabel="Reactive output, MVAr")

    def in_shares(axes: Axes) -> None:
        span = high[ranged] - low[ranged]
        shares = {n: (100 * (q - low)[ranged] / span).clip(-100, 200) for n, q in series.items()}
        order = np.argsort([*shares.values()][-1], kind="stable")
        axes.axhspan(0, 100, color=BAND, alpha=0.6, linewidth=0, label="Range")
        _markers(axes, {name: share[order] for name, share in shares.items()}, crowded=True)
        axes.set(xlabel="Generator buses, from lowest share to highest", ylabel="% of the Q range")

    caption = "The reactive output of each bus's generators together, against their range."
    if len(rows) <= MOST_LABELS:
        return Chart("generator_q", f"{caption} A very wide range is cut short.", in_mvar)
    caption += " Points far outside are drawn at -100% or 200%."
    if left_out := np.count_nonzero(~ranged):
        caption += f" {left_out:,} with no finite range are left out."
    return Chart("generator_q", caption, in_shares)


def pv_chart(curve: Loadability) -> Chart:
    def draw(axes: Axes) -> None:
        for column, bus in enumerate(curve.weakest_buses):
            _curve(axes, curve, column, f"Bus {bus}", f"C{column}")

    return Chart("pv_curves", "The voltages of the weakest buses as the load rises.", draw)


def pv_change_chart(before: Loadability, after: Loadability) -> Chart:
    common = [bus for bus in after.weakest_buses if bus in before.weakest_buses]

    def draw(axes: Axes) -> None:
        for name, curve, colour in ("Before", before, BEFORE), ("After", after, AFTER):
            bus = (common or curve.weakest_buses)[0]
            text = f"{name}: bus {bus}, margin {curve.margin_mw:,.1f} MW"
            _curve(axes, curve, curve.weakest_buses.index(bus), text, colour)

    caption = (
        f"The voltage of the weakest bus as the load rises {describe_q_limits(after.q_limits)}"
    )
    return Chart("pv_curves", f"{caption.strip()}.", draw)


def outage_charts(solution: Solution) -> list[Chart]:
    solved = [o for o in rank_outages(solution) if not o.secure and o.worst_violation_pu < np.inf]
    worst = solved[:_WORST_OUTAGES][::-1]

    def draw(axes: Axes) -> None:
        sizes = [outage.worst_violation_pu for outage in worst]
        axes.barh(range(len(worst)), sizes, 0.6, color=LIMIT)
        axes.set_yticks(range(len(worst)), [label(outage.id or outage.name) for outage in worst])
        axes.set(xlabel="Worst violation, p.u.", ylabel="Outage")
        axes.grid(visible=False, axis="y")

    caption = "The worst outages that solve. Overloads are in per unit of the grid's power base."
    return [Chart("outages", caption, draw, 1.1 + 0.22 * len(worst))] if worst else []


def _markers(axes: Axes, series: Mapping[str, Floats], crowded: bool) -> None:
    size = (1.5 if len(next(iter(series.values()))) > 500 else 3) if crowded else 5
    for (name, values), colour in zip(series.items(), (BEFORE, AFTER)[-len(series) :], strict=True):
        axes.plot(values, "o", markersize=size, markeredgewidth=0, color=colour, label=name)


def _within_sight(limits: Floats, series: Mapping[str, Floats], room: float) -> Floats:
    """Without the limits so far from every value that they would flatten the chart."""
    values = np.concatenate(list(series.values()))
    return np.where((limits > values.min() - room) & (limits < values.max() + room), limits, np.nan)


def _curve(axes: Axes, curve: Loadability, column: int, name: str, colour: str) -> None:
    assert curve.added_mw is not None
    assert curve.vm_pu is not None
    voltage = curve.vm_pu[:, column]
    axes.plot(curve.added_mw, voltage, "-o", markevery=[-1], markersize=4, color=colour, label=name)
    axes.set(xlabel="Load added, MW", ylabel="Voltage, p.u.")
