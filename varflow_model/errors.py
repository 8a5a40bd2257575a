"""Errors in users' input, each with its place and its cause."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Bools

# Enough to show a pattern, and few enough to read and to fit in gRPC's trailers.
MAX_FAULTS = 8
APPROXIMATED = "approximated: "
"""Begins each warning about something that could change a verdict."""
DISAGREES = "cross-check: "
"""Begins the warning that another tool gives another solution."""


class VarflowError(Exception):
    """The base of every error that varflow raises on purpose."""


class Fault(NamedTuple):
    """One thing wrong with the input: where it is, and what is wrong there."""

    field: str
    problem: str

    def __str__(self) -> str:
        return f"{self.field}: {self.problem}" if self.field else self.problem


class InputError(VarflowError, ValueError):
    """A file, study or argument is wrong. `faults` holds each place and its cause."""

    def __init__(self, field: str, problem: str, *others: Fault) -> None:
        super().__init__(field, problem, *others)
        self.faults = (Fault(field, problem), *others)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))

    def renamed(self, rename: Callable[[str], str]) -> "InputError":
        """The same error, with its places named as the caller's user knows them."""
        first, *others = (Fault(rename(field), problem) for field, problem in self.faults)
        return InputError(*first, *others)

    def within(self, parent: str) -> "InputError":
        """The same error, with its field paths starting from `parent`."""
        return self.renamed(lambda field: f"{parent}.{field}" if field else parent)


@contextmanager
def within(parent: str) -> Iterator[None]:
    """Start the field paths of an `InputError` raised in the block from `parent`."""
    try:
        yield
    except InputError as error:
        raise error.within(parent) from None


class Faults:
    """Collects what is wrong, so that the user hears of it all at once."""

    def __init__(self) -> None:
        self._found: list[Fault] = []
        self.count = 0

    def add(self, field: str, problem: str) -> None:
        self.count += 1
        if len(self._found) < MAX_FAULTS:
            self._found.append(Fault(field, problem))

    def add_rows(self, bad: Bools, field: str, problem: Callable[[int], str]) -> None:
        """Add a fault for each row marked `bad`. The `{}` in `field` takes the row."""
        rows = np.flatnonzero(bad)
        for row in rows[:MAX_FAULTS].tolist():
            self.add(field.format(row), problem(row))
        self.count += len(rows[MAX_FAULTS:])

    def raise_any(self) -> None:
        if self._found:
            first, *others = self._found
            if unlisted := self.count - len(self._found):
                others.append(Fault("", f"and {unlisted} more"))
            raise InputError(*first, *others)


def some(items: Iterable[object]) -> str:
    """A list short enough for a message."""
    texts = [str(item) for item in items]
    unlisted = len(texts) - MAX_FAULTS
    return ", ".join(texts[:MAX_FAULTS]) + (f" and {unlisted} more" if unlisted > 0 else "")


def block_key(key: str, index: int, count: int) -> str:
    """The name of one of several `[[key]]` blocks, counted from 1."""
    return f"{key}[{index + 1}]" if count > 1 else key
