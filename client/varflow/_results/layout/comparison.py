"""Methods side by side."""

import dataclasses

from varflow._results.comparison import Comparison
from varflow._results.layout.blocks import Block, Headline, Table, count, figure
from varflow._results.layout.bound import NONE_EXISTS, bound_lines
from varflow_api.bound import Bound
from varflow_api.search import StopReason


def comparison_blocks(comparison: Comparison) -> list[Block]:
    bound, gaps = comparison.bound, comparison.gaps
    headers = ["Method", "Feasible", "Best", "Mean", "Worst", "Deviation", "Time, s"]
    rows = [
        [
            row.method,
            f"{row.feasible_share:.0%}",
            *map(figure, (row.best, row.mean, row.worst, row.deviation)),
            figure(row.seconds, 2),
            *[figure(100 * gaps[row.method], 3)] * bool(bound),
        ]
        for row in comparison.methods
    ]
    return [
        Headline(
            f"{comparison.problem}: {count(comparison.trials, 'trial')} of "
            f"{comparison.max_evaluations:,} evaluations for each method, seed {comparison.seed}."
        ),
        Table(headers + ["Gap, %"] * bool(bound), rows),
        "Objectives are over the trials that ended within limits. Times are for all trials.",
        *(_bound_lines(bound) if bound else ()),
        *(
            f"{row.method} was stopped before it had spent its budget."
            for row in comparison.methods
            if row.result.search.stop_reason is not StopReason.COMPLETED
        ),
    ]


def _bound_lines(bound: Bound) -> list[str]:
    if bound.infeasible:
        return [NONE_EXISTS]
    lines = bound_lines(dataclasses.replace(bound, gap_mw=None, held_loss_mw=None))
    return [*lines, "The gap is the share of the best trial's losses that lies above the bound."]
