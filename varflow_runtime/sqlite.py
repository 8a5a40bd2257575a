"""A SQLite file with a format version, which one process at a time may write."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from varflow_api.errors import ServiceError
from varflow_api.status import STORE_FAILED
from varflow_model.errors import InputError

T = TypeVar("T")


class SqliteFormat(NamedTuple):
    name: str
    """What messages call such a file."""
    application_id: bytes
    steps: tuple[str, ...]
    """Step n takes the schema from version n to version n + 1."""

    @contextmanager
    def opening(self, path: Path | None) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if error.sqlite_errorname == "SQLITE_BUSY":
                raise ServiceError(f"another process is using the database {path}") from None
            raise InputError(str(path), f"cannot be opened as a {self.name}: {error}") from None

    def version_of(self, connection: sqlite3.Connection, path: Path | None) -> int:
        owner, version, tables = connection.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)"
            " FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if owner != int.from_bytes(self.application_id) and (owner or version or tables):
            raise InputError(str(path), "is another program's database")
        check_version(str(path), version, len(self.steps))
        return int(version)


class Sqlite:
    """Without a path, the database is in memory."""

    def __init__(self, path: Path | None, form: SqliteFormat) -> None:
        self._name, self._lock = form.name, threading.RLock()
        with form.opening(path), ExitStack() as stack:
            self._connection = stack.enter_context(connect(path))
            version = form.version_of(self._connection, path)
            if path:  # A second process would repeat the work. A backup may still read it.
                lock = stack.enter_context(connect(Path(f"{path.resolve()}-lock")))
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
            self._connection.executescript(
                f"""
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = FULL;
                BEGIN EXCLUSIVE;
                {"".join(form.steps[version:])}
                PRAGMA application_id = {int.from_bytes(form.application_id)};
                PRAGMA user_version = {len(form.steps)};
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
                raise ServiceError(
                    f"the {self._name} failed: {error}", reason=STORE_FAILED
                ) from None


def connect(path: Path | None) -> closing[sqlite3.Connection]:
    name = path.absolute() if path else ":memory:"
    return closing(sqlite3.connect(name, timeout=1, isolation_level=None, check_same_thread=False))


def check_version(place: str, version: int, latest: int) -> None:
    if version > latest:
        raise InputError(
            place,
            f"was written by a later varflow: its format is version {version}, "
            f"and this release reads up to {latest}",
        )
