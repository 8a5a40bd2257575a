"""The page of a schedule: losses, voltages and positions through its periods."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from varflow._files.studies.study import Study
from varflow._results.layout import schedule as layout
from varflow._results.layout.blocks import figure
from varflow._results.layout.result import search_blocks
from varflow._results.layout.steps import step_table
from varflow._results.reports.axes import AFTER, BAND, BEFORE, LIMIT, label
from varflow._results.reports.page import Chart, Page, Section
from varflow_api.schedule import ScheduleResult
from varflow_model.limits import ViolationKind

_MOST_TICKS, _MOST_DEVICES = 8, 10


def schedule_page(study: Study, result: ScheduleResult) -> Page:
    lost_mwh, unchanged_mwh = layout.own_energy(result)
    saved = unchanged_mwh - lost_mwh
    tiles = [
        ("Energy added" if saved < 0 else "Energy saved", f"{figure(abs(saved), 3)} MWh"),
        (
            "Losses, MWh",
            f"{figure(unchanged_mwh, 2)} \u2192 {figure(lost_mwh, 2)}",
        ),
        (
            "Periods within limits",
            f"{sum(p.feasible for p in result.periods):,} of {len(result.periods):,}",
        ),
        ("Operations", f"{sum(result.operations.values()):,}"),
        *([("Other changes", f"{others:,}")] if (others := layout.other_changes(result)) else []),
    ]
    sections = [
        Section("Limits still violated", layout.failing_periods(result)),
        Section("The switching list", [*_positions(result), *layout.switching_table(result)]),
        Section("Action cards", layout.cards_table(result)),
        Section("Voltages", [_envelope(study, result)]),
        Section("Losses", [_losses(result), layout.periods_table(result)]),
        Section("The search", search_blocks(result) + step_table(result.search)),
        Section("Warnings", study.warnings),
    ]
    return Page(f"Schedule of {study.name}", layout.verdict(result), sections, tiles)


def _time_axis(axes: Axes, result: ScheduleResult) -> np.ndarray:
    """Returns the edges of the periods, in hours."""
    edges = np.cumsum([0, *(period.hours for period in result.periods)])
    shown = range(0, len(result.periods), -(-len(result.periods) // _MOST_TICKS))
    names = [label(result.periods[t].time).replace(" ", "\n", 1) for t in shown]
    axes.set_xticks(edges[list(shown)], [name.replace("T", "\n", 1) for name in names])
    axes.set_xlim(0, edges[-1])
    return edges


def _losses(result: ScheduleResult) -> Chart:
    def draw(axes: Axes) -> None:
        edges = _time_axis(axes, result)
        for name, column, colour in (
            ("Unchanged", "unchanged_loss_mw", BEFORE),
            ("Scheduled", "loss_mw", AFTER),
        ):
            values = [getattr(period, column) for period in result.periods]
            axes.stairs(values, edges, baseline=None, color=colour, linewidth=1.6, label=name)
        axes.set(ylabel="Losses, MW")

    return Chart(
        "losses", "The losses in each period, at the present settings and as scheduled.", draw
    )


def _envelope(study: Study, result: ScheduleResult) -> Chart:
    def draw(axes: Axes) -> None:
        least, most = np.array([(p.least_vm_pu, p.most_vm_pu) for p in result.periods]).T
        edges, band = _time_axis(axes, result), study._resolved.bounds[ViolationKind.VOLTAGE]
        axes.stairs(most, edges, baseline=least, fill=True, color=BAND, label="All buses")
        for values in least, most:
            axes.stairs(values, edges, baseline=None, color=AFTER, linewidth=1.4)
        for side, widest, name in (band.lower, np.min, "Widest limits"), (band.upper, np.max, None):
            if np.isfinite(side).any():
                axes.axhline(widest(side[np.isfinite(side)]), color=LIMIT, linewidth=1, label=name)
        axes.use_sticky_edges = False
        axes.set(ylabel="Voltage, p.u.")

    return Chart("voltages", "The lowest and the highest bus voltage in each period.", draw)


def _positions(result: ScheduleResult) -> list[Chart]:
    moved = [control for control in result.controls if result.operations.get(control.name)]
    shown = sorted(moved, key=lambda control: -result.operations[control.name])[:_MOST_DEVICES]

    def draw(axes: Axes) -> None:
        edges = _time_axis(axes, result)
        for i, control in enumerate(shown):
            away = [
                period.positions.get(control.name, np.nan) - (control.position_before or 0)
                for period in result.periods
            ]
            # Slightly apart, so that no line hides another.
            offset = 0.3 * (i / len(shown) - 0.5) * (len(shown) > 1)
            axes.stairs(
                np.add(away, offset), edges, baseline=None, linewidth=1.6, label=label(control.name)
            )
        axes.update_datalim([(edges[0], 0)])  # The present position is always in view.
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(ylabel="Positions from the present one")

    which = (
        "each device that moves"
        if len(shown) == len(moved)
        else f"the {len(shown)} devices that move most"
    )
    return [Chart("positions", f"The position of {which}.", draw)] if shown else []
