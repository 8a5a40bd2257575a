"""`varflow jobs`."""

import sys
from itertools import islice
from typing import TYPE_CHECKING

import click

from varflow._cli.options import all_option, json_option
from varflow._status import Exit

if TYPE_CHECKING:
    from varflow._client import Client
    from varflow_api.job import Job

_server_option = click.option(
    "--server",
    default="127.0.0.1:50052",
    show_default=True,
    metavar="HOST:PORT",
    help="The optimizer.",
)
_id_argument = click.argument("job_id", metavar="ID")


@click.group()
def jobs() -> None:
    """List, show, watch, cancel and delete a running optimizer's jobs."""


@jobs.command(name="list")
@click.option(
    "--limit",
    type=click.IntRange(0, 2**32 - 1),
    default=50,
    show_default=True,
    metavar="N",
    help="0: all.",
)
@_server_option
@json_option
def list_(limit: int, server: str, as_json: bool) -> None:
    """List jobs, newest first."""
    from varflow._cli import json_forms, terminal
    from varflow._results.layout.jobs import jobs_blocks

    with _connect(server) as client:
        found = list(islice(client.list_jobs(), limit or None))
    if as_json:
        terminal.show_json({"jobs": list(map(json_forms.job_json, found))})
    else:
        terminal.show(jobs_blocks(found))


@jobs.command()
@_id_argument
@_server_option
@all_option
@json_option
def show(job_id: str, server: str, everything: bool, as_json: bool) -> None:
    """Show a job as it is now, with its result if it has one."""
    with _connect(server) as client:
        _show(client.get_job(job_id), everything, as_json)


@jobs.command()
@_id_argument
@_server_option
@all_option
@json_option
def watch(job_id: str, server: str, everything: bool, as_json: bool) -> None:
    """Follow a job to its end, and show it. Ctrl-C leaves the job running."""
    with _connect(server) as client:
        job = _wait(client, job_id)
    _show(job, everything, as_json)
    if job.outcome is None:
        sys.exit(Exit.ERROR)
    result = job.result or job.schedule_result
    sys.exit(Exit.UNSOLVED if result and not result.feasible else Exit.DONE)


@jobs.command()
@_id_argument
@_server_option
@all_option
@json_option
def cancel(job_id: str, server: str, everything: bool, as_json: bool) -> None:
    """Stop a job, and show its best point so far."""
    with _connect(server) as client:
        client.cancel_job(job_id)
        _show(_wait(client, job_id), everything, as_json)


@jobs.command()
@_id_argument
@_server_option
def delete(job_id: str, server: str) -> None:
    """Forget a job that has ended."""
    with _connect(server) as client:
        client.delete_job(job_id)


def _connect(server: str) -> "Client":
    import varflow

    return varflow.connect(optimizer=server)


def _wait(client: "Client", job_id: str) -> "Job":
    from varflow._cli.following import progress_bar

    with progress_bar("Waiting") as move:
        for job in client.watch_job(job_id):
            move(job.progress)
    return job


def _show(job: "Job", everything: bool, as_json: bool) -> None:
    from varflow._cli import json_forms, terminal
    from varflow._results.layout.jobs import job_blocks

    if as_json:
        terminal.show_json(json_forms.job_json(job))
    else:
        terminal.show(job_blocks(job, everything), everything, "--all shows")
