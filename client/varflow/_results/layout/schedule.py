"""The result of a schedule."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from varflow._results.layout.blocks import (
    Block,
    Headline,
    Table,
    count,
    figure,
    if_any,
    without_empty_columns,
)
from varflow._results.layout.moves import move_cells, step_span, steps_by_control
from varflow._results.layout.result import search_blocks
from varflow._results.layout.wording import describe_limit
from varflow_api.schedule import Period, ScheduleResult
from varflow_api.search import Setting
from varflow_model.errors import some

_MOST_ROWS = 24


class Switching(NamedTuple):
    """A change of one control at the start of a period, and the steps of its plan that make it."""

    time: str
    move: Setting
    steps: str


def switchings(result: ScheduleResult) -> list[Switching]:
    """By time, and then in the order in which to make them."""
    found, has_moves = [], any(period.moves for period in result.periods)
    now = {
        c.name: replace(c, after=c.before, position_after=c.position_before)
        for c in result.controls
    }
    for period in result.periods:
        steps = steps_by_control(period)
        for move in period.moves if has_moves else _from_settings(period, now):
            found.append(Switching(period.time, move, step_span(steps.get(move.name, []))))
    return found


def _from_settings(period: Period, now: dict[str, Setting]) -> Iterator[Setting]:
    """A result of an earlier release lists no moves. `now` has each control's last one."""
    for name, last in now.items():
        if (after := period.settings.get(name, last.after)) != last.after:
            move = replace(last, before=last.after, position_before=last.position_after, banks=())
            now[name] = replace(move, after=after, position_after=period.positions.get(name))
            yield now[name]


def other_changes(result: ScheduleResult) -> int:
    """Of continuous settings, and of regulators' targets alone."""
    moves = (each.move for each in switchings(result))
    return sum(move.position_after is None or move.after == move.before for move in moves)


def own_energy(result: ScheduleResult) -> tuple[float, float]:
    """The MWh lost as scheduled, and if nothing is changed. With a scope, they are the scope's."""
    if result.scope_loss_mwh is None or result.unchanged_scope_loss_mwh is None:
        return result.loss_mwh, result.unchanged_loss_mwh
    return result.scope_loss_mwh, result.unchanged_scope_loss_mwh


def verdict(result: ScheduleResult) -> list[Block]:
    whose = "" if result.scope_loss_mwh is None else " in the scope"
    lost_mwh, unchanged_mwh = own_energy(result)
    losses = (
        f"Energy lost{whose}: {figure(lost_mwh, 3)} MWh, "
        f"against {figure(unchanged_mwh, 3)} if nothing is changed"
    )
    if result.unbudgeted_loss_mwh is not None:
        losses += f", and {figure(result.unbudgeted_loss_mwh, 3)} with no budget"
    mood: Literal["good", "bad"] = "good" if result.feasible else "bad"
    return [Headline(_on_limits(result), mood), f"{losses}.", *_work(result), *_order(result)]


def _on_limits(result: ScheduleResult) -> str:
    unchecked = sum(period.outages_unchecked for period in result.periods)
    failing = [
        p for p in result.periods if not p.feasible and (p.violations or not p.outages_unchecked)
    ]
    periods, sentences = count(len(result.periods), "period"), []
    if result.search.cut_short:
        sentences.append("The search was cut short.")
    if failing:
        text = f"Limits are violated in {len(failing):,} of {periods}."
        if all(period.no_worse for period in failing):
            text = f"Limits stay violated in {len(failing):,} of {periods}, "
            text += "none worse than at the present settings"
            growth = f"may have grown by up to {result.tolerance_pu:g} p.u."
            exception = f", except that an existing violation after an outage {growth}"
            text += exception if result.tolerance_pu else "."
        sentences.append(text)
    if unchecked:
        sentences.append(f"There was no time to solve the outages in {unchecked:,} of {periods}.")
    if result.feasible:
        sentences.append("All limits hold in every period.")
    if skipped := sum(each.unchecked for each in result.skipped):
        sentences.append(f"Contingencies left unchecked: {skipped:,}.")
    return " ".join(sentences)


def _work(result: ScheduleResult) -> list[Block]:
    sentences = []
    if result.operations:
        moved = count(sum(map(bool, result.operations.values())), "device")
        sentences.append(f"Operations: {sum(result.operations.values()):,}, by {moved}.")
    if others := other_changes(result):
        sentences.append(f"Changes of continuous settings and of targets alone: {others:,}.")
    if result.move_cost:
        sentences.append(f"They cost {figure(result.move_cost)} in all.")
    blocks: list[Block] = [" ".join(sentences)] if sentences else []
    if result.over_budget:
        text = "The present settings themselves change so much that these pass their budgets"
        blocks.append(Headline(f"{text}: {some(result.over_budget)}.", "bad"))
    return blocks


def _order(result: ScheduleResult) -> list[Block]:
    moving = [p for p in result.periods if any(m.after != m.before for m in p.moves)]
    unplanned = [period.time for period in moving if not period.plan]
    flagged = [p.time for p in moving if any(step.added_violation_pu for step in p.plan)]
    blocks: list[Block] = []
    if unplanned:
        blocks.append(f"There was no time to put the moves in order at {some(unplanned)}.")
    if flagged:
        blocks.append(Headline(f"Some step of the moves passes a limit at {some(flagged)}."))
    if moving and not blocks:
        blocks.append("In the order given, no step of the moves adds a violation.")
    return blocks


def failing_periods(result: ScheduleResult) -> list[Block]:
    rows = [
        [
            period.time,
            "; ".join(map(describe_limit, period.violations))
            or ("no solution" if math.isnan(period.loss_mw) else "")
            or ("outages unchecked" if period.outages_unchecked else ""),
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
    rows = [
        [each.time, each.steps, each.move.name, *move_cells(each.move)]
        for each in switchings(result)
    ]
    headers = ["Time", "Step", "Control", "Device", "Before", "After", "kV or position"]
    table = Table([*headers, "Regulator's target"], rows, 4)
    return if_any(without_empty_columns(table), _MOST_ROWS)


def cards_table(result: ScheduleResult) -> list[Block]:
    rows = [
        [period.time, card.outage_id or card.outage, name, f"{value:g}"]
        for period in result.periods
        for card in period.corrective
        for name, value in card.settings.items()
    ]
    return if_any(Table(["Time", "After losing", "Corrective move", "Set to"], rows, 3), _MOST_ROWS)


def schedule_blocks(result: ScheduleResult) -> list[Block]:
    return [
        *verdict(result),
        *failing_periods(result),
        periods_table(result),
        *switching_table(result),
        *cards_table(result),
        *search_blocks(result),
    ]
