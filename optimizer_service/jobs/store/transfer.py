"""Backing up a SQLite job database, and moving its jobs to PostgreSQL."""

from contextlib import closing
from pathlib import Path

from optimizer_service.jobs.store import JobStore
from optimizer_service.jobs.store.sqlite import back_up as back_up
from optimizer_service.jobs.store.sqlite import check_exists


def move(path: Path, url: str) -> int:
    """Returns the number of jobs that were not there yet. The file keeps its own."""
    check_exists(path)
    with closing(JobStore(path)) as source, closing(JobStore(url)) as target:
        return target.add_all(source)
