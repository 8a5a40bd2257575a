"""Jobs in SQLite. Later releases must open this format: change it only by adding to `_STEPS`."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from optimizer_service.jobs.store.database import T, check_version, failure
from varflow_api.errors import ServiceError
from varflow_model.errors import InputError

_APPLICATION_ID = int.from_bytes(b"varf")
# Step n takes the schema from version n to version n + 1. Blobs are messages of the contract.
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


class Sqlite:
    """Without a path, the database is in memory."""

    def __init__(self, path: Path | None) -> None:
        self._lock = threading.RLock()
        with _opening(path), ExitStack() as stack:
            self._connection = stack.enter_context(_connect(path))
            version = _version(self._connection, path)
            if path:  # A second optimizer would run the same jobs. A backup may still read them.
                lock = stack.enter_context(_connect(Path(f"{path.resolve()}-lock")))
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
            self._connection.executescript(
                f"""
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = FULL;
                BEGIN EXCLUSIVE;
                {"".join(_STEPS[version:])}
                PRAGMA application_id = {_APPLICATION_ID};
                PRAGMA user_version = {len(_STEPS)};
                COMMIT;
                """
            )
            self._open = stack.pop_all()

    def rows(self, statement: str, *values: object) -> list[Any]:
        with self._using():
            return self._connection.execute(statement, values).fetchall()

    def change(self, statement: str, *values: object) -> int:
        with self._using():
            return self._connection.execute(statement, values).rowcount

    def atomically(self, work: Callable[[], T]) -> T:
        with self._using(), self._connection:
            self._connection.execute("BEGIN")
            return work()

    def used_bytes(self) -> int:
        query = (
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        return int(self.rows(query)[0][0])

    def close(self) -> None:
        with self._lock:
            self._open.close()

    @contextmanager
    def _using(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            except sqlite3.Error as error:
                raise failure(error) from None


def back_up(path: Path, target: Path) -> int:
    """Copy a database as it is at one moment, even if it is in use. Returns its number of jobs."""
    check_exists(path)
    with _opening(path), _connect(path) as source:
        if not _version(source, path):
            raise InputError(str(path), "is empty")
        try:
            target.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(str(target), "already exists: name another file") from None
        try:
            with _connect(target) as copy:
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


def _connect(path: Path | None) -> closing[sqlite3.Connection]:
    name = path.absolute() if path else ":memory:"
    return closing(sqlite3.connect(name, timeout=1, isolation_level=None, check_same_thread=False))


@contextmanager
def _opening(path: Path | None) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if error.sqlite_errorname == "SQLITE_BUSY":
            raise ServiceError(f"another process is using the database {path}") from None
        raise InputError(str(path), f"cannot be opened as a job database: {error}") from None


def _version(connection: sqlite3.Connection, path: Path | None) -> int:
    owner, version, tables = connection.execute(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if owner != _APPLICATION_ID and (owner or version or tables):
        raise InputError(str(path), "is another program's database")
    check_version(str(path), version, len(_STEPS))
    return int(version)
