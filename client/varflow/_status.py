"""Exit statuses."""

from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    ERROR = 1
    BAD_INPUT = 2
    UNSOLVED = 3
    """Done, but unsolved or outside limits."""
    INTERRUPTED = 130
