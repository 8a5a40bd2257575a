"""Watching a folder for grid files that are new and whole."""

import re
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from varflow._files.snapshots import grid_files, time_in_name

_SETTLE_S = 0.5
"""A file that has not changed for this long is taken to be whole."""


class Arrival(NamedTuple):
    """One version of a file. Writing it again gives another."""

    path: Path
    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: Path) -> "Arrival | None":
        """None if it has gone. A folder of CGMES profiles changes with any of them."""
        with suppress(OSError):
            parts = [each.stat() for each in (path, *(path.iterdir() if path.is_dir() else ()))]
            return cls(path, sum(p.st_size for p in parts), max(p.st_mtime_ns for p in parts))
        return None

    @property
    def identity(self) -> str:
        return f"{self.size} {self.modified_ns} {self.path.name!a}"


class WatchedFolder:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._first_seen: dict[Arrival, float] = {}
        self._taken: set[Arrival] = set()
        self._latest_name = ""

    def in_order(self) -> list[Arrival]:
        """Every file, by the time in its name, and then by name with numbers in their order."""

        def order(path: Path) -> tuple[str, list[str]]:
            parts = re.split("([0-9]+)", path.name)
            return time_in_name(path), [p.zfill(30) if p.isdecimal() else p for p in parts]

        return list(filter(None, map(Arrival.of, sorted(grid_files(self._folder), key=order))))

    def waiting(self) -> list[Arrival]:
        """The whole files that have not been taken, from the newest."""
        now, present = (
            time.monotonic(),
            list(filter(None, map(Arrival.of, grid_files(self._folder)))),
        )
        self._first_seen = {each: self._first_seen.get(each, now) for each in present}
        self._taken &= self._first_seen.keys()
        whole = [
            each
            for each, seen in self._first_seen.items()
            if now - seen >= _SETTLE_S and each.size and each not in self._taken
        ]
        named = {each: time_in_name(each.path) for each in whole}
        newer = (each for each in whole if not named[each] or named[each] >= self._latest_name)
        by_name = all(named.values())
        return sorted(
            newer, key=lambda e: (named[e] * by_name, e.modified_ns, e.path), reverse=True
        )

    def take(self, arrival: Arrival) -> None:
        self._taken.add(arrival)

    def pass_over(self, older: list[Arrival], newest: Arrival) -> None:
        """A good file makes those before it useless, as well as any that come late."""
        self._taken.update(older)
        self._latest_name = time_in_name(newest.path)
