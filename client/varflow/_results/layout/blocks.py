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
    most: int | None = None
    """The rows that a terminal shows, unless it is asked for all."""


Block = Headline | Table | str


def figure(value: float, decimals: int = 4, sign: str = "") -> str:
    return f"{value:{sign}z.{decimals}f}" if value == value else "-"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' if number != 1 else ''}"


def without_empty_columns(table: Table) -> Table:
    kept = [i for i in range(len(table.headers)) if any(row[i] for row in table.rows)]
    rows = [[row[i] for i in kept] for row in table.rows]
    text_columns = sum(i < table.text_columns for i in kept)
    return table._replace(
        headers=[table.headers[i] for i in kept], rows=rows, text_columns=text_columns
    )


def if_any(table: Table, most: int | None = None) -> list[Block]:
    """The table, unless it has no rows. A terminal shows only its first `most`."""
    return [table._replace(most=most)] if table.rows else []


def exact(value: float, least_decimals: int, most_decimals: int = 10) -> str:
    """With as many decimals as it takes to read the same value back."""
    whole, _, decimals = f"{value:z.{most_decimals}f}".partition(".")
    return f"{whole}.{decimals.rstrip('0').ljust(least_decimals, '0')}"
