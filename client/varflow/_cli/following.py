"""Following a job from the terminal: a progress bar, and Ctrl-C for the best so far."""

import signal
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

import click

from varflow._cli.terminal import console
from varflow._client import Client
from varflow._client.progress import Listener, terminal_bar
from varflow_api.job import Job
from varflow_model.errors import VarflowError


def progress_bar(title: str, beside_output: bool = False) -> AbstractContextManager[Listener]:
    """Gives the function that moves the bar, which is not drawn amid results."""
    return terminal_bar(title, hidden=beside_output and console().is_terminal)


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
