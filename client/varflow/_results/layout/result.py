"""The result of a reactive dispatch, and how its search went."""

from collections.abc import Sequence

from varflow._files.studies.study import Study
from varflow._results.layout import findings
from varflow._results.layout.blocks import (
    Block,
    Headline,
    Table,
    count,
    figure,
    without_empty_columns,
)
from varflow._results.layout.power_flow import violation_blocks
from varflow._results.layout.wording import describe_limits_held
from varflow_api.dispatch import DispatchResult
from varflow_api.search import Result, Setting, StopReason
from varflow_api.solution import Solution
from varflow_model.objective import TERMS

_MOST_UNMOVED_LISTED = 100
"""A study with more controls than this lists only those that move."""
_STOPPED = {
    StopReason.CANCELLED: "The search was cancelled: this is the best point so far.",
    StopReason.TIME_LIMIT: "The search reached its time limit: this is the best point so far.",
}


def result_blocks(result: Result, study: Study | None = None) -> list[Block]:
    listed = result.controls if len(result.controls) <= _MOST_UNMOVED_LISTED else result.moves
    return [
        *verdict_blocks(result, study),
        summary_table(result),
        *settings_blocks(result, listed),
        *violation_blocks("Violated before", result.before.violations),
        *violation_blocks("Violated after", result.violations),
        *findings.continuous_blocks(result),
        *findings.trade_off_blocks(result),
        *findings.shortfall_blocks(result),
        *findings.real_power_blocks(result),
        *findings.security_blocks(result),
        *search_blocks(result),
    ]


def verdict_blocks(result: Result, study: Study | None) -> list[Block]:
    if result.feasible:
        headline = Headline("All limits hold at the new settings.", "good")
    elif result.security and result.security.set_aside and all(v.outage for v in result.violations):
        text = "All limits hold at the new settings, except after the outages set aside."
        headline = Headline(text, "bad")
    elif result.after.converged:
        headline = Headline(
            "No settings within all limits were found. These violate them least.", "bad"
        )
    else:
        headline = Headline("No settings were found at which the power flow solves.", "bad")
    if study is None:
        return [headline]
    checked = f"Limits checked: {describe_limits_held(study._resolved)}."
    return [headline, checked, *(f"Assumed: {text}" for text in study.assumptions)]


def summary_table(result: Result) -> Table:
    before, after = result.before, result.after
    rows = [
        _change("Losses, MW", before.loss_mw, after.loss_mw),
        _change("Voltage deviation, p.u.", before.voltage_deviation_pu, after.voltage_deviation_pu),
        _change("Average voltage, p.u.", before.average_voltage_pu, after.average_voltage_pu),
    ]
    for term in TERMS.values():
        values = [getattr(point, term.column) for point in (before, after)]
        if term.on_request and None not in values:
            rows.append(_change(term.label, *values))
    if after.converged and after.objective != after.loss_mw:
        rows.append(_change("Objective", before.objective, after.objective))
    rows.append(["Limits violated", violation_count(before), violation_count(after), ""])
    return Table(["", "Before", "After", "Change"], rows)


def settings_blocks(result: Result, settings: Sequence[Setting]) -> list[Block]:
    rows = []
    for setting in settings:
        rules = None if setting.kind is None else setting.kind.rules
        name, *figures = _change(
            setting.name, setting.before, setting.after, rules.decimals if rules else 4
        )
        rows.append(
            [name, _device(setting), rules.unit if rules else "", *figures, _positions(setting)]
        )
    headers = ["Control", "Device", "Unit", "Before", "After", "Change", "Position"]
    table = without_empty_columns(Table(headers, rows, text_columns=3))
    cost = f", at a cost of {figure(result.move_cost)}" if result.move_cost else ""
    moved = f"Controls moved: {len(result.moves):,} of {len(result.controls):,}{cost}."
    return [table, moved] if rows else [moved]


def search_blocks(result: Result | DispatchResult) -> list[Block]:
    record = result.search
    options, spread = record.options, record.statistics
    spent = f"{count(result.evaluations, 'evaluation')} in {result.seconds:.2f} s"
    blocks: list[Block] = [f"{options.method}, seed {options.seed}: {spent}."]
    if options.trials > 1:
        blocks.append(
            f"{spread.feasible_trials} of {options.trials} trials ended within limits: "
            f"best {figure(spread.best)}, mean {figure(spread.mean)}, "
            f"worst {figure(spread.worst)}, deviation {figure(spread.deviation)}."
        )
    if record.stop_reason in _STOPPED:
        blocks.append(Headline(_STOPPED[record.stop_reason]))
    return blocks


def violation_count(solution: Solution) -> str:
    return f"{len(solution.violations):,}" if solution.converged else "unsolved"


def _change(label: str, before: float, after: float, decimals: int = 4) -> list[str]:
    change = figure(after - before, decimals, "+") if after != before else ""
    return [label, figure(before, decimals), figure(after, decimals), change]


def _device(setting: Setting) -> str:
    """Without an id that only repeats the bus or branch in the control's name."""
    repeats = setting.kind is not None and setting.name == setting.kind.prefix + setting.id
    own, name = "" if repeats else setting.id, setting.device_name
    return f"{own} ({name})" if own and name not in ("", own) else own or name


def _positions(setting: Setting) -> str:
    if setting.banks:
        return ", ".join(
            f"{b.id}: {b.position_before} to {b.position_after}" for b in setting.banks
        )
    if setting.position_before is None:
        return ""
    before = f"{'near ' * setting.off_position}{setting.position_before}"
    return before if setting.after == setting.before else f"{before} to {setting.position_after}"
