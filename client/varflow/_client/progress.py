"""Progress for the caller's function, or as a bar in a terminal or a notebook."""

import dataclasses
import html
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from varflow._results.layout.wording import describe_progress
from varflow_api.search import Progress

Listener = Callable[[Progress], None]
OnProgress = Listener | bool | None


@contextmanager
def showing(progress: OnProgress) -> Iterator[Listener | None]:
    """The function to tell. True asks for a bar."""
    if not isinstance(progress, bool):
        yield progress
    elif not progress:
        yield None
    elif (ipython := sys.modules.get("IPython")) and hasattr(ipython.get_ipython(), "kernel"):
        yield _notebook_bar(ipython.display)
    else:
        with terminal_bar("Starting") as tell:
            yield tell


def part_of(progress: Listener | None, index: int, count: int) -> Listener | None:
    """Report one of several jobs' progress as a fraction of them all."""
    if progress is None:
        return None
    return lambda now: progress(dataclasses.replace(now, fraction=(index + now.fraction) / count))


@contextmanager
def terminal_bar(title: str, hidden: bool = False) -> Iterator[Listener]:
    """It is drawn on standard error, if that is a terminal, and is gone when the work ends."""
    from rich.console import Console
    from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    errors = Console(stderr=True, emoji=False, highlight=False)
    columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn()
    text, hidden = TextColumn("{task.description}", markup=False), hidden or not errors.is_terminal
    with Bar(
        *columns, text, console=errors, transient=True, disable=hidden, redirect_stdout=False
    ) as bar:
        line = bar.add_task(title, total=None)
        yield lambda now: bar.update(
            line, total=1, completed=now.fraction, description=describe_progress(now)
        )


def _notebook_bar(display: Any) -> Listener:
    """A plain HTML element, so that no widget extension is needed."""

    def bundle(fraction: float, text: str) -> dict[str, str]:
        bar = f'<progress value="{fraction:.3f}"></progress> {html.escape(text)}'
        return {"text/html": bar, "text/plain": f"{fraction:.0%} {text}"}

    handle = display.display(bundle(0, "Starting"), raw=True, display_id=True)
    return lambda now: handle.update(bundle(now.fraction, describe_progress(now)), raw=True)
