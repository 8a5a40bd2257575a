"""Methods and their comparison, laid out for a researcher."""

from collections.abc import Sequence
from typing import Any

from varflow._cli.dispatch_views import dispatch_json
from varflow._cli.terminal import figure, say, show_table
from varflow._cli.views import result_json
from varflow._comparison import Comparison
from varflow_api.dispatch import DispatchResult
from varflow_api.method import Method
from varflow_api.search import Result, StopReason


def show_methods(methods: Sequence[Method]) -> None:
    show_table(
        ["Method", "What it does", "Population", "Iterations"],
        [
            [m.name + " (default)" * m.is_default, m.summary, _population(m), str(m.iterations)]
            for m in methods
        ],
        text_columns=2,
    )
    say()
    say("`varflow methods NAME` gives a method's source and parameters.")


def show_method(method: Method) -> None:
    say(f"{method.name}: {method.summary}.", "bold")
    if method.source:
        say(f"Source: {method.source}.")
    say(f"Population: {_population(method)}. Iterations: {method.iterations}.")
    if method.parameters:
        show_table(
            ["Parameter", "Default", "Meaning", "Allowed"],
            [[p.name, p.default_value, p.summary, p.allowed] for p in method.parameters],
            text_columns=4,
        )
        say()
        say("Change one with --set NAME=VALUE.")


def outcome_json(outcome: Result | DispatchResult) -> dict[str, Any]:
    return result_json(outcome) if isinstance(outcome, Result) else dispatch_json(outcome)


def comparison_json(comparison: Comparison) -> dict[str, Any]:
    methods = [vars(row) | {"result": outcome_json(row.result)} for row in comparison.methods]
    return vars(comparison) | {"methods": methods}


def show_comparison(comparison: Comparison) -> None:
    say(
        f"{comparison.problem}: {comparison.trials:,} trials of {comparison.max_evaluations:,} "
        f"evaluations for each method, seed {comparison.seed}.",
        "bold",
    )
    show_table(
        ["Method", "Feasible", "Best", "Mean", "Worst", "Deviation", "Time, s"],
        [
            [
                row.method,
                f"{row.feasible_share:.0%}",
                *map(figure, (row.best, row.mean, row.worst, row.deviation)),
                figure(row.seconds, 2),
            ]
            for row in comparison.methods
        ],
    )
    say()
    say("Objectives are over the trials that ended within limits. Times are for all trials.")
    for row in comparison.methods:
        if row.result.search.stop_reason is not StopReason.COMPLETED:
            say(f"{row.method} was stopped before it had spent its budget.", "bold")


def _population(method: Method) -> str:
    return str(method.population or "varies")
