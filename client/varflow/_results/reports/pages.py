"""What goes on the page for each kind of result."""

import dataclasses
from collections.abc import Sequence

from varflow._files.studies.study import Study
from varflow._files.units import Units
from varflow._results.comparison import Comparison, Front
from varflow._results.layout import findings, moves, operating_point, outages, power_flow
from varflow._results.layout import result as layout
from varflow._results.layout.blocks import Block, Headline, Table, figure
from varflow._results.layout.bound import bound_blocks
from varflow._results.layout.cards import card_blocks
from varflow._results.layout.comparison import comparison_blocks
from varflow._results.layout.dispatch import dispatch_blocks, front_blocks
from varflow._results.layout.loadability import loadability_blocks
from varflow._results.layout.regulators import regulator_blocks
from varflow._results.layout.reproduction import LEGEND, paper_blocks
from varflow._results.layout.steps import step_table
from varflow._results.layout.wording import describe_limits_held, describe_q_limits
from varflow._results.reports import grid_charts, search_charts
from varflow._results.reports.page import Chart, Page, Section
from varflow._results.reproduction import Reproduction
from varflow_api.batch import own_losses
from varflow_api.bound import Bound
from varflow_api.dispatch import DispatchResult
from varflow_api.loadability import Loadability
from varflow_api.search import Result
from varflow_api.solution import Solution

Curves = tuple[Loadability, Loadability]

_WORTH = " A move's worth is its share of the saving, if all are made."


def result_page(study: Study, result: Result, curves: Curves | None) -> Page:
    # The action cards have a section of their own, so that of the outages need not repeat them.
    before, after = result.before, dataclasses.replace(result.after, corrective=())
    solved = layout.solved_points(result)
    loaded = {f"{name}, %": point for name, point in solved.items()}
    traced = curves if curves and all(curve.margin_mw is not None for curve in curves) else None
    saved = (old_mw := own_losses(before)) - (new_mw := own_losses(after))
    losses = "Losses" if after.scope_loss_mw is None else "Losses of the scope"
    moved = len(result.moves) if result.move_count is None else result.move_count
    tiles = [
        ("Losses added" if saved < 0 else "Losses saved", f"{figure(abs(saved), 3)} MW"),
        (f"{losses}, MW", f"{figure(old_mw, 2)} \u2192 {figure(new_mw, 2)}"),
        (
            "Limits violated",
            f"{layout.violation_count(before)} \u2192 {layout.violation_count(after)}",
        ),
        ("Moves", f"{moved:,}"),
    ]
    sections = [
        Section(
            "Limits still violated",
            findings.inherited_blocks(result) + findings.shortfall_blocks(result),
        ),
        Section(
            "Moves to make",
            [
                layout.moved_line(result) + _WORTH * bool(result.moves),
                *moves.moves_table(result, moves.in_plan_order(result)),
                *findings.continuous_blocks(result),
            ],
        ),
        Section("The plan", moves.plan_summary(result) + moves.plan_table(result)),
        Section("Action cards", card_blocks(result.corrective)),
        Section(
            "Before and after",
            [
                layout.summary_table(result),
                *operating_point.reactive_sum_blocks(solved),
                *regulator_blocks(before),
                *power_flow.violation_blocks("Violated before", before.violations),
            ],
        ),
        *(_operating_points(study, solved) if after.converged else []),
        Section("Outside the scope", power_flow.neighbour_blocks(after)),
        Section("Branches", power_flow.loading_blocks(loaded, study) if after.converged else []),
        Section(
            "Savings against moves",
            [*search_charts.trade_off_charts(result), *findings.trade_off_blocks(result)],
        ),
        Section("Loadability", _margins(*traced) if traced else []),
        Section(
            "Outages",
            [*findings.security_blocks(result), *_outages(after, study)] if after.outages else [],
        ),
        _search(result),
        _warnings(study, *result.before.warnings, *after.warnings),
    ]
    return Page(
        f"Reactive dispatch of {study.name}", layout.verdict_blocks(result, study), sections, tiles
    )


def bound_page(study: Study, bound: Bound) -> Page:
    checked = f"Limits checked: {describe_limits_held(study._resolved)}."
    return Page(
        f"Least losses of {study.name}", [*bound_blocks(bound), checked], [_warnings(study)]
    )


