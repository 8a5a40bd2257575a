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


def without_empty_columns(table: Table) -> Table:
    kept = [i for i in range(len(table.headers)) if any(row[i] for row in table.rows)]
    rows = [[row[i] for i in kept] for row in table.rows]
    return Table([table.headers[i] for i in kept], rows, sum(i < table.text_columns for i in kept))


def shortened(table: Table, most: int) -> list[Block]:
    """The first rows of a table, if it has any, and a line for the rest."""
    blocks: list[Block] = [table._replace(rows=table.rows[:most])] if table.rows else []
    if unlisted := len(table.rows[most:]):
        blocks.append(f"and {unlisted:,} more, which --json lists")
    return blocks
