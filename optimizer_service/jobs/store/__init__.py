"""The job store: one table of jobs, in SQLite or PostgreSQL, and the queue of those not ended."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from optimizer_service.jobs.demand import Demand, estimate
from optimizer_service.jobs.states import summary
from optimizer_service.jobs.store.database import Database, Queue
from optimizer_service.jobs.store.local_queue import LocalQueue
from optimizer_service.jobs.store.sqlite import JOBS, JobFile
from varflow_api.v1.optimizer_pb2 import JOB_STATE_QUEUED, JOB_STATE_RUNNING, Job, SubmitJobRequest
from varflow_model.errors import InputError, VarflowError

_OPEN = "job_id = ? AND end_time_s IS NULL"
_COLUMNS = (
    "job_id, request_id, request_sha256, state, end_time_s, starts, cancelled, summary, request,"
    " ended"
)


class OpenJob(NamedTuple):
    job: Job
    request: bytes
    starts: int
    cancelled: bool


class JobStore:
    """`place` is a SQLite file, a PostgreSQL URL, or None for memory.

    Only the first end of a job is stored, so one that two optimizers ran has one result.
    `on_availability` is told when a database server is lost, and when it is back.
    """

    def __init__(
        self, place: Path | str | None, on_availability: Callable[[bool], None] = lambda _: None
    ) -> None:
        self.shared = isinstance(place, str)
        """Other optimizers may use it too."""
        self._database: Database
        self.queue: Queue
        if isinstance(place, str):
            self._database, self.queue = _open_postgres(place, on_availability)
        else:
            self._database, self.queue = JobFile(place, JOBS), LocalQueue()
        self._rows, self._change = self._database.rows, self._database.change
        self.used_bytes, self.close = self._database.used_bytes, self._database.close

    def recover(self) -> list[str]:
        """Queue the jobs that an earlier process left open. A shared queue has kept them."""
        recovered = [] if self.shared else self.open_ids()
        for job_id in recovered:
            self._mark_queued(job_id)
            self._enqueue(job_id)
        return recovered

    def add(self, job: Job, request_id: str, request: bytes, digest: bytes, demand: Demand) -> bool:
        """False if another job has that request id."""
        row = job.job_id, request_id or None, digest, job.state, None, 0, 0

        def add() -> bool:
            if added := self._insert(*row, job.SerializeToString(), request, None):
                self.queue.put(job.job_id, demand)
            return added

        return self._database.atomically(add) or self.get(job.job_id) is not None

    def add_all(self, source: "JobStore") -> int:
        """Copy the jobs that this store lacks, all or none. Returns their number."""

        def copy() -> int:
            added = 0
            for row in source._every_row():
                if self._insert(*row):
                    self._mark_queued(row[0])
                    self._enqueue(row[0])
                    added += 1
                elif not self._rows("SELECT 1 FROM jobs WHERE job_id = ?", row[0]):
                    raise InputError(f"job {row[0]}", "another job there has its request id")
            return added

        return self._database.with_time_for(
            source.used_bytes(), lambda: self._database.atomically(copy)
        )

    def begin(self, job_id: str) -> bool:
        """Count a start. False if the job has ended or been cancelled meanwhile."""
        update = f"UPDATE jobs SET state = ?, starts = starts + 1 WHERE {_OPEN} AND cancelled = 0"
        return self._change(update, JOB_STATE_RUNNING, job_id) > 0

    def release(self, job_id: str, orderly: bool = False) -> None:
        """Queue a job again. A run that was stopped in good order does not count as a start."""

        def release() -> None:
            if self.queue.give_back(job_id):
                self._mark_queued(job_id, orderly)

        self._database.atomically(release)

    def reclaim(self) -> list[str]:
        """Queue the jobs of dead optimizers again."""

        def reclaim() -> list[str]:
            for job_id in (stalled := self.queue.reclaim()):
                self._mark_queued(job_id)
            return stalled

        return self._database.atomically(reclaim)

    def note_progress(self, job: Job) -> None:
        update = f"UPDATE jobs SET summary = ? WHERE {_OPEN}"
        self._change(update, job.SerializeToString(), job.job_id)

    def mark_cancelled(self, job_id: str) -> None:
        self._change(f"UPDATE jobs SET cancelled = 1 WHERE {_OPEN}", job_id)

    def end(self, job: Job) -> bool:
        """False if it had ended already."""
        return (
            self._change(
                "UPDATE jobs SET state = ?, end_time_s = ?, summary = ?, ended = ?, request = NULL"
                f" WHERE {_OPEN}",
                *(job.state, job.end_time.ToMicroseconds() / 1e6, summary(job).SerializeToString()),
                *(job.SerializeToString(), job.job_id),
            )
            > 0
        )

    def delete(self, job_id: str) -> None:
        self._delete("job_id = ?", job_id)

    def expire(self, ended_before_s: float, max_bytes: int, spare_since_s: float) -> None:
        """Delete old jobs, then those that ended first until the rest fit, sparing the latest."""
        self._delete("end_time_s < ?", ended_before_s)
        while self.used_bytes() > max_bytes and self._delete(
            "number IN (SELECT number FROM jobs WHERE end_time_s < ? ORDER BY end_time_s LIMIT 8)",
            spare_since_s,
        ):
            pass

    def get(self, job_id: str) -> Job | None:
        rows = self._read("coalesce(ended, summary), state", "job_id = ?", job_id)
        return next((_job(*row) for row in rows), None)

    def get_open(self, job_id: str) -> OpenJob | None:
        rows = self._read("summary, state, request, starts, cancelled", _OPEN, job_id)
        for job, state, request, starts, cancelled in rows:
            return OpenJob(_job(job, state), request, starts, bool(cancelled))
        return None

    def made_by(self, request_id: str) -> tuple[str, bytes] | None:
        """The id of the job that a request made, and the hash of that request."""
        query = "SELECT job_id, request_sha256 FROM jobs WHERE request_id = ?"
        return next(iter(self._rows(query, request_id)), None)

    def open_ids(self) -> list[str]:
        query = "SELECT job_id FROM jobs WHERE end_time_s IS NULL ORDER BY number"
        return [job_id for (job_id,) in self._rows(query)]

    def cancelled(self) -> list[Job]:
        """The open jobs that have been asked to stop."""
        query = "SELECT summary, state FROM jobs WHERE end_time_s IS NULL AND cancelled = 1"
        return [_job(*row) for row in self._rows(query)]

    def page(self, at_most_number: int, size: int) -> list[tuple[int, Job]]:
        """Numbers and summaries, newest first."""
        query = "SELECT number, summary, state FROM jobs WHERE number <= ? ORDER BY 1 DESC LIMIT ?"
        return [(n, summary(_job(*row))) for n, *row in self._rows(query, at_most_number, size)]

    def count(self, state: int) -> int:
        return int(self._rows("SELECT count(*) FROM jobs WHERE state = ?", state)[0][0])

    def _insert(self, *row: object) -> bool:
        marks = ", ".join("?" * len(row))
        insert = f"INSERT INTO jobs ({_COLUMNS}) VALUES ({marks}) ON CONFLICT DO NOTHING"
        return self._change(insert, *row) > 0

    def _read(self, columns: str, condition: str, value: object) -> list[Any]:
        """For columns that hold a request or a result, which can be hundreds of megabytes."""
        read = partial(self._rows, f"SELECT {columns} FROM jobs WHERE {condition}", value)
        return self._database.with_time_for(self._size(condition, value), read)

    def _delete(self, condition: str, value: object) -> int:
        delete = partial(self._change, f"DELETE FROM jobs WHERE {condition}", value)
        return self._database.with_time_for(self._size(condition, value), delete)

    def _size(self, condition: str, value: object) -> int:
        """Both databases know a blob's length without reading the blob."""
        total = "coalesce(sum(coalesce(length(ended), length(request))), 0)"
        return int(self._rows(f"SELECT {total} FROM jobs WHERE {condition}", value)[0][0])

    def _every_row(self) -> Iterator[Any]:
        for (number,) in self._rows("SELECT number FROM jobs ORDER BY number"):
            yield from self._read(_COLUMNS, "number = ?", number)

    def _mark_queued(self, job_id: str, uncounted: bool = False) -> None:
        update = f"UPDATE jobs SET state = ?, starts = starts - ? WHERE {_OPEN} AND state = ?"
        self._change(update, JOB_STATE_QUEUED, int(uncounted), job_id, JOB_STATE_RUNNING)

    def _enqueue(self, job_id: str) -> None:
        if found := self.get_open(job_id):
            request = SubmitJobRequest.FromString(found.request)
            self.queue.put(job_id, estimate(request, found.job.options))


def _job(content: bytes, state: Any) -> Job:
    job = Job.FromString(content)
    job.state = state
    return job


def _open_postgres(url: str, on_availability: Callable[[bool], None]) -> tuple[Database, Queue]:
    try:
        from optimizer_service.jobs.store.postgres import Postgres
        from optimizer_service.jobs.store.postgres_queue import SharedQueue
    except ImportError as error:
        raise VarflowError(
            f"PostgreSQL needs {error.name or 'psycopg'}: pip install 'varflow[postgres]'"
        ) from None
    database = Postgres(url, on_availability)
    return database, SharedQueue(database)
