"""Following a job from the terminal: a progress bar, and Ctrl-C for the best so far."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import click
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from varflow._cli.terminal import console
from varflow._client import Client
from varflow._results.layout.wording import describe_progress
from varflow_api.job import Job
from varflow_api.search import Progress
from varflow_model.errors import VarflowError


@contextmanager
def progress_bar(title: str, beside_output: bool = False) -> Iterator[Callable[[Progress], None]]:
    """Gives the function that moves the bar. Only a terminal shows it, and not amid results."""
    errors = console(stderr=True)
    columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn()
    text = TextColumn("{task.description}", markup=False)
    hidden = not errors.is_terminal or (beside_output and console().is_terminal)
    with Bar(
        *columns, text, console=errors, transient=True, disable=hidden, redirect_stdout=False
    ) as bar:
        line = bar.add_task(title, total=None)

        def show(progress: Progress) -> None:
            bar.update(
                line, total=1, completed=progress.fraction, description=describe_progress(progress)
            )

        yield show


def follow(client: Client, submit: Callable[[], Job], doing: str = "") -> Job:
    """Submit a job and return it once it has an outcome."""
    with progress_bar("Starting") as show:
        job = submit()

        def cancel() -> None:
            with suppress(VarflowError):  # Watching the job meets the same error, and reports it.
                client.cancel_job(job.job_id)

        def interrupt(*_: object) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)  # A second one ends it.
            # The interrupted code may hold gRPC's locks, so call from another thread.
            threading.Thread(target=cancel, daemon=True).start()

        before = signal.signal(signal.SIGINT, interrupt)
        try:
            if not console(stderr=True).is_terminal:
                doing = doing or f"searching with {job.options.method}"
                click.echo(f"Job {job.job_id}: {doing}", err=True)
            return client._finish(job, show)
        finally:
            signal.signal(signal.SIGINT, before)
