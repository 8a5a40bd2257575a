"""What `auto` adds to a result, laid out for an operator."""

from varflow._cli.terminal import figure, say, show_table
from varflow_api.errors import some
from varflow_api.search import Result, SecurityRecord, Shortfall, TradeOff
from varflow_api.solution import ViolationKind

_MOST_SHORTFALLS = 20
_REAL_POWER = (ViolationKind.BRANCH_FLOW, ViolationKind.SLACK_P)


def show_findings(result: Result) -> None:
    if result.continuous and result.continuous.feasible and result.feasible:
        smooth = result.continuous
        say()
        if smooth.objective == smooth.loss_mw:
            say(f"With no steps, losses would be {figure(smooth.loss_mw)} MW.")
        else:
            say(f"With no steps, the objective would be {figure(smooth.objective)}.")
    if len(result.trade_off) > 1:
        _show_trade_off(result.trade_off)
    if result.shortfalls:
        _show_shortfalls(result.shortfalls)
    if any(v.kind in _REAL_POWER and not v.outage for v in result.violations):
        say()
        say(
            "Overloads and slack P depend mostly on generators' real output, which is not a "
            "control, and easing them can cost much in losses. To leave them out, set branch_flow "
            "and slack_p to false in a study file (`varflow study init CASE`)."
        )
    if result.security:
        _show_security(result.security)


def _show_trade_off(points: tuple[TradeOff, ...]) -> None:
    weighted = points[-1].objective != points[-1].loss_mw
    show_table(
        ["Moves", "Losses, MW", "Saved, MW", *["Objective"] * weighted, "Limits"],
        [
            [
                str(point.moves),
                figure(point.loss_mw),
                figure(point.saved_mw),
                *[figure(point.objective)] * weighted,
                "hold" if point.feasible else "broken",
            ]
            for point in points
        ],
        text_columns=0,
    )


def _show_shortfalls(shortfalls: tuple[Shortfall, ...]) -> None:
    say()
    total = figure(sum(abs(each.mvar) for each in shortfalls), 2)
    say(f"Reactive power is missing: {total} MVAr in all, placed as below.", "bold")
    show_table(
        ["Bus", "Needs to", "MVAr"],
        [
            [str(each.bus), "supply" if each.mvar > 0 else "absorb", figure(abs(each.mvar), 2)]
            for each in shortfalls[:_MOST_SHORTFALLS]
        ],
        text_columns=2,
    )
    if unlisted := len(shortfalls[_MOST_SHORTFALLS:]):
        say(f"and {unlisted:,} smaller ones, which --json lists")


def _show_security(security: SecurityRecord) -> None:
    say()
    say(
        f"Price of security: {figure(security.price_mw)} MW. With outages ignored, "
        f"losses would be {figure(security.plain_loss_mw)} MW."
    )
    if security.set_aside:
        say(
            f"Set aside, because no setting was found to secure them: {some(security.set_aside)}.",
            "bold red",
        )
