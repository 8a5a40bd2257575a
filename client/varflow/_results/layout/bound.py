"""What is proven about the least losses."""

import math

from varflow._results.layout.blocks import Block, Headline, count
from varflow_api.bound import Bound

NONE_EXISTS = "No settings within all limits exist: this is proven."


def bound_blocks(bound: Bound) -> list[Block]:
    """Of a bound on its own, which is compared with the present settings."""
    first, *rest = ([NONE_EXISTS] if bound.infeasible else []) + bound_lines(bound)
    blocks: list[Block] = [Headline(first, "plain" if bound.loss_mw is not None else "bad"), *rest]
    if bound.reference_loss_mw is not None:
        blocks.append(f"The present settings lose {bound.reference_loss_mw:,.3f} MW.")
    stopped = " It was stopped, and more time may raise it." if bound.cut_short else ""
    return [*blocks, f"{count(bound.relaxations, 'relaxation')} in {bound.seconds:.2f} s.{stopped}"]


def bound_lines(bound: Bound | None) -> list[str]:
    if bound is None:
        return []
    if bound.reason:
        return [f"No bound on the losses is proven: {bound.reason}."]
    saving = "."
    if bound.gap_mw is not None:
        saving = f", so at most {-round_down(-bound.gap_mw):,.3f} MW more can be saved."
    lines = []
    if bound.loss_mw is not None:
        least = (
            f"No settings within these limits lose less than {round_down(bound.loss_mw):,.3f} MW"
        )
        lines.append(least + (saving if bound.held_loss_mw is None else "."))
    if bound.held_loss_mw is not None:
        least = f"none lose less than {round_down(bound.held_loss_mw):,.3f} MW"
        lines.append(f"With each violated limit held at its size, {least}{saving}")
    if lines and bound.left_out:
        lines.append(f"The proof leaves out {'; '.join(bound.left_out)}. That can only lower it.")
    return lines


def round_down(value: float) -> float:
    """To the three decimals shown, so that what is printed is proven too."""
    return math.floor(value * 1000) / 1000
