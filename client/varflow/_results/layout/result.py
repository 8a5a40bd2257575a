"""The result of a reactive dispatch, and how its search went."""

from varflow._files.studies.building import BARE_LIMITS
from varflow._files.studies.presets import OPERATIONS
from varflow._files.studies.study import Study
from varflow._results.layout import findings, moves, operating_point
from varflow._results.layout.blocks import Block, Headline, Table, count, figure
from varflow._results.layout.bound import NONE_EXISTS, bound_lines
from varflow._results.layout.cards import card_blocks, card_lines
from varflow._results.layout.outages import outages_headline
from varflow._results.layout.power_flow import neighbour_blocks, violation_blocks
from varflow._results.layout.regulators import holds_with_regulators, regulator_check_blocks
from varflow._results.layout.wording import (
    describe_limits_held,
    describe_search_rules,
    doubts,
    is_disputed,
)
from varflow_api.batch import own_losses
from varflow_api.dispatch import DispatchResult
from varflow_api.schedule import ScheduleResult
from varflow_api.search import Result, SearchRecord, StopReason
from varflow_api.solution import Solution
from varflow_model.objective import TERMS

_MOST_IN_FULL = 30
"""With more moves and violations than this, a terminal shows a summary that fits one screen."""
_LEADING_MOVES = 6
_HINT = "add --all, --report OUT.html or --save-moves OUT.csv"
_STOPPED = {
    StopReason.CANCELLED: "was cancelled",
    StopReason.TIME_LIMIT: "reached its time limit",
    StopReason.COMPLETED: "ran out of evaluations",
}


def result_blocks(
    result: Result, study: Study | None = None, everything: bool = False, hint: str = _HINT
) -> list[Block]:
    large = len(result.moves) + len(result.before.violations) > _MOST_IN_FULL
    if not everything and (large or len(result.before.buses) > 10 * _MOST_IN_FULL):
        return brief_blocks(result, study, hint)
    return [
        *verdict_blocks(result, study),
        summary_table(result),
        *operating_point.reactive_sum_blocks(solved_points(result)),
        *moves.moves_table(result, moves.in_plan_order(result)),
        moved_line(result),
        *moves.plan_summary(result),
        *(moves.plan_table(result) if everything else _plan_hint(result, hint)),
        *card_blocks(result.corrective),
        *violation_blocks("Violated before", result.before.violations),
        *findings.inherited_blocks(result),
        *neighbour_blocks(result.after),
        *findings.continuous_blocks(result),
        *findings.trade_off_blocks(result),
        *findings.shortfall_blocks(result),
        *findings.security_blocks(result),
        *search_blocks(result),
    ]


def brief_blocks(result: Result, study: Study | None, hint: str = _HINT) -> list[Block]:
    return [*_summary(result, study), f"To see the rest, {hint}."]


def _plan_hint(result: Result, hint: str) -> list[Block]:
    """The table of moves gives the whole plan, unless a control is set more than once."""
    ramped = sum(len(step.settings) for step in result.plan) > len(result.moves)
    return [f"To see the settings at each step, {hint}."] if ramped else []


def verdict_blocks(result: Result, study: Study | None) -> list[Block]:
    blocks = [
        _headline(result, study),
        *findings.growth_blocks(result),
        *regulator_check_blocks(result),
        *findings.sample_blocks(result),
        *operating_point.neighbour_lines(solved_points(result)),
        *bound_lines(result.bound),
        *findings.cost_blocks(result),
        *findings.unexplained_blocks(result),
        *findings.saturation_blocks(result),
    ]
    if study is None:
        return blocks
    checked = f"Limits checked: {describe_limits_held(study._resolved)}."
    if rules := describe_search_rules(study.limits):
        checked += f" Rules of the search: {rules}."
    assumed = [f"Assumed: {text}" for text in study.assumptions]
    return [*blocks, checked, *assumed, *_preset_hint(result, study)]


def solved_points(result: Result) -> dict[str, Solution]:
    points = {"Before": result.before, "After": result.after}
    return {name: point for name, point in points.items() if point.converged}


def _preset_hint(result: Result, study: Study | None) -> list[Block]:
    is_bare = study and BARE_LIMITS in study.assumptions and study.limits.max_moves is None
    if is_bare and len(result.moves) > OPERATIONS["limits.max_moves"]:
        return ["For a few moves that a control room would make, add --preset operations."]
    return []


def summary_table(result: Result) -> Table:
    before, after = result.before, result.after
    rows = [
        _change("Losses, MW", before.loss_mw, after.loss_mw),
        _change("Voltage deviation, p.u.", before.voltage_deviation_pu, after.voltage_deviation_pu),
        _change("Average voltage, p.u.", before.average_voltage_pu, after.average_voltage_pu),
    ]
    if (drawn := _consumption(result)) is not None:
        rows.insert(1, _change("Consumption, MW", *drawn))
    if after.scope_loss_mw is not None:
        rows[0][0] = "Losses of the whole grid, MW"
        rows.insert(0, _change("Losses of the scope, MW", own_losses(before), own_losses(after)))
    for term in TERMS.values():
        values = [getattr(point, term.column) for point in (before, after)]
        if (term.on_request or term is TERMS["voltage_target"]) and None not in values:
            rows.append(_change(term.label, *values))
    if after.converged and after.objective != own_losses(after):
        rows.append(_change("Objective", before.objective, after.objective))
    rows.append(["Limits violated", violation_count(before), violation_count(after), ""])
    return Table(["", "Before", "After", "Change"], rows)


def moved_line(result: Result) -> str:
    cost = f", at a cost of {figure(result.move_cost)}" if result.move_cost else ""
    text = f"Controls moved: {len(result.moves):,} of {len(result.controls):,}"
    if result.move_count not in (None, len(result.moves)):
        text += f", in {count(result.move_count or 0, 'move')}"
    return f"{text}{cost}."