def solution_page(study: Study, solution: Solution) -> Page:
    blocks: Sequence[Block | Chart]
    if solution.outages:
        title, blocks = "Outages", _outages(solution, study)
    else:
        title, blocks = "Power flow", power_flow.solution_blocks(solution, study)
    headline = blocks[0]
    assert isinstance(headline, Headline)
    charts = _operating_points(study, {"With no outage": solution}) if solution.converged else []
    sections = [Section(title, blocks[1:]), *charts, _warnings(study)]
    return Page(f"{title} of {study.name}", [headline], sections)


def loadability_page(study: Study, curve: Loadability) -> Page:
    title = f"Loadability of {study.name}"
    if curve.margin_mw is None:
        return Page(title, loadability_blocks(curve), [_warnings(study)])
    *verdict, points = loadability_blocks(curve)
    sections = [Section("PV curves", [grid_charts.pv_chart(curve), points]), _warnings(study)]
    return Page(title, verdict, sections)


def dispatch_page(units: Units, result: DispatchResult) -> Page:
    headline, totals, outputs = dispatch_blocks(result, units)
    assert isinstance(totals, Table)
    sections = [
        Section("Outputs", [search_charts.output_chart(result, units), outputs]),
        _search(result),
        _warnings(units),
    ]
    return Page(f"Dispatch of {units.name}", [headline], sections, [(a, b) for a, b in totals.rows])


def front_page(units: Units, front: Front) -> Page:
    headline, *blocks = front_blocks(front)
    options = front.points[0].search.options
    made = f"{options.method}, seed {options.seed}."
    section = Section("The front", [search_charts.front_chart(front), *blocks, made])
    return Page(f"Dispatch of {units.name}", [headline], [section, _warnings(units)])


def comparison_page(problem: Study | Units, comparison: Comparison) -> Page:
    first = comparison.methods[0]
    if first.feasible_share:
        text = f"{first.method} ranks first, with a mean objective of {figure(first.mean)}."
        headline = Headline(text)
    else:
        headline = Headline("No method found a point within the limits.", "bad")
    terms, *blocks = comparison_blocks(comparison)
    assert isinstance(terms, Headline)
    sections = [Section("Trials", search_charts.comparison_charts(comparison)), _warnings(problem)]
    return Page(f"Methods compared on {problem.name}", [headline, terms.text, *blocks], sections)


def reproduction_page(papers: Sequence[Reproduction]) -> Page:
    printed = [row for paper in papers for row in paper.grids if row.printed]
    outside = sum(
        bool(row.out_of_range or (row.printed and row.printed.violations)) for row in printed
    )
    text = f"Solved again, {outside} of {len(printed)} printed results violate the full limits."
    sections = []
    for paper in papers:
        citation, *blocks = paper_blocks(paper)
        assert isinstance(citation, Headline)
        charts = [search_charts.claims_chart(paper.paper, paper.grids)] if paper.grids else []
        sections.append(Section(citation.text, [*blocks, *charts]))
    headline = Headline(text if printed else "The papers' claims, beside what varflow finds.")
    return Page("The papers reproduced", [headline, *LEGEND], sections)


def _operating_points(study: Study, points: operating_point.Points) -> list[Section]:
    levels = operating_point.level_blocks(study, points)
    generators = operating_point.generator_blocks(study, points)
    return [
        Section("Voltages", [*levels, grid_charts.voltage_chart(points)]),
        Section("Generators", [grid_charts.generator_chart(study, points), *generators]),
    ]


def _margins(before: Loadability, after: Loadability) -> list[Block | Chart]:
    text = f"The loadability margin {describe_q_limits(after.q_limits)}".strip()
    text += f" is {before.margin_mw:,.1f} MW before, and {after.margin_mw:,.1f} MW after."
    return [text, grid_charts.pv_change_chart(before, after)]


def _outages(solution: Solution, study: Study) -> list[Block | Chart]:
    headline, *blocks = outages.outage_blocks(solution, study)
    return [headline, *grid_charts.outage_charts(solution), *blocks]


def _search(result: Result | DispatchResult) -> Section:
    charts = search_charts.convergence_charts(result.search)
    return Section(
        "The search", [*layout.search_blocks(result), *charts, *step_table(result.search)]
    )


def _warnings(problem: Study | Units, *more: str) -> Section:
    return Section("Warnings", list(dict.fromkeys((*problem.warnings, *more))))
