"""Results as HTML reports and as figures."""

import os
from pathlib import Path

from matplotlib.figure import Figure

from varflow._files.output import check_extension, write_atomically
from varflow._files.problems import ProblemSource
from varflow._files.studies.study import Study
from varflow._files.units import Units
from varflow._results.comparison import Comparison, Front
from varflow._results.reports import pages
from varflow._results.reports.page import Chart, Page, Plots, render, to_figure
from varflow._results.reports.schedule_page import schedule_page
from varflow._results.saved import problem_of
from varflow._results.tables import Outcome
from varflow_api.bound import Bound
from varflow_api.dispatch import DispatchResult
from varflow_api.loadability import Loadability
from varflow_api.schedule import ScheduleResult
from varflow_api.search import Result
from varflow_api.solution import Solution


def save_report(
    study: ProblemSource,
    result: Outcome,
    path: str | os.PathLike[str],
    *,
    pv_curves: pages.Curves | None = None,
) -> None:
    """Write a result as one HTML page that needs no network.

    `pv_curves`, for a result of `optimize`, is its loadability before and after.
    """
    check_extension(path, ".html")
    write_atomically(Path(path), render(_page(study, result, pv_curves)))


def plots(
    study: ProblemSource, result: Outcome, *, pv_curves: pages.Curves | None = None
) -> dict[str, Figure]:
    """The charts of a result's report by name, as Matplotlib figures."""
    blocks = (b for section in _page(study, result, pv_curves).sections for b in section.blocks)
    return Plots({block.name: to_figure(block) for block in blocks if isinstance(block, Chart)})


def _page(study: ProblemSource, result: Outcome, curves: pages.Curves | None) -> Page:
    study = problem_of(study, result)
    match study, result:
        case Study(), Result():
            return pages.result_page(study, result, curves)
        case Study(), ScheduleResult():
            return schedule_page(study, result)
        case Study(), Bound():
            return pages.bound_page(study, result)
        case Study(), Solution():
            return pages.solution_page(study, result)
        case Study(), Loadability():
            return pages.loadability_page(study, result)
        case Units(), DispatchResult():
            return pages.dispatch_page(study, result)
        case Units(), Front():
            return pages.front_page(study, result)
    assert isinstance(result, Comparison)
    return pages.comparison_page(study, result)
