"""The pieces that a result is laid out in."""

from collections.abc import Sequence
from typing import Literal, NamedTuple


class Headline(NamedTuple):
    text: str
    mood: Literal["good", "bad", "plain"] = "plain"


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """The first columns are words, and the rest figures."""


Block = Headline | Table | str


def figure(value: float, decimals: int = 4, sign: str = "") -> str:
    return f"{value:{sign}z.{decimals}f}" if value == value else "-"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def shortened(table: Table, most: int) -> list[Block]:
    """The first rows of a table, if it has any, and a line for the rest."""
    blocks: list[Block] = [table._replace(rows=table.rows[:most])] if table.rows else []
    if unlisted := len(table.rows[most:]):
        blocks.append(f"and {unlisted:,} more, which --json lists")
    return blocks
