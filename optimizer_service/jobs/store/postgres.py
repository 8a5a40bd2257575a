"""Jobs in PostgreSQL, in the schema `varflow`. Change that format only by adding to `_STEPS`."""

from collections.abc import Callable
from typing import Any

import psycopg
from procrastinate.schema import SchemaManager

from optimizer_service.jobs.store.database import T
from optimizer_service.jobs.store.postgres_link import Link
from varflow_runtime.sqlite import check_version

# Step n takes the schema from version n to version n + 1. `sqlite.py` explains the columns.
# The first makes Procrastinate's tables too, so a later Procrastinate may need a step.
_STEPS = (
    SchemaManager.get_schema()
    + """
    CREATE TABLE jobs (
        number bigint PRIMARY KEY GENERATED ALWAYS AS IDENTITY,
        job_id text NOT NULL UNIQUE,
        request_id text UNIQUE,
        request_sha256 bytea NOT NULL,
        state integer NOT NULL,
        end_time_s double precision,
        starts integer NOT NULL DEFAULT 0,
        cancelled integer NOT NULL DEFAULT 0,
        summary bytea NOT NULL,
        request bytea,
        ended bytea
    );
    CREATE INDEX jobs_by_end_time ON jobs (end_time_s);
    CREATE INDEX jobs_by_state ON jobs (state);
    CREATE TABLE format (version integer NOT NULL);
    INSERT INTO format VALUES (0);
    """,
)
_SCHEMA_LOCK = int.from_bytes(b"varflow")
_SLOWEST_BYTES_PER_S = 5_000_000
"""The lowest rate at which a working server is assumed to write, read or delete data."""


class Postgres:
    def __init__(self, url: str, on_availability: Callable[[bool], None]) -> None:
        self.link = Link(url, on_availability)
        try:
            self.atomically(self._upgrade)
        except BaseException:
            self.close()
            raise

    def rows(self, statement: str, *values: object) -> list[Any]:
        return self.link.retrying(lambda: self._execute(statement, values).fetchall())

    def change(self, statement: str, *values: object) -> int:
        size = sum(len(value) for value in values if isinstance(value, bytes))
        return self.with_time_for(size, lambda: self._execute(statement, values).rowcount)

    def with_time_for(self, size: int, work: Callable[[], T]) -> T:
        def attempt() -> T:
            with self.link.connection.allowing(size // _SLOWEST_BYTES_PER_S):
                return work()

        return self.link.retrying(attempt)

    def atomically(self, work: Callable[[], T]) -> T:
        def attempt() -> T:
            with self.link.connection.transaction():
                return work()

        return self.link.retrying(attempt)

    def used_bytes(self) -> int:
        """Of the rows, since a table does not shrink when they are deleted."""
        size = "pg_column_size(summary) + coalesce(pg_column_size(coalesce(ended, request)), 0)"
        return int(self.rows(f"SELECT coalesce(sum({size}), 0) FROM jobs")[0][0])

    def close(self) -> None:
        self.link.close()

    def _execute(self, statement: str, values: tuple[object, ...]) -> psycopg.Cursor[Any]:
        # PostgreSQL's text cannot hold NUL, which a caller's id may.
        escaped = [
            value.replace("\\", "\\\\").replace("\0", "\\0") if isinstance(value, str) else value
            for value in values
        ]
        return self.link.connection.execute(statement.replace("?", "%s"), escaped, binary=True)

    def _upgrade(self) -> None:
        self.rows("SELECT pg_advisory_xact_lock(?)", _SCHEMA_LOCK)
        ((schema, made),) = self.rows(
            "SELECT to_regnamespace('varflow') IS NOT NULL, to_regclass('format') IS NOT NULL"
        )
        version = self.rows("SELECT version FROM format")[0][0] if made else 0
        check_version("the job database", version, len(_STEPS))
        if not schema:  # Someone else may have made it, for a user who could not.
            self.change("CREATE SCHEMA varflow")
        for step in _STEPS[version:]:
            self.link.connection.execute(step)
            self.change("UPDATE format SET version = version + 1")
