"""Choosing buses by where they are, and the voltage limits that a study gives to such a choice."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from varflow_model.arrays import Bools, Table
from varflow_model.errors import InputError, some
from varflow_model.ranges import Range

_COLUMNS = {
    "areas": ("area", "area_name"),
    "zones": ("zone", "zone_name"),
    "countries": ("country",),
    "buses": ("number", "id"),
}
"""For each key, the columns of the bus table in which its items are looked up."""
_SAME_KV = 1e-6
"""As a share. Some files keep a nominal voltage in single precision."""


@dataclass(frozen=True)
class Selection:
    """The buses that meet every key that is given. `v1/study.proto` documents them."""

    areas: tuple[int | str, ...] | None = None
    zones: tuple[int | str, ...] | None = None
    countries: tuple[str, ...] | None = None
    kv: Range | None = None
    buses: tuple[int | str, ...] | None = None

    def __post_init__(self) -> None:
        for key in _COLUMNS:
            if (items := getattr(self, key)) is not None:
                if not len(items):
                    raise InputError(key, "is empty, so nothing would be selected")
                object.__setattr__(self, key, tuple(str(item).strip() for item in items))

    def of(self, buses: Table, field: str) -> Bools:
        """By bus. It is an error, at `field`, if an item or the whole matches nothing."""
        chosen = np.ones(len(buses), np.bool_)
        for key in _COLUMNS:
            if items := getattr(self, key):
                chosen &= _matching(buses, key, items, f"{field}.{key}")
        if self.kv:
            kv, lowest, highest = buses["base_kv"], self.kv.lower, self.kv.upper
            in_range = (kv >= lowest * (1 - _SAME_KV)) & (kv <= highest * (1 + _SAME_KV))
            if not (chosen & in_range).any() and chosen.any():
                where = "the grid has" if chosen.all() else "the other keys select"
                levels = some(voltage_levels(buses[chosen])) or "no base voltage"
                problem = f"no bus is from {lowest:g} to {highest:g} kV: {where} {levels}"
                raise InputError(f"{field}.kv", problem)
            chosen &= in_range
        if not chosen.any():
            raise InputError(field, "selects nothing: no bus meets all of its keys")
        return chosen


@dataclass(frozen=True)
class VoltageBand(Selection):
    """Limits for the buses that it selects. `v1/study.proto` documents the fields."""

    range: Range | None = None
    range_kv: Range | None = None
    emergency: Range | None = None
    emergency_kv: Range | None = None
    max_drop: float | None = None
    target: float | None = None
    target_kv: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {key for key, value in vars(self).items() if value is not None}
        if not given - {*_COLUMNS, "kv"}:
            problem = "is required, unless range_kv, an emergency band, max_drop or a target is"
            raise InputError("range", f"{problem} given")
        for key in "range", "emergency", "target":
            if {key, f"{key}_kv"} <= given:
                raise InputError(f"{key}_kv", f"cannot be given together with {key}")
        for key in given & {"target", "target_kv"}:
            if not 0 < (target := getattr(self, key)) < np.inf:
                raise InputError(key, f"must be a positive voltage, not {target}")
        check_max_drop(self.max_drop)


def check_max_drop(max_drop: float | None) -> None:
    if max_drop is not None and not 0 < max_drop < 1:
        problem = f"must be above 0 and under 1, not {max_drop:g}: it is in p.u., not percent or kV"
        raise InputError("max_drop", problem)


def listed(buses: Table, key: str) -> list[str]:
    """The areas, zones or countries that these buses have, as in "1 (North)"."""
    found = dict.fromkeys(
        sorted(set(zip(*(buses[c].tolist() for c in _COLUMNS[key]), strict=True)))
    )
    labels = ([str(part) for part in parts if part] for parts in found)
    return [f"{each[0]} ({each[1]})" if len(each) > 1 else each[0] for each in labels if each]


def voltage_levels(buses: Table) -> list[str]:
    """From the highest down."""
    return list(dict.fromkeys(f"{kv:g} kV" for kv in np.unique(buses["base_kv"])[::-1] if kv > 0))


def _matching(buses: Table, key: str, items: tuple[str, ...], field: str) -> Bools:
    """A number goes before a name that is spelled the same."""
    chosen, left = np.zeros(len(buses), np.bool_), dict.fromkeys(items)
    for column in _COLUMNS[key]:
        texts = [_as_text(value, key) for value in buses[column].tolist()]
        chosen |= [text in left for text in texts]
        known = set(texts)
        left = {item: None for item in left if item not in known}
    if left or "" in items:
        unknown = some(map(repr, left)) or "an empty name"
        has = "" if key == "buses" else f": it has {some(listed(buses, key)) or f'no {key}'}"
        raise InputError(field, f"{unknown} is not among the grid's {key}{has}")
    return chosen


def _as_text(value: Any, key: str) -> str:
    """An area or a zone of 0 is none, but a bus may have that number."""
    return str(value).strip() if value or (key == "buses" and value == 0) else ""
