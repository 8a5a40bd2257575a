"""Writing to the terminal: results on standard output, everything else on standard error."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from varflow._layout import blocks as layout
from varflow._layout.blocks import Block
from varflow._layout.blocks import figure as figure
from varflow._plain import plain

_MOODS = {"good": "bold green", "bad": "bold red", "plain": "bold"}


def printable(text: str) -> str:
    """Users' text, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def say(text: str = "", style: str = "") -> None:
    console().print(printable(text), style=style, soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)


def show_table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1
) -> None:
    """A table whose first `text_columns` are words, and the rest figures."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, header in enumerate(headers):
        table.add_column(header, justify="left" if i < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    say()
    console().print(table)


def show(blocks: Iterable[Block]) -> None:
    after_table = False
    for block in blocks:
        if isinstance(block, layout.Table):
            show_table(*block)
        else:
            if after_table:
                say()
            say(*((block,) if isinstance(block, str) else (block.text, _MOODS[block.mood])))
        after_table = isinstance(block, layout.Table)


def show_json(value: Any) -> None:
    click.echo(json.dumps(plain(value), indent=2, allow_nan=False))