def search_blocks(result: Result | DispatchResult | ScheduleResult) -> list[Block]:
    record = result.search
    options = record.options
    spent = f"{count(result.evaluations, 'evaluation')} in {result.seconds:.2f} s"
    if record.repaired:
        spent += ", with repair"
    blocks: list[Block] = [f"{options.method}, seed {options.seed}: {spent}."]
    blocks += [*_spread_lines(record), *_stop_lines(record)]
    if _was_cut_short(record):
        blocks.append(
            Headline(f"The search {_STOPPED[record.stop_reason]}: this is the best point so far.")
        )
    return blocks


def violation_count(solution: Solution) -> str:
    return f"{len(solution.violations):,}" if solution.converged else "unsolved"


def _summary(result: Result, study: Study | None) -> list[Block]:
    before, after, shown = result.before, result.after, moves.leading(result, _LEADING_MOVES)
    saved = (old_mw := own_losses(before)) - (new_mw := own_losses(after))
    whose = "" if after.scope_loss_mw is None else " of the scope"
    losses = f"Losses{whose}: {figure(old_mw, 3)} to {figure(new_mw, 3)} MW"
    if abs(saved) > 0:
        losses += f", {figure(abs(saved), 3)} {'saved' if saved > 0 else 'more'}"
    part = "" if len(shown) == len(result.moves) else f" These {len(shown)} are worth most."
    return [
        _headline(result, study),
        *findings.growth_blocks(result),
        *regulator_check_blocks(result),
        *findings.sample_blocks(result),
        f"{losses}. Violations: {violation_count(before)} to {violation_count(after)}.",
        *operating_point.neighbour_lines(solved_points(result)),
        *operating_point.reactive_sum_blocks(solved_points(result)),
        *(
            [f"Consumption: {drawn[0]:.3f} to {drawn[1]:.3f} MW."]
            if (drawn := _consumption(result))
            else []
        ),
        *bound_lines(result.bound),
        *findings.cost_blocks(result),
        *findings.saturation_blocks(result, only_if_it_remains=True),
        *findings.inherited_summary(result),
        *findings.security_blocks(result),
        *card_lines(result.corrective),
        moved_line(result) + part,
        *moves.moves_table(result, shown, in_full=False),
        *moves.plan_summary(result),
        *findings.unexplained_blocks(result),
        *_spread_lines(result.search),
        *_stop_lines(result.search),
        *_preset_hint(result, study),
    ]


def _headline(result: Result, study: Study | None) -> Headline:
    inherited, in_outages = len(result.inherited), sum(bool(v.outage) for v in result.violations)
    proven = bool(result.bound and result.bound.infeasible)
    if result.feasible:
        text = "All limits" if result.after.scope_loss_mw is None else "All limits of the scope"
        text += " hold at the new settings." if result.moves else " hold, and no move is advised."
    elif not result.after.converged:
        text = "No settings were found at which the power flow solves."
    elif result.outages_unchecked:
        text = "There was no time to solve every outage even once, so no move is advised."
    elif in_outages == len(result.violations):
        text = "The base case is within its limits at the new settings."
    elif inherited and result.largest_growth:
        text = f"{count(inherited, 'existing violation')} remain{'s' if inherited == 1 else ''}."
    elif inherited:
        remain = "remains, no" if inherited == 1 else "remain, none"
        text = f"{count(inherited, 'inherited violation')} {remain} larger than now."
    else:
        text = "" if proven else "No settings within all limits were found. "
        text += "These violate them least."
    if proven:
        text = f"{NONE_EXISTS} {text}"
    if result.after.outages:
        sweep = outages_headline(result.after.outages, result.before.outages, result.skipped)
        text = f"{text} {sweep.text}" if result.feasible else f"{sweep.text} {text}"
    if worse := len(result.worsened_outages):
        text += f" Mending the base case leaves {count(worse, 'outage')} worse than now"
        text += f"{findings.beyond_tolerance(result)}."
    if _was_cut_short(result.search):
        text = f"The search was cut short: it {_STOPPED[result.search.stop_reason]}. {text}"
    text += doubts(study)
    is_doubtful = is_disputed(study) or not holds_with_regulators(result)
    if result.feasible and (is_doubtful or any(each.unchecked for each in result.skipped)):
        return Headline(text)
    return Headline(text, "good" if result.feasible else "bad")


def _consumption(result: Result) -> tuple[float, float] | None:
    """Before and after, if loads follow the voltage."""
    before, after = result.before.consumption_mw, result.after.consumption_mw
    return None if before is None or after is None or before == after else (before, after)


def _spread_lines(record: SearchRecord) -> list[Block]:
    asked, spread, begun = record.options.trials, record.statistics, len(record.trials)
    if asked <= 1:
        return []
    text = (
        f"{spread.feasible_trials} of {count(begun, 'trial')} ended within limits: "
        f"best {figure(spread.best)}, mean {figure(spread.mean)}, "
        f"worst {figure(spread.worst)}, deviation {figure(spread.deviation)}."
    )
    if begun < asked:
        text += f" {asked - begun:,} more never began."
    return [text]


def _stop_lines(record: SearchRecord) -> list[Block]:
    return [f"The search stopped because {record.stop_detail}."] if record.stop_detail else []


def _was_cut_short(record: SearchRecord) -> bool:
    """Release 0.1.0 stored only the reason."""
    return record.cut_short or record.stop_reason is not StopReason.COMPLETED


def _change(label: str, before: float, after: float) -> list[str]:
    change = figure(after - before, 4, "+") if after != before else ""
    return [label, figure(before), figure(after), change]
