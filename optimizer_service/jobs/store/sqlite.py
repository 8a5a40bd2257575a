"""Jobs in SQLite. Later releases must open this format: change it only by adding to `_STEPS`."""

import sqlite3
from collections.abc import Callable
from pathlib import Path

from optimizer_service.jobs.store.database import T
from varflow_api.errors import ServiceError
from varflow_model.errors import InputError
from varflow_runtime.sqlite import Sqlite, SqliteFormat, connect

# Blobs are messages of the contract.
_STEPS = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT,  -- In order of submission.
        job_id TEXT NOT NULL UNIQUE,
        request_id TEXT UNIQUE,
        request_sha256 BLOB NOT NULL,
        state INTEGER NOT NULL,                    -- A JobState.
        end_time_s REAL,                           -- Since 1970. NULL until the job ends.
        starts INTEGER NOT NULL DEFAULT 0,         -- Runs that were not stopped in good order.
        cancelled INTEGER NOT NULL DEFAULT 0,
        summary BLOB NOT NULL,                     -- A Job, as listed.
        request BLOB,                              -- A SubmitJobRequest, until the job ends.
        ended BLOB                                 -- A Job with its outcome, from then on.
    );
    CREATE INDEX jobs_by_end_time ON jobs (end_time_s);
    CREATE INDEX jobs_by_state ON jobs (state);
    """,
)
JOBS = SqliteFormat("job database", b"varf", _STEPS)


class JobFile(Sqlite):
    def with_time_for(self, size: int, work: Callable[[], T]) -> T:
        return work()  # SQLite's statements have no deadline.


def back_up(path: Path, target: Path) -> int:
    """Copy a database as it is at one moment, even if it is in use. Returns its number of jobs."""
    check_exists(path)
    with JOBS.opening(path), connect(path) as source:
        if not JOBS.version_of(source, path):
            raise InputError(str(path), "is empty")
        try:
            target.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(str(target), "already exists: name another file") from None
        try:
            with connect(target) as copy:
                source.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # So that it is one file.
                return int(copy.execute("SELECT count(*) FROM jobs").fetchone()[0])
        except BaseException as error:
            target.unlink()
            if isinstance(error, sqlite3.Error):
                raise ServiceError(f"cannot copy {path} to {target}: {error}") from None
            raise


def check_exists(path: Path) -> None:
    if not path.is_file():
        raise InputError(str(path), "there is no such file")
