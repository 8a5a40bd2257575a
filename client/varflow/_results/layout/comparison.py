"""Methods side by side."""

import dataclasses

from varflow._results.comparison import Comparison
from varflow._results.layout.blocks import Block, Headline, Table, count, figure
from varflow._results.layout.bound import NONE_EXISTS, bound_lines
from varflow._results.rank_tests import SIGNIFICANCE, RankTest
from varflow_api.bound import Bound
from varflow_api.search import Result, StopReason


def comparison_blocks(comparison: Comparison) -> list[Block]:
    bound, gaps = comparison.bound, comparison.gaps
    headers = ["Method", "Feasible", "Best", "Mean", "Worst", "Deviation", "Time, s"]
    rows = [
        [
            row.method,
            f"{row.feasible_share:.0%}",
            *map(figure, (row.best, row.mean, row.worst, row.deviation)),
            figure(row.seconds, 2),
            *([figure(100 * gaps[row.method], 3)] if bound else []),
        ]
        for row in comparison.methods
    ]
    return [
        Headline(
            f"{comparison.problem}: {count(comparison.trials, 'trial')} of "
            f"{comparison.max_evaluations:,} evaluations for each method, seed {comparison.seed}."
        ),
        Table([*headers, "Gap, %"] if bound else headers, rows),
        "Objectives are over the trials that ended within limits. Times are for all trials.",
        *_repair_lines(comparison),
        *(_bound_lines(bound) if bound else ()),
        *(
            f"{row.method} was stopped before it had spent its budget."
            for row in comparison.methods
            if row.result.search.stop_reason is not StopReason.COMPLETED
        ),
        *_test_blocks(comparison),
    ]


def _repair_lines(comparison: Comparison) -> list[str]:
    if not isinstance(comparison.methods[0].result, Result):
        return []  # A dispatch has no set-points to repair.
    if not comparison.repaired:
        return ["Repair was off: each point was solved as its method proposed it."]
    names = ", ".join(row.method for row in comparison.methods if row.repaired)
    return [
        f"Repair was on for {names}: each point was first solved with Q limits on, and the "
        "voltages reached became its set-points."
    ]


def _test_blocks(comparison: Comparison) -> list[Block]:
    rows = [
        [t.first, t.second, _verdict(t), f"{t.win_share:.0%}", f"{t.adjusted_p_value:.2g}"]
        for t in comparison.tests
    ]
    headers = ["Method", "Against", "Verdict", "Wins", "Adjusted p"]
    note = (
        f"Mann-Whitney U tests at {SIGNIFICANCE:.0%}, with Holm's correction for "
        f"{count(len(rows), 'pair')}. A trial outside the limits loses to every trial within them."
    )
    return [Table(headers, rows, 3, len(comparison.methods) - 1), note] if rows else []


def _verdict(test: RankTest) -> str:
    if test.adjusted_p_value >= SIGNIFICANCE:
        return "not significant"
    return "better" if test.win_share > 0.5 else "worse"


def _bound_lines(bound: Bound) -> list[str]:
    if bound.infeasible:
        return [NONE_EXISTS]
    lines = bound_lines(dataclasses.replace(bound, gap_mw=None, held_loss_mw=None))
    return [*lines, "The gap is the share of the best trial's losses that lies above the bound."]
