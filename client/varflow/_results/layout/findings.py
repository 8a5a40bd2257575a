"""What a search found beyond its settings. Each part is empty if the result lacks it."""

import math
from collections.abc import Iterable

from varflow._results.layout.blocks import Block, Headline, Table, count, figure, if_any
from varflow._results.layout.power_flow import violation_blocks, violation_cells
from varflow._results.layout.wording import describe_limit, describe_place
from varflow_api.advice import Inherited, NeighbourBlock, OutageBlock, Remedy
from varflow_api.batch import own_losses
from varflow_api.search import Result
from varflow_model.errors import some
from varflow_model.limits import ExistingViolations, ViolationKind

_MOST_SHORTFALLS = 20
_MOST_INHERITED = 20
_LITTLE = 0.002
"""A share of the losses."""
_LEAST_SAVING_MW = 5e-4
"""A smaller one would be printed as 0.000."""


def continuous_blocks(result: Result) -> list[Block]:
    smooth = result.continuous
    if not (smooth and smooth.feasible and result.feasible):
        return []
    if smooth.objective == smooth.loss_mw:
        return [f"With no steps, losses would be {figure(smooth.loss_mw)} MW."]
    return [f"With no steps, the objective would be {figure(smooth.objective)}."]


def trade_off_blocks(result: Result) -> list[Block]:
    if len(points := result.trade_off) < 2:
        return []
    weighted = points[-1].objective != points[-1].loss_mw
    rows = [
        [
            str(point.moves),
            figure(point.loss_mw),
            figure(point.saved_mw),
            *([figure(point.objective)] if weighted else []),
            "hold" if point.feasible else "violated",
        ]
        for point in points
    ]
    return [
        Table(
            ["Moves", "Losses, MW", "Saved, MW", *(["Objective"] if weighted else []), "Limits"],
            rows,
            0,
        )
    ]


def shortfall_blocks(result: Result) -> list[Block]:
    if not result.shortfalls:
        return []
    total = figure(sum(abs(each.mvar) for each in result.shortfalls), 2)
    rows = [
        [str(each.bus), "supply" if each.mvar > 0 else "absorb", figure(abs(each.mvar), 2)]
        for each in result.shortfalls
    ]
    return [
        Headline(
            f"The voltage and Q limits could all hold with {total} MVAr more, placed as below."
        ),
        *if_any(Table(["Bus", "Needs to", "MVAr"], rows, 2), _MOST_SHORTFALLS),
    ]


def saturation_blocks(result: Result, only_if_it_remains: bool = False) -> list[Block]:
    if not (real := result.saturated):
        return []
    now = f"{figure(real.loss_before_mw)} MW and {count(len(real.violations_before), 'violation')}"
    text = f"Some generators are beyond their Q limits now. Saturated, they give losses of {now}"
    if real.loss_after_mw == own_losses(result.after):
        return [] if only_if_it_remains else [f"{text}."]
    after = f"{figure(real.loss_after_mw)} MW and {len(real.violations_after):,}"
    return [f"{text}, and at the new settings {after}."]


def growth_blocks(result: Result) -> list[Block]:
    if not (growth := result.largest_growth):
        return []
    where = describe_limit(growth.violation)
    if growth.violation.kind is ViolationKind.RESERVE:
        where += ", which gives way so that another violation is corrected."
    elif math.isfinite(growth.growth_pu):
        where += f", by {growth.growth_pu:.3g} p.u."
    else:  # The power flow no longer solves.
        where += "."
    return [Headline(f"Largest growth of a violation: {where}")]


def sample_blocks(result: Result) -> list[Block]:
    if not (sample := result.load_sample):
        return []
    return [
        f"In a sample of {sample.size:,} load errors of {100 * sample.load_error:g}%, all limits "
        f"hold in {sample.feasible:,} ({sample.feasible_before:,} before), and the moves add a "
        f"violation in {sample.newly_violating:,}. They save {figure(sample.least_saving_mw, 3)} "
        f"to {figure(sample.most_saving_mw, 3)} MW. A sample is no proof."
    ]


def unexplained_blocks(result: Result) -> list[Block]:
    if not result.unexplained:
        return []
    return [f"No time was left to work out: {'; '.join(result.unexplained)}."]


def beyond_tolerance(result: Result) -> str:
    """What qualifies "worse than now" for `worsened_outages`, which omits smaller growth."""
    return " by more than security.tolerance" if result.tolerance_pu else ""


