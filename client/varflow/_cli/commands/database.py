"""`varflow database`."""

from pathlib import Path

import click

from varflow._cli.options import DatabasePlace, OutputPath

_source = click.argument("source", metavar="JOBS.db", type=click.Path(path_type=Path))


@click.group()
def database() -> None:
    """Back up an optimizer's SQLite database, or move its jobs to PostgreSQL."""


@database.command()
@_source
@click.argument("target", metavar="COPY.db", type=OutputPath())
def backup(source: Path, target: Path) -> None:
    """Copy every job to a new file. The optimizer may be running."""
    from optimizer_service.jobs.store.transfer import back_up
    from varflow._cli.terminal import say

    say(f"Jobs copied to {target}: {back_up(source, target):,}.")


@database.command()
@_source
@click.argument("url", metavar="postgresql://...", type=DatabasePlace())
def move(source: Path, url: Path | str) -> None:
    """Add every job to a PostgreSQL database. Stop the file's optimizer first.

    The file is left as it is. Jobs that are already there are passed over.
    """
    from optimizer_service.jobs.store import transfer
    from varflow._cli.terminal import say

    if not isinstance(url, str):
        raise click.UsageError("The target must be a URL that begins with postgresql://.")
    say(f"Jobs added to the PostgreSQL database: {transfer.move(source, url):,}.")
