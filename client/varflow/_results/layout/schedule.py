"""The result of a schedule."""

import math
from typing import NamedTuple

from varflow._results.layout.blocks import (
    Block,
    Headline,
    Table,
    count,
    exact,
    figure,
    if_any,
    without_empty_columns,
)
from varflow._results.layout.moves import own_id
from varflow._results.layout.result import search_blocks
from varflow._results.layout.wording import describe_limit
from varflow_api.schedule import ScheduleResult
from varflow_api.search import Setting

_MOST_ROWS = 24


class Switching(NamedTuple):
    """A change of one control at the start of a period. Only a stepped one has positions."""

    time: str
    control: Setting
    before: float
    after: float
    position_before: int | None
    position_after: int | None


def switchings(result: ScheduleResult) -> list[Switching]:
    """By time."""
    found, now = [], {c.name: (c.before, c.position_before) for c in result.controls}
    for period in result.periods:
        for control in result.controls:
            (before, old), after = now[control.name], period.settings[control.name]
            if after != before:
                now[control.name] = after, (new := period.positions.get(control.name))
                found.append(Switching(period.time, control, before, after, old, new))
    return found


def verdict(result: ScheduleResult) -> list[Block]:
    failing = [period.time for period in result.periods if not period.feasible]
    text = "All limits hold in every period."
    if failing:
        text = (
            f"Limits stay violated in {len(failing):,} of {count(len(result.periods), 'period')}, "
            "none worse than at the present settings"
        )
        if result.tolerance_pu:
            text += (
                ", except that an existing violation after an outage may have grown by up to "
                f"{result.tolerance_pu:g} p.u."
            )
        else:
            text += "."
    if unchecked := sum(each.unchecked for each in result.skipped):
        text += f" Contingencies left unchecked: {unchecked:,}."
    if result.search.cut_short:
        text = f"The search was cut short. {text}"
    whose, lost_mwh, unchanged_mwh = "", result.loss_mwh, result.unchanged_loss_mwh
    if result.scope_loss_mwh is not None and result.unchanged_scope_loss_mwh is not None:
        lost_mwh, unchanged_mwh = result.scope_loss_mwh, result.unchanged_scope_loss_mwh
        whose = " in the scope"
    losses = (
        f"Energy lost{whose}: {figure(lost_mwh, 3)} MWh, "
        f"against {figure(unchanged_mwh, 3)} if nothing is changed"
    )
    if result.unbudgeted_loss_mwh is not None:
        losses += f", and {figure(result.unbudgeted_loss_mwh, 3)} with no budget"
    blocks: list[Block] = [Headline(text, "bad" if failing else "good"), f"{losses}."]
    if result.operations:
        moved = sum(map(bool, result.operations.values()))
        cost = f", at a cost of {figure(result.move_cost)}" * bool(result.move_cost)
        blocks.append(
            f"Operations: {sum(result.operations.values()):,}, by {count(moved, 'device')}{cost}."
        )
    return blocks


def failing_periods(result: ScheduleResult) -> list[Block]:
    rows = [
        [
            period.time,
            "; ".join(map(describe_limit, period.violations))
            or ("no solution" if math.isnan(period.loss_mw) else ""),
        ]
        for period in result.periods
        if not period.feasible
    ]
    return if_any(Table(["Not within limits at", "Worst violations"], rows, 2), _MOST_ROWS)


def periods_table(result: ScheduleResult) -> Table:
    rows = [
        [
            p.time,
            f"{p.hours:g}",
            *map(figure, (p.unchanged_loss_mw, p.loss_mw, p.least_vm_pu, p.most_vm_pu)),
        ]
        for p in result.periods
    ]
    return Table(
        ["Time", "Hours", "Unchanged, MW", "Losses, MW", "Lowest V", "Highest V"],
        rows,
        1,
        _MOST_ROWS,
    )


def switching_table(result: ScheduleResult) -> list[Block]:
    """Of the stepped devices alone."""
    rows = [
        [
            each.time,
            each.control.name,
            own_id(each.control),
            f"{each.position_before} \u2192 {each.position_after}",
            exact(each.after, 2),
        ]
        for each in switchings(result)
        if each.position_after is not None
    ]
    headers = ["Time", "Control", "Id", "Position", "Setting"]
    return if_any(without_empty_columns(Table(headers, rows, 3)), _MOST_ROWS)


def schedule_blocks(result: ScheduleResult) -> list[Block]:
    return [
        *verdict(result),
        *failing_periods(result),
        periods_table(result),
        *switching_table(result),
        "--save-moves OUT.csv lists every change, with those of the continuous controls.",
        *search_blocks(result),
    ]
