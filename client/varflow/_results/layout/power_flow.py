"""One operating point: its voltages, violated limits and outages, or why it does not solve."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from varflow._files.studies.study import Study
from varflow._results.layout.blocks import Block, Headline, Table, count, figure, if_any
from varflow._results.layout.operating_point import neighbour_lines, reactive_sum_blocks
from varflow._results.layout.regulators import regulator_blocks
from varflow._results.layout.wording import (
    describe_limit,
    describe_status,
    doubts,
)
from varflow_api.solution import Solution, Violation

_MOST_VIOLATIONS, _MOST_LOADED = 20, 10


def solution_blocks(solution: Solution, study: Study | None = None) -> list[Block]:
    if not solution.converged:
        return failure_blocks(solution)
    buses = [
        [str(bus), figure(vm), figure(va, 3)] if vm else [str(bus), "not energised", ""]
        for bus, vm, va in solution.buses[["bus", "vm_pu", "va_deg"]].tolist()
    ]
    generators = [
        [str(bus), figure(p, 2), figure(q, 2)]
        for bus, p, q in solution.generators[["bus", "p_mw", "q_mvar"]].tolist()
    ]
    scope_mw = solution.scope_loss_mw
    return [
        Headline(f"Solved, with losses of {figure(solution.loss_mw)} MW.{doubts(study)}"),
        *([f"Loads draw {figure(mw)} MW."] if (mw := solution.consumption_mw) else []),
        *([] if scope_mw is None else [f"The scope's losses are {figure(scope_mw)} MW."]),
        f"Limits violated: {len(solution.violations):,}.",
        *neighbour_lines({"Now": solution}),
        *reactive_sum_blocks({"Now": solution}),
        *regulator_blocks(solution),
        Table(["Bus", "Voltage, p.u.", "Angle, deg"], buses),
        Table(["Generator at", "MW", "MVAr"], generators),
        *loading_blocks({"Loading, %": solution}, study),
        *violation_blocks("Violated", solution.violations),
        *neighbour_blocks(solution),
    ]


def neighbour_blocks(solution: Solution) -> list[Block]:
    return violation_blocks("Violated outside the scope", solution.neighbour_violations)


def loading_blocks(points: Mapping[str, Solution], study: Study | None) -> list[Block]:
    """The branches that are loaded most at the last of these operating points."""
    branches = [*points.values()][-1].branches
    loading, rows = branches["loading_percent"], []
    if study:
        loading = np.where(study._resolved.scope.branches, loading, np.nan)
    for row in np.argsort(-loading, kind="stable")[:_MOST_LOADED].tolist():
        if loading[row] > 0:
            name = "{from_bus}-{to_bus}".format_map(branches[row])
            if study:
                name = study.grid.branches["id"][row] or study._resolved.names.element(
                    "branches", row
                )
            shares = (figure(each.branches["loading_percent"][row], 1) for each in points.values())
            rows.append([name, figure(branches["rating_mva"][row], 1), *shares])
    return if_any(Table(["Most loaded branch", "Rating, MVA", *points], rows))


def failure_blocks(solution: Solution) -> list[Block]:
    reason = describe_status(solution.status)
    blocks: list[Block] = [Headline(f"The power flow did not solve: {reason}.", "bad")]
    if not (failure := solution.failure):
        return blocks
    if failure.solvable_share == 1:
        blocks.append(
            "A solution exists, but too far from that of the present settings to be reached."
        )
    elif failure.solvable_share:
        percent = math.floor(failure.solvable_share * 1000) / 10
        blocks.append(f"It solves with all loads and generation cut to {percent}%.")
    else:
        blocks.append(
            "It does not solve with almost no load either: check impedances and set-points."
        )
    rows = [[str(bus), f"{p:.4g}", f"{q:.4g}"] for bus, p, q in failure.mismatches.tolist()]
    return blocks + if_any(Table(["Worst mismatch at bus", "MW", "MVAr"], rows))


def violation_cells(violation: Violation, *earlier: float) -> list[str]:
    """Its unit, any earlier values, its value and its limit. A current is shown in amperes."""
    unit, scale = violation.unit, 1.0
    if violation.limit_a:
        unit, scale = "A", violation.limit_a / violation.limit
    return [unit, *(figure(scale * each) for each in (*earlier, violation.value, violation.limit))]


def violation_blocks(title: str, violations: Iterable[Violation]) -> list[Block]:
    """They are worst first. A limit that several outages violate has one row, for the first."""
    by_limit: dict[object, list[Violation]] = {}
    for v in violations:
        by_limit.setdefault((v.kind, v.element, v.value > v.limit, bool(v.outage)), []).append(v)
    rows = []
    for worst, *others in by_limit.values():
        more = f", and {count(len(others), 'other outage')}" if others else ""
        rows.append([describe_limit(worst) + more, *violation_cells(worst)])
    return if_any(Table([title, "Unit", "Value", "Limit"], rows, 2), _MOST_VIOLATIONS)
