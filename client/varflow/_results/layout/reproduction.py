"""A paper's claims beside what varflow finds."""

from collections.abc import Iterator, Sequence

from varflow._results.layout.blocks import (
    Block,
    Headline,
    Table,
    count,
    figure,
    without_empty_columns,
)
from varflow._results.layout.bound import round_down
from varflow._results.layout.wording import describe_limit
from varflow._results.reproduction import (
    DispatchExperiment,
    GridExperiment,
    OutOfRange,
    Reproduction,
)
from varflow_api.bound import Bound
from varflow_api.search import Result
from varflow_model.errors import some

LEGEND = (
    "Printed: the paper's own settings, solved again.",
    "Loose: our best with no generator Q limits, and ranges that hold the printed settings.",
    "Full: our best within all of the bundled study's limits.",
    "*: no point within the limits was found; this is the best that is no worse than the base.",
)


def paper_blocks(paper: Reproduction) -> Iterator[Block]:
    yield Headline(paper.citation)
    terms = f"Best of {count(paper.trials, 'trial')}, seed {paper.seed}."
    if paper.grids:
        terms += " Repair is off, to stay true to the paper."
    yield f"{terms} {paper.note}".strip()
    if paper.grids:
        yield from _losses(paper.grids)
        yield from _proofs(paper.grids)
    if any(row.margins for row in paper.grids):
        yield _margins(paper.grids)
    if paper.dispatches:
        yield from _dispatches(paper.dispatches)


def _losses(rows: Sequence[GridExperiment]) -> Iterator[Block]:
    yield Table(
        ["Losses, MW", "Method", "Base", "Claimed", "Printed", "Loose", "Full"],
        [
            [
                grid_name(row),
                row.method,
                figure(row.full.before.loss_mw, 3),
                f"{row.claimed_loss_mw:g}" if row.claimed_loss_mw else "-",
                figure(row.printed.loss_mw) if row.printed else "-",
                *(_marked(figure(ours.loss_mw), ours) for ours in (row.loose, row.full)),
            ]
            for row in rows
        ],
        text_columns=2,
    )
    for row in rows:
        if row.printed:
            limits = [
                f"{describe_limit(v)} ({v.value:.4g} {v.unit}, limit {v.limit:g})"
                for v in row.printed.violations
            ]
            yield _violation_count(f"{row.method} on {row.study}", row.out_of_range, limits)


def _proofs(rows: Sequence[GridExperiment]) -> Iterator[Block]:
    def shown(bound: Bound) -> str:
        if bound.loss_mw is None:
            return "none exists" if bound.infeasible else "-"
        return figure(round_down(bound.loss_mw), 3)

    def verdict(row: GridExperiment) -> str:
        if row.claimed_loss_mw is None:
            return ""
        for bound, limits in (row.loose_bound, "even the loose"), (row.full_bound, "the full"):
            if bound.infeasible or row.claimed_loss_mw < (bound.loss_mw or 0.0):
                return f"{row.claimed_loss_mw:g} is impossible under {limits} limits"
        return f"{row.claimed_loss_mw:g} is not ruled out"

    found = [(grid_name(r), verdict(r), shown(r.loose_bound), shown(r.full_bound)) for r in rows]
    headers = ["Proven least, MW", "The claim", "Loose", "Full"]
    yield without_empty_columns(Table(headers, list(dict.fromkeys(found)), text_columns=2))


def _margins(rows: Sequence[GridExperiment]) -> Table:
    return Table(
        ["Nose load, MW", "Bus", "Claimed before", "Before", "Claimed after", "Loose", "Full"],
        [
            [
                grid_name(row),
                str(m.bus),
                *(figure(mw, 2) for mw in (m.claimed_before_mw, m.before_mw, m.claimed_after_mw)),
                _marked(figure(m.loose_mw, 2), row.loose),
                _marked(figure(m.full_mw, 2), row.full),
            ]
            for row in rows
            if (m := row.margins)
        ],
    )


def _dispatches(rows: Sequence[DispatchExperiment]) -> Iterator[Block]:
    yield Table(
        ["Objective", "Method", "Claimed", "Printed", "Full", "Mean"],
        [
            [
                f"{row.units}, weight {row.weight:g}",
                row.method,
                figure(row.claimed_objective, 5),
                figure(row.printed.objective, 5) if row.printed else "-",
                figure(row.result.objective, 5),
                figure(row.result.search.statistics.mean),
            ]
            for row in rows
        ],
        text_columns=2,
    )
    for row in rows:
        if row.printed:
            yield _violation_count(
                f"{row.method} at weight {row.weight:g}", row.printed.out_of_range, []
            )


def _violation_count(what: str, out_of_range: Sequence[OutOfRange], limits: list[str]) -> str:
    ranges = [f"the range of {r.name} ({r.value:g}, limit {r.limit:g})" for r in out_of_range]
    broken = "; and ".join(some(kind) for kind in (limits, ranges) if kind)
    return f"The printed {what} violates {broken or 'no limit'}."


def grid_name(row: GridExperiment) -> str:
    return row.study if row.load_scale == 1 else f"{row.study} at {row.load_scale:.0%}"


def _marked(text: str, result: Result) -> str:
    return text if result.feasible else f"*{text}"
