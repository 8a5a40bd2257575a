"""Results laid out for an operator."""

import math
from typing import Any

from varflow._cli.auto_views import show_findings
from varflow._cli.terminal import figure, say, show_table
from varflow._study import Study
from varflow._wording import describe_limit, describe_limits_held, describe_status
from varflow_api.search import Result, SearchRecord, StopReason
from varflow_api.solution import Solution, Violation

_MOST_VIOLATIONS = 20
_MOST_UNMOVED_LISTED = 100
"""A study with more controls than this lists only those that move."""
_UNITS = {"voltage": ("p.u.", 4), "tap": ("ratio", 4), "shunt": ("MVAr", 2)}
_STOPPED = {
    StopReason.CANCELLED: "The search was cancelled: this is the best point so far.",
    StopReason.TIME_LIMIT: "The search reached its time limit: this is the best point so far.",
}


def result_json(result: Result) -> dict[str, Any]:
    def summary(solution: Solution) -> dict[str, Any]:
        return solution_json(solution, "buses", "generators", "branches", "warnings", "outages")

    return {
        "feasible": result.feasible,
        "objective": result.objective,
        "loss_mw": result.loss_mw,
        "violations": result.violations,
        **vars(result),
        "before": summary(result.before),
        "after": summary(result.after),
        "search": search_json(result.search),
    }


def solution_json(solution: Solution, *hidden: str) -> dict[str, Any]:
    hidden += ("outage_vm_pu", "outage_va_deg")
    return {key: value for key, value in vars(solution).items() if key not in hidden}


def search_json(record: SearchRecord) -> dict[str, Any]:
    return {key: value for key, value in vars(record).items() if not key.startswith("history")}


def show_result(result: Result, study: Study | None = None) -> None:
    before, after = result.before, result.after
    if after.feasible:
        say("All limits hold at the new settings.", "bold green")
    elif result.security and result.security.set_aside and all(v.outage for v in after.violations):
        say("All limits hold at the new settings, except after the outages set aside.", "bold red")
    elif after.converged:
        say("No settings within all limits were found. These break them least.", "bold red")
    else:
        say("No settings were found at which the power flow solves.", "bold red")
    if study:
        say(f"Limits checked: {describe_limits_held(study._resolved)}.")
        for assumption in study.assumptions:
            say(f"Assumed: {assumption}")

    show_table(
        ["", "Before", "After", "Change"],
        [
            _change("Losses, MW", before.loss_mw, after.loss_mw),
            _change(
                "Voltage deviation, p.u.", before.voltage_deviation_pu, after.voltage_deviation_pu
            ),
            _change("Average voltage, p.u.", before.average_voltage_pu, after.average_voltage_pu),
            *(
                [_change("Objective", before.objective, after.objective)]
                if after.converged and after.objective != after.loss_mw
                else []
            ),
            ["Limits broken", *(_count(solution) for solution in (before, after)), ""],
        ],
    )
    _show_settings(result)
    show_violations("Broken before", before.violations)
    show_violations("Broken after", after.violations)
    show_findings(result)
    show_search(result.search, result.evaluations, result.seconds)


def _show_settings(result: Result) -> None:
    moved = [setting for setting in result.controls if setting.after != setting.before]
    rows = []
    for setting in moved if len(result.controls) > _MOST_UNMOVED_LISTED else result.controls:
        unit, decimals = _UNITS[setting.name.partition(":")[0]]
        name, *figures = _change(setting.name, setting.before, setting.after, decimals)
        rows.append([name, unit, *figures])
    if rows:
        show_table(["Control", "Unit", "Before", "After", "Change"], rows, text_columns=2)
    cost = f", at a cost of {figure(result.move_cost)}" if result.move_cost else ""
    say()
    say(f"Controls moved: {len(moved):,} of {len(result.controls):,}{cost}.")


def show_search(record: SearchRecord, evaluations: int, seconds: float) -> None:
    options, spread = record.options, record.statistics
    say()
    say(f"{options.method}, seed {options.seed}: {evaluations:,} evaluations in {seconds:.2f} s.")
    if options.trials > 1:
        say(
            f"{spread.feasible_trials} of {options.trials} trials ended within limits: "
            f"best {figure(spread.best)}, mean {figure(spread.mean)}, "
            f"worst {figure(spread.worst)}, deviation {figure(spread.deviation)}."
        )
    if record.stop_reason in _STOPPED:
        say(_STOPPED[record.stop_reason], "bold")


def show_solution(solution: Solution) -> None:
    if not solution.converged:
        show_failure(solution)
        return
    say(f"Solved, with losses of {figure(solution.loss_mw)} MW.", "bold")
    say(f"Limits broken: {_count(solution)}.")
    show_table(
        ["Bus", "Voltage, p.u.", "Angle, deg"],
        [
            [str(bus), figure(vm), figure(va, 3)] if vm else [str(bus), "not energised", ""]
            for bus, vm, va in solution.buses[["bus", "vm_pu", "va_deg"]].tolist()
        ],
    )
    show_table(
        ["Generator at", "MW", "MVAr"],
        [
            [str(bus), figure(p, 2), figure(q, 2)]
            for bus, p, q in solution.generators[["bus", "p_mw", "q_mvar"]].tolist()
        ],
    )
    show_violations("Broken", solution.violations)


def show_failure(solution: Solution) -> None:
    say(f"The power flow did not solve: {describe_status(solution.status)}.", "bold red")
    if failure := solution.failure:
        if failure.solvable_share == 1:
            say("A solution exists, but too far from that of the present settings to be reached.")
        elif failure.solvable_share:
            percent = math.floor(failure.solvable_share * 1000) / 10
            say(f"It solves with all loads and generation cut to {percent}%.")
        else:
            say("It does not solve with almost no load either: check impedances and set-points.")
        show_table(
            ["Worst mismatch at bus", "MW", "MVAr"],
            [[str(bus), f"{p:.4g}", f"{q:.4g}"] for bus, p, q in failure.mismatches.tolist()],
        )


def show_violations(title: str, violations: tuple[Violation, ...]) -> None:
    if violations:
        show_table(
            [title, "Unit", "Value", "Limit"],
            [
                [describe_limit(v), v.unit, figure(v.value), figure(v.limit)]
                for v in violations[:_MOST_VIOLATIONS]
            ],
            text_columns=2,
        )
    if unlisted := len(violations[_MOST_VIOLATIONS:]):
        say(f"and {unlisted:,} smaller ones, which --json lists")


def _change(label: str, before: float, after: float, decimals: int = 4) -> list[str]:
    change = figure(after - before, decimals, "+") if after != before else ""
    return [label, figure(before, decimals), figure(after, decimals), change]


def _count(solution: Solution) -> str:
    return str(len(solution.violations)) if solution.converged else "unsolved"
