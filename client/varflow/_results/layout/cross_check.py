"""What another tool made of the same file."""

from varflow._cross_check import CrossCheck
from varflow._results.layout.blocks import Block, Headline, Table, figure


def cross_check_blocks(checks: list[CrossCheck]) -> list[Block]:
    return [block for check in checks for block in _blocks(check)]


def _blocks(check: CrossCheck) -> list[Block]:
    if check.failure:
        text = f"{check.tool} does not solve {check.subject}: {check.failure.rstrip('.')}."
        return [Headline(text, "plain" if check.agrees else "bad")]
    if check.loss_mw is None or check.tool_loss_mw is None:
        return [Headline(f"{check.tool} solves {check.subject}, though varflow does not.", "bad")]
    text = f"{check.tool} {'agrees' if check.agrees else 'differs'} on {check.subject}: its losses"
    difference = figure(check.tool_loss_mw - check.loss_mw, 4, "+")
    text += f" are {figure(check.tool_loss_mw)} MW ({difference})"
    if check.buses:
        gap = abs(check.buses[0].vm_pu - check.buses[0].tool_vm_pu)
        text += f", and {check.buses_compared:,} voltages are within {figure(gap, 5)} p.u. of ours."
    else:
        text += ". None of its buses could be matched to ours."
    if check.agrees:
        return [Headline(text, "good")]
    rows = [[str(bus), figure(ours), figure(theirs)] for bus, ours, theirs in check.buses]
    return [Headline(text, "bad"), Table(["Bus", "varflow, p.u.", f"{check.tool}, p.u."], rows)]
