"""What a search found beyond its settings. Each part is empty if the result lacks it."""

from varflow._results.layout.blocks import Block, Headline, Table, figure, shortened
from varflow_api.search import Result
from varflow_model.errors import some
from varflow_model.limits import ViolationKind

_MOST_SHORTFALLS = 20
_REAL_POWER = (ViolationKind.BRANCH_FLOW, ViolationKind.SLACK_P)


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
            *[figure(point.objective)] * weighted,
            "hold" if point.feasible else "violated",
        ]
        for point in points
    ]
    return [
        Table(["Moves", "Losses, MW", "Saved, MW", *["Objective"] * weighted, "Limits"], rows, 0)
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
        Headline(f"Reactive power is missing: {total} MVAr in all, placed as below."),
        *shortened(Table(["Bus", "Needs to", "MVAr"], rows, 2), _MOST_SHORTFALLS),
    ]


def real_power_blocks(result: Result) -> list[Block]:
    advice = (
        "Overloads and slack P depend mostly on generators' real output, which is not a control, "
        "and easing them can cost much in losses. To leave them out, set branch_flow and slack_p "
        "to false in a study file (`varflow study init CASE`)."
    )
    return (
        [advice] if any(v.kind in _REAL_POWER and not v.outage for v in result.violations) else []
    )


def security_blocks(result: Result) -> list[Block]:
    if not (security := result.security):
        return []
    blocks: list[Block] = [
        f"Price of security: {figure(security.price_mw)} MW. With outages ignored, "
        f"losses would be {figure(security.plain_loss_mw)} MW."
    ]
    if security.set_aside:
        ids = {outage.name: outage.id for outage in result.after.outages}
        names = some(ids.get(name) or name for name in security.set_aside)
        blocks.append(
            Headline(f"Set aside, because no setting was found to secure them: {names}.", "bad")
        )
    return blocks
