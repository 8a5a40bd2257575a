"""Corrective moves as they travel with a sweep, as `v1/sweep.proto` defines them."""

from dataclasses import dataclass, field
from enum import IntEnum


@dataclass(frozen=True)
class Card:
    """The settings that some controls take after one outage."""

    outage: int
    settings: dict[str, float] = field(hash=False)
    before: dict[str, float] = field(default_factory=dict, hash=False)
    unaided_pu: float = 0.0
    unaided_limit: int = 0
    short_term_limits: tuple[int, ...] = ()


class CardSearch(IntEnum):
    WHERE_NEEDED = 1
    AS_GIVEN = 2
    WIDEST = 3


@dataclass(frozen=True)
class CardRequest:
    given: tuple[Card, ...] = ()
    search: CardSearch = CardSearch.WHERE_NEEDED
