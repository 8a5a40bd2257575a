"""Writing to the terminal: results on standard output, everything else on standard error."""

import json
import os
from collections.abc import Iterable
from typing import Any

import click
from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from varflow._results.layout import blocks as layout
from varflow._results.layout.blocks import Block
from varflow._results.plain import plain

# Fitting rows to the terminal takes a second for every few thousand.
_MOST_FITTED_ROWS = 500
_GAP = 3
_MOODS = {"good": "bold green", "bad": "bold red", "plain": "bold"}


def printable(text: str) -> str:
    """Users' text, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """The reader has gone, as `head` does. Go on, since there may be files to write."""
        os.dup2(os.open(os.devnull, os.O_WRONLY), self.file.fileno())


def console(stderr: bool = False) -> Console:
    return _Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def say(text: str = "", style: str = "") -> None:
    console().print(printable(text), style=style, soft_wrap=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)


def log(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(printable(line), err=True)


def show(blocks: Iterable[Block], everything: bool = False, hint: str = "--json lists") -> None:
    """Without `everything`, long tables are cut short, and `hint` says what gives the rest."""
    after_table = False
    for block in blocks:
        if isinstance(block, layout.Table):
            say()
            most = None if everything else block.most
            _show_table(block._replace(rows=block.rows[:most]))
            if unlisted := len(block.rows) - len(block.rows[:most]):
                say(f"and {unlisted:,} more, which {hint}")
        else:
            if after_table:
                say()
            say(*((block,) if isinstance(block, str) else (block.text, _MOODS[block.mood])))
        after_table = isinstance(block, layout.Table)


def show_json(value: Any) -> None:
    _echo(json.dumps(plain(value), indent=2, allow_nan=False))


def _echo(text: str) -> None:
    try:
        click.echo(text)
    except BrokenPipeError:
        console().on_broken_pipe()


def _show_table(table: layout.Table) -> None:
    rows = [[printable(cell) for cell in row] for row in table.rows]
    left = [i < table.text_columns for i in range(len(table.headers))]
    if len(rows) > _MOST_FITTED_ROWS:
        widths = [max(map(len, column)) for column in zip(table.headers, *rows, strict=True)]
        line = "   ".join(f"{{:{'<' if a else '>'}{w}}}" for a, w in zip(left, widths, strict=True))
        _echo("\n".join(line.format(*row) for row in (table.headers, *rows)))
        return
    # Only words wrap, and only in a terminal. A name or a figure in two halves would be misread.
    out, fitted = console(), Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    needed = 0
    for header, is_left, *cells in zip(table.headers, left, *rows, strict=True):
        wraps = is_left and out.is_terminal
        parts = " ".join([header, *cells]).split() if wraps else [header, *cells]
        needed += _GAP + (least := max(map(cell_len, parts), default=0))
        justify: JustifyMethod = "left" if is_left else "right"
        fitted.add_column(header, justify=justify, min_width=least, no_wrap=not wraps)
    for row in rows:
        fitted.add_row(*map(Text, row))
    out.width = max(out.width, needed - _GAP)
    out.print(fitted, crop=False)
