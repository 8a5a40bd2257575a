"""Action cards: the corrective moves to make after each outage that needs some."""

from collections.abc import Sequence

from varflow._results.layout.blocks import (
    Block,
    Table,
    count,
    exact,
    if_any,
    without_empty_columns,
)
from varflow._results.layout.wording import describe_place
from varflow_api.solution import ActionCard, CorrectiveMove

_MOST_ROWS = 20


def card_lines(cards: Sequence[ActionCard]) -> list[Block]:
    if not cards:
        return []
    needs = "needs" if len(cards) == 1 else "need"
    text = f"{count(len(cards), 'outage')} {needs} the corrective moves of an action card."
    if eased := sum(not card.secure for card in cards):
        text += f" After {eased:,} of them, the moves reduce a violation but do not remove it."
    return [text]


def card_blocks(cards: Sequence[ActionCard]) -> list[Block]:
    """A row for each move. The first of a card names its outage."""
    rows = []
    for card in cards:
        worst = card.violation
        outage = [
            card.outage_id or card.outage,
            f"{describe_place(worst)}: {worst.value:.4g} {worst.unit}" if worst else "",
            "secure" if card.secure else "still violated",
        ]
        for move in card.moves:
            own_id = "" if move.name.endswith(f":{move.id}") else move.id
            rows.append([*outage, move.name, own_id, _change(move), _in_operators_terms(move)])
            outage = ["", "", ""]
    headers = ["After losing", "Before the moves", "After them", "Control", "Device"]
    table = without_empty_columns(Table([*headers, "Setting", "kV or position"], rows, 5))
    return [*card_lines(cards), *if_any(table, _MOST_ROWS)]


def _change(move: CorrectiveMove) -> str:
    decimals = 1 if move.unit == "MVAr" else 4
    before, after = (exact(value, decimals, decimals + 2) for value in (move.before, move.after))
    return f"{before} to {after} {move.unit}".removesuffix(" ratio")


def _in_operators_terms(move: CorrectiveMove) -> str:
    if move.base_kv:
        return f"{move.before * move.base_kv:.2f} to {move.after * move.base_kv:.2f} kV"
    return "" if move.position_after is None else f"{move.position_before} to {move.position_after}"
