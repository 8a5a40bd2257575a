"""A progress bar for a command that runs many jobs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from varflow._cli.terminal import console, printable
from varflow_api.search import Progress


@contextmanager
def working(title: str) -> Iterator[Callable[[Progress], None]]:
    errors, title = console(stderr=True), printable(title)
    if not errors.is_terminal:
        click.echo(title, err=True)
    text = TextColumn("{task.description}", markup=False)
    columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), text
    with Bar(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        line = bar.add_task(title, total=None)
        yield lambda progress: bar.update(line, total=1, completed=progress.fraction)
