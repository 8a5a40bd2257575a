"""Methods side by side."""

from varflow._results.comparison import Comparison
from varflow._results.layout.blocks import Block, Headline, Table, count, figure
from varflow_api.search import StopReason


def comparison_blocks(comparison: Comparison) -> list[Block]:
    rows = [
        [
            row.method,
            f"{row.feasible_share:.0%}",
            *map(figure, (row.best, row.mean, row.worst, row.deviation)),
            figure(row.seconds, 2),
        ]
        for row in comparison.methods
    ]
    return [
        Headline(
            f"{comparison.problem}: {count(comparison.trials, 'trial')} of "
            f"{comparison.max_evaluations:,} evaluations for each method, seed {comparison.seed}."
        ),
        Table(["Method", "Feasible", "Best", "Mean", "Worst", "Deviation", "Time, s"], rows),
        "Objectives are over the trials that ended within limits. Times are for all trials.",
        *(
            f"{row.method} was stopped before it had spent its budget."
            for row in comparison.methods
            if row.result.search.stop_reason is not StopReason.COMPLETED
        ),
    ]
