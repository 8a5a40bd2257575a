"""What a sweep of outages found: the counts first, then by limit, then by outage."""

from collections.abc import Iterable, Sequence

from varflow._files.studies.study import Study
from varflow._results.layout.blocks import Block, Headline, Table, count, figure, if_any
from varflow._results.layout.cards import card_blocks
from varflow._results.layout.power_flow import (
    failure_blocks,
    neighbour_blocks,
    violation_blocks,
    violation_cells,
)
from varflow._results.layout.wording import describe_element, rank_outages
from varflow_api.solution import OutageResult, RowStatus, Solution
from varflow_model.limits import ViolationKind
from varflow_model.skipping import Skipped

_MOST_OUTAGES = 30


def outage_counts(outages: Sequence[OutageResult]) -> dict[str, int | float]:
    solved = [each for each in outages if each.status is RowStatus.CONVERGED]
    lost = [each.lost_load_mw for each in outages if each.lost_load_mw > 0]
    return {
        "outages": len(outages),
        "unsolved": len(outages) - len(solved),
        "violating": sum(not each.secure for each in solved),
        "losing_load": len(lost),
        "most_lost_load_mw": max(lost, default=0.0),
        "approximated": sum(bool(each.approximated) for each in outages),
    }


def outages_headline(
    after: Sequence[OutageResult],
    before: Sequence[OutageResult] = (),
    skipped: Iterable[Skipped] = (),
) -> Headline:
    """With `before`, each count that settings can change is given for the present ones too."""
    now, earlier = outage_counts(after), outage_counts(before)
    total = count(len(after), "outage")

    def counted(key: str, one: str, many: str) -> str:
        text = f"{now[key]:,} {one if now[key] == 1 else many}"
        return f"{text} ({earlier[key]:,} before)" if before else text

    if any(counts[key] for counts in (now, earlier) for key in ("unsolved", "violating")):
        unsolved = counted("unsolved", "has no solution", "have no solution")
        violating = counted("violating", "violates a limit", "violate a limit")
        text = f"Of {total}, {unsolved} and {violating}."
    else:
        text = f"The emergency limits hold after each of {total}."
    if losing := now["losing_load"]:
        text += f" Load is lost after {losing:,}, up to {figure(now['most_lost_load_mw'], 1)} MW."
    if approximated := now["approximated"]:
        text += f" {approximated:,} {'is' if approximated == 1 else 'are'} approximated."
    if unchecked := sum(each.unchecked for each in skipped):
        text += f" {unchecked:,} more {'is' if unchecked == 1 else 'are'} left unchecked."
    if now["unsolved"] or now["violating"]:
        return Headline(text, "bad")
    return Headline(text) if losing or approximated or unchecked else Headline(text, "good")


def outage_blocks(solution: Solution, study: Study | None = None) -> list[Block]:
    if not solution.converged:
        return failure_blocks(solution)
    ranked, rows = rank_outages(solution), []
    for outage in ranked:
        cells = ["", "", "", ""]
        if (most_mw := outage.lost_load_limit_mw) is not None:
            cells = ["lost load", "MW", figure(outage.lost_load_mw), figure(most_mw)]
        for worst in outage.violations[:1]:
            cells = [describe_element(worst) + _cause(outage), *violation_cells(worst)]
        if not outage.secure or outage.lost_load_mw:
            lost = figure(outage.lost_load_mw, 1), figure(outage.lost_generation_mw, 1)
            rows.append([outage.id or outage.name, *cells, *lost])
    headings = ["Outage", "Worst", "Unit", "Value", "Limit", "Lost load, MW", "Lost generation, MW"]
    limits = [v for v in solution.violations if v.outage and v.kind is not ViolationKind.UNSOLVED]
    return [
        outages_headline(ranked, skipped=study._resolved.skipped if study else ()),
        *violation_blocks(
            "Violated in the base case", (v for v in solution.violations if not v.outage)
        ),
        *violation_blocks("Violated limit", limits),
        *if_any(Table(headings, rows, 3), _MOST_OUTAGES),
        *card_blocks(solution.corrective),
        *neighbour_blocks(solution),
    ]


def _cause(outage: OutageResult) -> str:
    if not outage.solvable_share:
        return ""
    return ": a numerical failure" if outage.solvable_share == 1 else ": voltage collapse"
