"""What `auto` adds to a result. Each part is empty if the result lacks it."""

from varflow._layout.blocks import Block, Headline, Table, figure, shortened
from varflow_api.errors import some
from varflow_api.search import Result

_MOST_SHORTFALLS = 20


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
            "hold" if point.feasible else "broken",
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


def security_blocks(result: Result) -> list[Block]:
    if not (security := result.security):
        return []
    blocks: list[Block] = [
        f"Price of security: {figure(security.price_mw)} MW. With outages ignored, "
        f"losses would be {figure(security.plain_loss_mw)} MW."
    ]
    if security.set_aside:
        names = some(security.set_aside)
        blocks.append(
            Headline(f"Set aside, because no setting was found to secure them: {names}.", "bad")
        )
    return blocks
