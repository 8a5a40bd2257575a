"""The result of a reactive dispatch, and how its search went."""

from varflow._files.studies.study import Study
from varflow._results.layout import findings, moves
from varflow._results.layout.blocks import Block, Headline, Table, count, figure
from varflow._results.layout.bound import NONE_EXISTS, bound_lines
from varflow._results.layout.outages import outages_headline
from varflow._results.layout.power_flow import violation_blocks
from varflow._results.layout.wording import describe_limits_held, doubts, is_disputed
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
        return [*_summary(result, study), f"To see the rest, {hint}."]
    staged = any(len(step.settings) > 1 or step.added_violation_pu for step in result.plan)
    return [
        *verdict_blocks(result, study),
        summary_table(result),
        *moves.moves_table(result, moves.in_plan_order(result)),
        moved_line(result),
        *moves.plan_summary(result),
        *(
            moves.plan_table(result)
            if everything or staged or len(result.plan) > len(result.moves)
            else []
        ),
        *violation_blocks("Violated before", result.before.violations),
        *findings.inherited_blocks(result),
        *findings.continuous_blocks(result),
        *findings.trade_off_blocks(result),
        *findings.shortfall_blocks(result),
        *findings.security_blocks(result),
        *search_blocks(result),
    ]


def verdict_blocks(result: Result, study: Study | None) -> list[Block]:
    blocks = [
        _headline(result, study),
        *findings.growth_blocks(result),
        *bound_lines(result.bound),
        *findings.cost_blocks(result),
        *findings.unexplained_blocks(result),
        *findings.saturation_blocks(result),
    ]
    if study is None:
        return blocks
    checked = f"Limits checked: {describe_limits_held(study._resolved)}."
    return [*blocks, checked, *(f"Assumed: {text}" for text in study.assumptions)]


def summary_table(result: Result) -> Table:
    before, after = result.before, result.after
    rows = [
        _change("Losses, MW", before.loss_mw, after.loss_mw),
        _change("Voltage deviation, p.u.", before.voltage_deviation_pu, after.voltage_deviation_pu),
        _change("Average voltage, p.u.", before.average_voltage_pu, after.average_voltage_pu),
    ]
    if (drawn := _consumption(result)) is not None:
        rows.insert(1, _change("Consumption, MW", *drawn))
    for term in TERMS.values():
        values = [getattr(point, term.column) for point in (before, after)]
        if term.on_request and None not in values:
            rows.append(_change(term.label, *values))
    if after.converged and after.objective != after.loss_mw:
        rows.append(_change("Objective", before.objective, after.objective))
    rows.append(["Limits violated", violation_count(before), violation_count(after), ""])
    return Table(["", "Before", "After", "Change"], rows)


def moved_line(result: Result) -> str:
    cost = f", at a cost of {figure(result.move_cost)}" if result.move_cost else ""
    return f"Controls moved: {len(result.moves):,} of {len(result.controls):,}{cost}."


def search_blocks(result: Result | DispatchResult | ScheduleResult) -> list[Block]:
    record = result.search
    options, spread, begun = record.options, record.statistics, len(record.trials)
    spent = f"{count(result.evaluations, 'evaluation')} in {result.seconds:.2f} s"
    if record.repaired:
        spent += ", with repair"
    blocks: list[Block] = [f"{options.method}, seed {options.seed}: {spent}."]
    if options.trials > 1:
        blocks.append(
            f"{spread.feasible_trials} of {count(begun, 'trial')} ended within limits: "
            f"best {figure(spread.best)}, mean {figure(spread.mean)}, "
            f"worst {figure(spread.worst)}, deviation {figure(spread.deviation)}."
            + f" {options.trials - begun:,} more never began."
            * (begun < options.trials)
        )
    blocks += _stop_lines(record)
    if _was_cut_short(record):
        blocks.append(
            Headline(f"The search {_STOPPED[record.stop_reason]}: this is the best point so far.")
        )
    return blocks


def violation_count(solution: Solution) -> str:
    return f"{len(solution.violations):,}" if solution.converged else "unsolved"


def _summary(result: Result, study: Study | None) -> list[Block]:
    before, after, shown = result.before, result.after, moves.leading(result, _LEADING_MOVES)
    saved = before.loss_mw - after.loss_mw
    losses = f"Losses: {figure(before.loss_mw, 3)} to {figure(after.loss_mw, 3)} MW"
    losses += f", {figure(abs(saved), 3)} {'saved' if saved > 0 else 'more'}" * bool(abs(saved) > 0)
    part = "" if len(shown) == len(result.moves) else f" These {len(shown)} are worth most."
    return [
        _headline(result, study),
        *findings.growth_blocks(result),
        f"{losses}. Violations: {violation_count(before)} to {violation_count(after)}.",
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
        moved_line(result) + part,
        *moves.moves_table(result, shown, in_full=False),
        *moves.plan_summary(result),
        *findings.unexplained_blocks(result),
        *_stop_lines(result.search),
    ]


def _headline(result: Result, study: Study | None) -> Headline:
    inherited, in_outages = len(result.inherited), sum(bool(v.outage) for v in result.violations)
    proven = bool(result.bound and result.bound.infeasible)
    if result.feasible:
        text = (
            "All limits hold at the new settings."
            if result.moves
            else "All limits hold, and no move is advised."
        )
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
        text = "No settings within all limits were found. " * (not proven)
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
    if result.feasible and (is_disputed(study) or any(each.unchecked for each in result.skipped)):
        return Headline(text)
    return Headline(text, "good" if result.feasible else "bad")


def _consumption(result: Result) -> tuple[float, float] | None:
    """Before and after, if loads follow the voltage."""
    before, after = result.before.consumption_mw, result.after.consumption_mw
    return None if before is None or after is None or before == after else (before, after)


def _stop_lines(record: SearchRecord) -> list[Block]:
    return [f"The search stopped because {record.stop_detail}."] if record.stop_detail else []


def _was_cut_short(record: SearchRecord) -> bool:
    """Release 0.1.0 stored only the reason."""
    return record.cut_short or record.stop_reason is not StopReason.COMPLETED


def _change(label: str, before: float, after: float) -> list[str]:
    change = figure(after - before, 4, "+") if after != before else ""
    return [label, figure(before), figure(after), change]
