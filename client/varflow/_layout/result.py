"""The result of a reactive dispatch, and how its search went."""

from varflow._layout.blocks import Block, Headline, Table, count, figure
from varflow._study import Study
from varflow._wording import describe_limits_held
from varflow_api.search import Result, SearchRecord, Setting, StopReason
from varflow_api.solution import Solution

_UNITS = {"voltage": ("p.u.", 4), "tap": ("ratio", 4), "shunt": ("MVAr", 2)}
_STOPPED = {
    StopReason.CANCELLED: "The search was cancelled: this is the best point so far.",
    StopReason.TIME_LIMIT: "The search reached its time limit: this is the best point so far.",
}


def verdict_blocks(result: Result, study: Study | None) -> list[Block]:
    if result.feasible:
        headline = Headline("All limits hold at the new settings.", "good")
    elif result.after.converged:
        headline = Headline(
            "No settings within all limits were found. These break them least.", "bad"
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
    for label, name in ("L-index", "l_index"), ("Margin, MW", "margin_mw"):
        if None not in (values := [getattr(point, name) for point in (before, after)]):
            rows.append(_change(label, *values))
    if after.converged and after.objective != after.loss_mw:
        rows.append(_change("Objective", before.objective, after.objective))
    rows.append(["Limits broken", broken(before), broken(after), ""])
    return Table(["", "Before", "After", "Change"], rows)


def settings_table(settings: list[Setting]) -> Table:
    rows = []
    for setting in settings:
        unit, decimals = _UNITS[setting.name.partition(":")[0]]
        name, *figures = _change(setting.name, setting.before, setting.after, decimals)
        rows.append([name, unit, *figures])
    return Table(["Control", "Unit", "Before", "After", "Change"], rows, text_columns=2)


def search_blocks(record: SearchRecord, evaluations: int, seconds: float) -> list[Block]:
    options, spread = record.options, record.statistics
    spent = f"{count(evaluations, 'evaluation')} in {seconds:.2f} s"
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


def broken(solution: Solution) -> str:
    return f"{len(solution.violations):,}" if solution.converged else "unsolved"


def _change(label: str, before: float, after: float, decimals: int = 4) -> list[str]:
    change = figure(after - before, decimals, "+") if after != before else ""
    return [label, figure(before, decimals), figure(after, decimals), change]
