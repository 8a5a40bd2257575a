"""Results and studies as a notebook shows them."""

from collections.abc import Callable, Iterable
from typing import Any

from varflow._files.studies.study import Study
from varflow._files.units import Units
from varflow._results.comparison import Comparison, Front
from varflow._results.layout import outages, power_flow, problems
from varflow._results.layout.blocks import Block, Table
from varflow._results.layout.bound import bound_blocks
from varflow._results.layout.comparison import comparison_blocks
from varflow._results.layout.dispatch import dispatch_blocks, front_blocks
from varflow._results.layout.jobs import job_blocks
from varflow._results.layout.loadability import loadability_blocks
from varflow._results.layout.result import result_blocks
from varflow._results.layout.schedule import schedule_blocks
from varflow._results.layout.sensitivities import sensitivity_blocks
from varflow._results.layout.steps import step_table
from varflow._results.reports.page import template
from varflow_api.batch import Batch
from varflow_api.bound import Bound
from varflow_api.dispatch import DispatchResult
from varflow_api.job import Job
from varflow_api.loadability import Loadability
from varflow_api.schedule import ScheduleResult
from varflow_api.search import Result
from varflow_api.sensitivities import Sensitivities
from varflow_api.solution import Solution

_MOST_ROWS = 30


def _solution_blocks(solution: Solution) -> list[Block]:
    layout = outages.outage_blocks if solution.outages else power_flow.solution_blocks
    return layout(solution)


def _result_blocks(result: Result) -> list[Block]:
    blocks = result_blocks(result, hint="use varflow.tables or varflow.save_report")
    return blocks + step_table(result.search)


def _schedule_blocks(result: ScheduleResult) -> list[Block]:
    return schedule_blocks(result) + step_table(result.search)


_LAYOUTS: dict[type, Callable[[Any], Iterable[Block]]] = {
    Batch: problems.batch_blocks,
    Bound: bound_blocks,
    Comparison: comparison_blocks,
    DispatchResult: dispatch_blocks,
    Front: front_blocks,
    Job: job_blocks,
    Loadability: loadability_blocks,
    Result: _result_blocks,
    ScheduleResult: _schedule_blocks,
    Sensitivities: sensitivity_blocks,
    Solution: _solution_blocks,
    Study: problems.study_blocks,
    Units: problems.units_blocks,
}


def to_html(value: object) -> str:
    blocks: list[Block] = []
    layout = next(layout for kind, layout in _LAYOUTS.items() if isinstance(value, kind))
    for block in layout(value):
        if isinstance(block, Table) and (rest := len(block.rows) - _MOST_ROWS) > 0:
            blocks += block._replace(rows=block.rows[:_MOST_ROWS]), f"and {rest:,} more."
        else:
            blocks.append(block)
    return template("notebook.html.j2").render(blocks=blocks)
