"""The adviser's history. Later releases must open it: change it only by adding to `_STEPS`."""

import time
from pathlib import Path
from typing import NamedTuple

from varflow._advisor.memory import AdviserMemory
from varflow_runtime.sqlite import Sqlite, SqliteFormat

_STEPS = (
    """
    CREATE TABLE cycles (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        time_s REAL NOT NULL,        -- The snapshot's, since 1970.
        snapshot TEXT NOT NULL,
        file TEXT NOT NULL,          -- Its size, time of writing and name.
        error TEXT NOT NULL,         -- If it is not empty, the figures are NULL.
        loss_mw REAL,
        saving_mw REAL,              -- On offer.
        saved_mwh REAL               -- Since the cycle before, by accepted moves that were made.
    );
    CREATE INDEX cycles_by_time ON cycles (time_s);
    CREATE INDEX cycles_by_file ON cycles (file);
    CREATE TABLE decisions (
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        time_s REAL NOT NULL,
        person TEXT NOT NULL,
        action TEXT NOT NULL,        -- accepted, rejected, locked, unlocked or undelivered.
        advice INTEGER UNIQUE,       -- NULL for a lock.
        details TEXT NOT NULL,
        reason TEXT NOT NULL
    );
    CREATE TABLE memory (one INTEGER PRIMARY KEY CHECK (one = 1), json TEXT NOT NULL);
    """,
)
_FORMAT = SqliteFormat("history of advice", b"vfad", _STEPS)
_DELETED_AT_ONCE, _MOST_LISTED = 64, 500


class PastCycle(NamedTuple):
    time_s: float
    snapshot: str
    file: str
    error: str = ""
    loss_mw: float | None = None
    saving_mw: float | None = None
    saved_mwh: float | None = None


class Decision(NamedTuple):
    time_s: float
    person: str
    action: str
    advice: int | None
    details: str
    reason: str


class History:
    """Each record is on disk, together with the memory that goes with it, when a call returns."""

    def __init__(self, path: Path | None, max_bytes: float) -> None:
        self._database, self._max_bytes = Sqlite(path, _FORMAT), max_bytes
        self._rows, self.close = self._database.rows, self._database.close

    def memory(self) -> AdviserMemory:
        return next(
            (AdviserMemory.restored(text) for (text,) in self._rows("SELECT json FROM memory")),
            AdviserMemory(),
        )

    def add(self, record: PastCycle | Decision | None, memory: AdviserMemory) -> None:
        def add() -> None:
            if record:
                table = "cycles" if isinstance(record, PastCycle) else "decisions"
                columns, marks = ", ".join(record._fields), ", ".join("?" * len(record))
                self._rows(f"INSERT INTO {table} ({columns}) VALUES ({marks})", *record)
            self._rows("REPLACE INTO memory VALUES (1, ?)", memory.stored())
            self._keep_size()

        self._database.atomically(add)

    def has_seen(self, file: str) -> bool:
        return bool(self._rows("SELECT 1 FROM cycles WHERE file = ? AND error = ''", file))

    def cycles(self, since_s: float) -> list[PastCycle]:
        query = (
            f"SELECT {', '.join(PastCycle._fields)} FROM cycles WHERE time_s >= ? ORDER BY time_s"
        )
        return list(map(PastCycle._make, self._rows(query, since_s)))

    def saved_mwh(self, since_s: float) -> float:
        return float(
            self._rows("SELECT total(saved_mwh) FROM cycles WHERE time_s >= ?", since_s)[0][0]
        )

    def decisions(self, advice: int | None = None) -> list[Decision]:
        """The latest first, of all or of one advice."""
        query = (
            f"SELECT {', '.join(Decision._fields)} FROM decisions WHERE ?1 IS NULL OR advice = ?1"
        )
        rows = self._rows(f"{query} ORDER BY number DESC LIMIT {_MOST_LISTED}", advice)
        return list(map(Decision._make, rows))

    def mark_undelivered(self, advice: int) -> None:
        self._rows("UPDATE decisions SET action = 'undelivered' WHERE advice = ?", advice)

    def _keep_size(self) -> None:
        """The oldest cycles go first. A decision goes only once there are none, and it is old."""
        month_ago_s = time.time() - 31 * 86400
        for table, before_s in ("cycles", float("inf")), ("decisions", month_ago_s):
            oldest = f"SELECT number FROM {table} WHERE time_s < ? ORDER BY number LIMIT ?"
            delete = f"DELETE FROM {table} WHERE number IN ({oldest})"
            while self._database.used_bytes() > self._max_bytes:
                if not self._database.change(delete, before_s, _DELETED_AT_ONCE):
                    break
