"""Jobs in PostgreSQL, in the schema `varflow`. Change that format only by adding to `_STEPS`."""

import threading
import time
from collections.abc import Callable
from typing import Any

import psycopg
from procrastinate.schema import SchemaManager
from psycopg.conninfo import conninfo_to_dict

from optimizer_service.jobs.store.database import T, failure
from varflow_api.errors import ServiceError
from varflow_model.errors import InputError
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
# A frozen optimizer must not keep its locks, and an acknowledged job must be on disk.
_SESSION = """
    SET search_path = varflow;
    SET idle_in_transaction_session_timeout = '5s';
    SET statement_timeout = '60s';
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off';
"""
_DEFAULTS: dict[str, Any] = {
    "application_name": "varflow",
    "client_encoding": "utf8",
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "tcp_user_timeout": 15_000,
}
_SCHEMA_LOCK = int.from_bytes(b"varflow")
_RESTART_S = 10.0
"""Calls wait this long from the loss of the server, so that its restart does not fail them."""
_PAUSE_S = 0.1


class Postgres:
    """One connection, made again if it breaks. No message holds the URL or its password."""

    def __init__(self, url: str) -> None:
        self._parameters = _DEFAULTS | _parse(url)
        self._lock, self._depth = threading.RLock(), 0
        self._lost: float | None = None
        self._closed = False
        try:
            self.connection = self._connect()
        except psycopg.Error as error:
            raise ServiceError(f"cannot connect to the job database: {_cause(error)}") from None
        try:
            self.atomically(self._upgrade)
        except BaseException:
            self.close()
            raise

    def rows(self, statement: str, *values: object) -> list[Any]:
        return self.retrying(lambda: self._execute(statement, values).fetchall())

    def change(self, statement: str, *values: object) -> int:
        return self.retrying(lambda: self._execute(statement, values).rowcount)

    def atomically(self, work: Callable[[], T]) -> T:
        def attempt() -> T:
            with self.connection.transaction():
                return work()

        return self.retrying(attempt)

    def used_bytes(self) -> int:
        """Of the rows, since a table does not shrink when they are deleted."""
        size = "pg_column_size(summary) + coalesce(pg_column_size(coalesce(ended, request)), 0)"
        return int(self.rows(f"SELECT coalesce(sum({size}), 0) FROM jobs")[0][0])

    def close(self) -> None:
        self._closed = True
        with self._lock:
            self.connection.close()

    def retrying(self, work: Callable[[], T]) -> T:
        """Call `work`, which uses `connection` and must be safe to repeat."""
        with self._lock:
            if self._depth:
                return work()
            while True:
                self._depth += 1
                try:
                    if self.connection.closed and not self._closed:
                        self.connection = self._connect()
                    result, self._lost = work(), None
                    return result
                except psycopg.Error as error:
                    if self.connection.closed:
                        self._lost = self._lost or time.monotonic()
                    waiting = self._lost and time.monotonic() < self._lost + _RESTART_S
                    if self._closed or not (self.connection.closed and waiting):
                        raise failure(_cause(error)) from None
                finally:
                    self._depth -= 1
                time.sleep(_PAUSE_S)

    def _connect(self) -> psycopg.Connection[Any]:
        connection = psycopg.connect(autocommit=True, **self._parameters)
        connection.execute(_SESSION)
        return connection

    def _execute(self, statement: str, values: tuple[object, ...]) -> psycopg.Cursor[Any]:
        # PostgreSQL's text cannot hold NUL, which a caller's id may.
        escaped = [
            value.replace("\\", "\\\\").replace("\0", "\\0") if isinstance(value, str) else value
            for value in values
        ]
        return self.connection.execute(statement.replace("?", "%s"), escaped, binary=True)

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
            self.connection.execute(step)
            self.change("UPDATE format SET version = version + 1")


def _parse(url: str) -> dict[str, Any]:
    """A password with a bare @ or / would end up in another part, and so in error messages."""
    try:
        parts = conninfo_to_dict(url)
        if not any("@" in str(parts.get(key, "")) for key in ("host", "port", "dbname")):
            return parts
    except (psycopg.Error, UnicodeError):
        pass
    raise InputError(
        "the job database",
        "is not a URL such as postgresql://USER@HOST:5432/NAME. Percent-encode any password in "
        "it, or give that in PGPASSWORD",
    )


def _cause(error: psycopg.Error) -> str:
    """The first line, since later ones can quote a row."""
    return str(error).strip().partition("\n")[0]
