"""Reusing what the last few studies worked out, where a new study has not changed its inputs."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Recent(Generic[T]):
    """The last results of a pure function. Callers share them, so they must not be changed.

    A key holds everything that the function reads, so a result never depends on what was kept.
    """

    def __init__(self, kept: int = 2) -> None:
        """Two serve a stream of snapshots beside one other study."""
        self._kept = kept
        self._entries: tuple[tuple[list[Any], T], ...] = ()

    def get(self, key: tuple[Any, ...], make: Callable[[], T]) -> T:
        """`key` may hold arrays, which are copied."""
        frozen, entries = list(map(_frozen, key)), self._entries
        found = next((entry for entry in entries if entry[0] == frozen), None) or (frozen, make())
        self._entries = (found, *(entry for entry in entries if entry is not found))[: self._kept]
        return found[1]


def _frozen(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return value.tolist() if value.dtype.hasobject else (value.shape, value.tobytes())
