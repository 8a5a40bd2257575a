"""The connection to PostgreSQL: it never waits for ever, and it is made again if it is lost."""

import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict

from optimizer_service.jobs.store.database import T, failure
from varflow_api.errors import ServiceError
from varflow_model.errors import InputError

_PATIENCE_S = 10.0
"""How long a call waits for a server that is silent or away, so that a restart fails no call."""
_CANCEL_LEAD_S = 1.0
"""The server cancels a statement this long before the client would drop the connection."""
_IDLE_S = 5.0
"""How long a transaction may lie idle, so that a frozen optimizer does not keep its locks."""
_PAUSE_S = 0.1
# An acknowledged job must be on disk.
_SESSION = """
    SET search_path = varflow;
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off';
"""
_DEFAULTS: dict[str, Any] = {
    "application_name": "varflow",
    "client_encoding": "utf8",
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "target_session_attrs": "read-write",
    "tcp_user_timeout": 15_000,
}


class _Connection(psycopg.Connection[Any]):
    """A frozen server enforces no timeout, and its kernel still answers TCP keepalives."""

    _extra_s = 0

    @contextmanager
    def allowing(self, extra_s: int) -> Iterator[None]:
        """Give the statements inside `extra_s` more, unless an outer block gives as much."""
        if extra_s <= (usual_s := self._extra_s):
            yield
            return
        self.set_deadlines(extra_s)
        try:
            yield
        finally:
            with suppress(psycopg.Error):  # A failed transaction undoes the settings itself.
                self.set_deadlines(usual_s)

    def set_deadlines(self, extra_s: int = 0) -> None:
        """Set the server's timeouts, and the longest silence that this client accepts."""
        self._extra_s = extra_s
        self.execute(
            f"SET statement_timeout = '{_PATIENCE_S - _CANCEL_LEAD_S + extra_s}s';"
            f"SET idle_in_transaction_session_timeout = '{_IDLE_S + extra_s}s'"
        )

    def wait(self, gen: Generator[Any, Any, T], *arguments: Any, **options: Any) -> T:
        return super().wait(self._until_silent(gen), *arguments, **options)

    def _until_silent(self, exchange: Generator[Any, Any, T]) -> Generator[Any, Any, T]:
        """psycopg sends the socket's readiness into an exchange, several times a second."""
        heard, ready = time.monotonic(), None
        while True:
            try:
                wanted = exchange.send(ready)
            except StopIteration as done:
                result: T = done.value
                return result
            if ready := (yield wanted):
                heard = time.monotonic()
            elif time.monotonic() > heard + (patience_s := _PATIENCE_S + self._extra_s):
                self.pgconn.finish()
                raise psycopg.OperationalError(f"it has not answered for {patience_s:.0f} s")


class Link:
    """One connection, which threads use in turn. No message holds the URL or its password."""

    def __init__(self, url: str, on_availability: Callable[[bool], None]) -> None:
        self._parameters, self._on_availability = _DEFAULTS | _parse(url), on_availability
        self._turn, self._in_call = threading.RLock(), False
        self._connected, self._closed = threading.Event(), threading.Event()
        self._failing_since: float | None = None
        self._cause = ""
        try:
            self._refuse_transaction_pooler()
            self.connection = self._connect()
        except psycopg.Error as error:
            raise ServiceError(f"cannot connect to the job database: {_cause(error)}") from None
        self._connected.set()

    def retrying(self, work: Callable[[], T]) -> T:
        """Call `work`, which uses `connection` and must be safe to repeat."""
        with self._turn:
            if self._in_call:
                return work()
            while True:
                started, self._in_call = time.monotonic(), True
                try:
                    if self._connected.wait(self._patience_left_s()):
                        result, self._failing_since = work(), None
                        return result
                except psycopg.Error as error:
                    self._recover(error, started)
                finally:
                    self._in_call = False
                if not self._patience_left_s():
                    raise failure(self._cause)

    def close(self) -> None:
        self._closed.set()
        with self._turn:
            self.connection.close()

    def _patience_left_s(self) -> float:
        if self._failing_since is None or self._closed.is_set():
            return 0.0
        return max(0.0, self._failing_since + _PATIENCE_S - time.monotonic())

    def _recover(self, error: psycopg.Error, started: float) -> None:
        """Begin to reconnect, or else raise the error, if another connection would not mend it."""
        demoted = isinstance(error, psycopg.errors.ReadOnlySqlTransaction)
        if self._closed.is_set() or not (self.connection.closed or demoted):
            raise failure(_cause(error)) from None
        self.connection.close()
        self._failing_since, self._cause = self._failing_since or started, _cause(error)
        self._connected.clear()
        self._on_availability(False)
        # In a thread of its own, so that no call waits for an attempt that hangs.
        threading.Thread(target=self._reconnect, name="reconnect", daemon=True).start()

    def _reconnect(self) -> None:
        while not self._closed.wait(_PAUSE_S):
            try:
                self.connection = self._connect()
            except psycopg.Error as error:
                self._cause = _cause(error)
            else:
                self._on_availability(True)
                self._connected.set()
                return

    def _open(self) -> _Connection:
        # A prepared statement would not survive a restore, which makes the tables anew.
        return _Connection.connect(autocommit=True, prepare_threshold=None, **self._parameters)

    def _connect(self) -> _Connection:
        connection = self._open()
        connection.set_deadlines()
        connection.execute(_SESSION)
        return connection

    def _refuse_transaction_pooler(self) -> None:
        """Such a pooler lends an idle client's backend to the next, with its session's settings."""
        with self._open() as first:
            if (backend := _backend(first)) == first.info.backend_pid:
                return  # A pooler announces a process id of its own making.
            shared = False
            with suppress(psycopg.Error), self._open() as second:
                shared = _backend(second) == backend
            if shared or _backend(first) != backend:
                raise InputError(
                    "the job database",
                    "is behind a connection pooler in transaction or statement mode. Connect to "
                    "PostgreSQL itself, or use session mode (pool_mode = session in PgBouncer)",
                )


def _backend(connection: _Connection) -> int:
    return int(connection.execute("SELECT pg_backend_pid()").fetchall()[0][0])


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