def cost_blocks(result: Result) -> list[Block]:
    """What mending costs, if that is more than a little, and what blocks a better answer."""
    blocks: list[Block] = []
    now_mw, real = own_losses(result.before), result.saturated
    rises = real.loss_after_mw > real.loss_before_mw if real else own_losses(result.after) > now_mw
    if result.mending_cost_mw > (0 if rises else _LITTLE * abs(now_mw)):
        options = result.search.options
        had_time = not (result.search.cut_short or result.unexplained)
        measured = options.method == "auto" and options.explain and had_time
        least, cost = "" if measured else "at least ", figure(result.mending_cost_mw, 3)
        blocks.append(Headline(f"Mending the present violations costs {least}{cost} MW of losses."))
        secured = _newly_secured(result)
        if secured and result.existing_violations is ExistingViolations.CORRECT:
            blocks.append(
                f"That includes securing {count(secured, 'outage')}. To put losses first, "
                'set security.existing_violations = "tolerate".'
            )
    if block := result.slack_block:
        saving = (
            "further savings"
            if block.saving_mw is None
            else f"{figure(block.saving_mw, 3)} MW of savings"
        )
        if block.saving_mw is None or block.saving_mw >= _LEAST_SAVING_MW:
            blocks.append(
                Headline(
                    f"The slack's minimum of {block.p_min_mw:g} MW at bus {block.bus} blocks "
                    f"{saving}. Redispatch, or set limits.slack_p = false."
                )
            )
    if result.outage_block:
        blocks.append(_outage_block(result, result.outage_block))
    if result.neighbour_block:
        blocks.append(_neighbour_block(result.neighbour_block))
    return blocks


def _neighbour_block(block: NeighbourBlock) -> Headline:
    return Headline(
        "The neighbours' violations may not grow, which blocks a correction. A further search "
        f"corrected {count(block.corrected, 'more violation')} in the scope, but added "
        f"{figure(block.growth.growth_pu, 5)} p.u. to the violation of "
        f"{describe_limit(block.growth.violation)}. To allow that, widen the neighbours' limits."
    )


def _newly_secured(result: Result) -> int:
    insecure = {outage.name for outage in result.before.outages if not outage.secure}
    return sum(outage.secure and outage.name in insecure for outage in result.after.outages)


def _outage_block(result: Result, block: OutageBlock) -> Headline:
    text = (
        f"Existing violations after losing {_outage_names(result, block.outages)} block a saving."
    )
    if block.tolerance_pu is None or block.saving_mw is None or block.saving_mw < _LEAST_SAVING_MW:
        return Headline(f"{text} To let them grow a little, raise security.tolerance.")
    return Headline(
        f"{text} With security.tolerance = {block.tolerance_pu:g}, a further search saved "
        f"{figure(block.saving_mw, 3)} MW more."
    )


def _outage_names(result: Result, names: Iterable[str]) -> str:
    """By their files' ids, where they have them."""
    ids = {outage.name: outage.id for outage in result.after.outages}
    return some(ids.get(name) or name for name in names)


def inherited_blocks(result: Result) -> list[Block]:
    """The violations at the new settings: those that are inherited, and then any others."""
    if not result.inherited:
        return violation_blocks("Violated after", result.violations)
    rows = []
    for each in result.inherited:
        violation = each.violation
        cells = violation_cells(violation, each.present_value)
        rows.append([describe_place(violation), _need(each), *cells])
    table = Table(["Inherited violation", "Needs", "Unit", "Now", "After", "Limit"], rows, 3)
    listed = {(each.violation.kind, each.violation.element) for each in result.inherited}
    others = [v for v in result.violations if v.outage or (v.kind, v.element) not in listed]
    return [*if_any(table, _MOST_INHERITED), *violation_blocks("Violated after", others)]


def inherited_summary(result: Result) -> list[Block]:
    if not result.inherited:
        return []
    worst, total = result.inherited[0], len(result.inherited)
    violation = worst.violation
    unit, value, limit = violation_cells(violation)
    size = f"{float(value):.5g} {unit} against {float(limit):.5g}"
    text = f"Worst: {describe_place(violation)}, {size}."
    redispatch = sum(each.remedy is Remedy.REDISPATCH for each in result.inherited)
    if redispatch == total > 1:
        return [f"{text} All {total:,} need redispatch."]
    if worst.remedy:
        text += f" It needs {_need(worst)}."
    if total > 1 and redispatch:
        text += f" Redispatch is needed for {redispatch:,} in all."
    return [text]


def _need(inherited: Inherited) -> str:
    if shortfall := inherited.shortfall:
        size = abs(shortfall.mvar)
        how = "supplied" if shortfall.mvar > 0 else "absorbed"
        return f"{size:.{1 if size >= 1 else 3}f} MVAr {how} at bus {shortfall.bus}"
    return (inherited.remedy or "").replace("_", " ")


def security_blocks(result: Result) -> list[Block]:
    blocks: list[Block] = []
    security = result.security
    if security and not math.isnan(security.price_mw):
        blocks.append(
            f"Price of security: {figure(security.price_mw)} MW. With outages ignored, "
            f"losses would be {figure(security.plain_loss_mw)} MW."
        )
    if result.existing_violations is ExistingViolations.TOLERATE:
        why = "the study does not ask"
    elif result.search.cut_short:
        why = "there was no time"
    else:
        why = "no setting was found"
    for title, names in (
        (f"Set aside, because {why} to secure them", security.set_aside if security else ()),
        (f"Worse than now{beyond_tolerance(result)}", result.worsened_outages),
    ):
        if names:
            blocks.append(Headline(f"{title}: {_outage_names(result, names)}.", "bad"))
    return blocks
