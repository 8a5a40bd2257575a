"""The steps that `auto` tried, which a verbose search records."""

import math

from varflow._results.layout.blocks import Block, Table, if_any
from varflow_api.search import SearchRecord, SearchStep

_HEADERS = (
    "Step",
    "Kind",
    "Verdict",
    "Worst row",
    "Excess, p.u.",
    "Predicted gain",
    "True gain",
    "Radius",
    "Time, s",
)


def step_lines(record: SearchRecord) -> list[str]:
    """A line for each step, whole in itself, so that a log can be searched."""
    return [f"step {number}: {_line(step)}" for number, step in enumerate(record.steps, start=1)]


def step_table(record: SearchRecord) -> list[Block]:
    rows = [
        [
            str(number),
            step.kind,
            step.verdict,
            step.worst_row,
            *map(_number, (step.worst_excess_pu, step.predicted_gain, step.true_gain, step.radius)),
            f"{step.seconds:.3f}",
        ]
        for number, step in enumerate(record.steps, start=1)
    ]
    return if_any(Table(_HEADERS, rows, 4))


def _line(step: SearchStep) -> str:
    return (
        f"{step.kind}, predicted gain {_number(step.predicted_gain)}, "
        f"true gain {_number(step.true_gain)}, worst row {step.worst_row or '-'}, "
        f"excess {_number(step.worst_excess_pu)} p.u., radius {_number(step.radius)}, "
        f"{step.seconds:.3f} s: {step.verdict}"
    )


def _number(value: float) -> str:
    """Gains and radii span many orders of magnitude."""
    return "-" if math.isnan(value) else f"{value:z.4g}"
