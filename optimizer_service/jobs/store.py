"""Jobs in SQLite. Later releases must open this format: change it only by adding to `_STEPS`."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from varflow_api.errors import ServiceError
from varflow_api.status import STORE_FAILED
from varflow_api.v1.optimizer_pb2 import Job, SubmitJobRequest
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


class Unfinished(NamedTuple):
    job: Job
    starts: int
    cancelled: bool


class JobStore:
    """Each write is on disk when it returns. Without a path, the store is in memory."""

    def __init__(self, path: Path | None) -> None:
        self._lock = threading.Lock()
        try:
            self._database = _open(path)
        except sqlite3.Error as error:
            if error.sqlite_errorname == "SQLITE_BUSY":
                raise ServiceError(f"another process is using the database {path}") from None
            raise InputError(str(path), f"cannot be opened as a job database: {error}") from None

    def add(self, job: Job, request_id: str, request: bytes, request_sha256: bytes) -> None:
        self._run(
            "INSERT INTO jobs (job_id, request_id, request_sha256, state, summary, request)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            *(job.job_id, request_id or None, request_sha256),
            *(job.state, job.SerializeToString(), request),
        )

    def count_start(self, job_id: str, change: int = 1) -> None:
        self._run("UPDATE jobs SET starts = starts + ? WHERE job_id = ?", change, job_id)

    def mark_cancelled(self, job_id: str) -> None:
        self._run("UPDATE jobs SET cancelled = 1 WHERE job_id = ?", job_id)

    def end(self, job: Job) -> None:
        self._run(
            "UPDATE jobs SET state = ?, end_time_s = ?, summary = ?, ended = ?, request = NULL"
            " WHERE job_id = ?",
            *(job.state, job.end_time.ToMicroseconds() / 1e6, summary(job).SerializeToString()),
            *(job.SerializeToString(), job.job_id),
        )

    def delete(self, job_id: str) -> None:
        self._run("DELETE FROM jobs WHERE job_id = ?", job_id)

    def expire(self, ended_before_s: float, max_bytes: int, spare_since_s: float) -> None:
        """Delete old jobs, then those that ended first until the rest fit, sparing the latest."""
        self._run("DELETE FROM jobs WHERE end_time_s < ?", ended_before_s)
        while self.used_bytes() > max_bytes and self._run(
            "DELETE FROM jobs WHERE number IN (SELECT number FROM jobs WHERE end_time_s < ?"
            " ORDER BY end_time_s LIMIT 8) RETURNING number",
            spare_since_s,
        ):
            pass

    def get(self, job_id: str) -> Job | None:
        rows = self._run("SELECT coalesce(ended, summary) FROM jobs WHERE job_id = ?", job_id)
        return Job.FromString(rows[0][0]) if rows else None

    def request(self, job_id: str) -> SubmitJobRequest:
        ((request,),) = self._run("SELECT request FROM jobs WHERE job_id = ?", job_id)
        return SubmitJobRequest.FromString(request)

    def made_by(self, request_id: str) -> tuple[str, bytes] | None:
        """The id of the job that a request made, and the hash of that request."""
        query = "SELECT job_id, request_sha256 FROM jobs WHERE request_id = ?"
        return next(iter(self._run(query, request_id)), None)

    def unfinished(self) -> list[Unfinished]:
        rows = self._run(
            "SELECT summary, starts, cancelled FROM jobs WHERE end_time_s IS NULL ORDER BY number"
        )
        return [Unfinished(Job.FromString(job), starts, bool(stop)) for job, starts, stop in rows]

    def page(self, at_most_number: int, size: int) -> list[tuple[int, Job]]:
        """Numbers and summaries, newest first."""
        query = "SELECT number, summary FROM jobs WHERE number <= ? ORDER BY number DESC LIMIT ?"
        return [(n, Job.FromString(job)) for n, job in self._run(query, at_most_number, size)]

    def count(self, state: int) -> int:
        return int(self._run("SELECT count(*) FROM jobs WHERE state = ?", state)[0][0])

    def used_bytes(self) -> int:
        query = (
            "SELECT (page_count - freelist_count) * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        )
        return int(self._run(query)[0][0])

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _run(self, statement: str, *values: object) -> list[Any]:
        with self._lock:
            try:
                return self._database.execute(statement, values).fetchall()
            except sqlite3.Error as error:
                problem = f"the job database failed: {error}"
                raise ServiceError(problem, reason=STORE_FAILED) from None


def summary(job: Job) -> Job:
    """A job without its bulky parts."""
    outcome = job.WhichOneof("outcome")
    listed = Job(
        **{field.name: value for field, value in job.ListFields() if field.name != outcome}
    )
    listed.progress.ClearField("best_vector")
    return listed


def _open(path: Path | None) -> sqlite3.Connection:
    name = path.absolute() if path else ":memory:"
    database = sqlite3.connect(name, timeout=1, isolation_level=None, check_same_thread=False)
    with _closed_on_error(database):
        # Held until the process ends: a second optimizer would run the same jobs.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        owner, version, tables = database.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if owner != _APPLICATION_ID and (owner or version or tables):
            raise InputError(str(path), "is another program's database")
        if version > len(_STEPS):
            raise InputError(
                str(path),
                f"was written by a later varflow: its format is version {version}, "
                f"and this release reads up to {len(_STEPS)}",
            )
        database.executescript(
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
    return database


@contextmanager
def _closed_on_error(database: sqlite3.Connection) -> Iterator[None]:
    try:
        yield
    except BaseException:
        database.close()
        raise
