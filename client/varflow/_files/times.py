"""The times of a profile, as people and spreadsheets write them, and the periods between."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Floats
from varflow_model.errors import InputError

_TIME = re.compile(
    r"(?:(?P<a>\d{1,4})[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<c>\d{1,4})\.?(?:[T ,]+|$))?"
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap])?(?(half)\.? ?m\.?)"
    r" ?(?:(?P<utc>z|utc)|(?P<sign>[-+])(?P<off>\d\d):?(?P<off_minutes>\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_HOUR, _DAY = 3600.0, 86400.0
_FORMS = "write it as 07:00, 2025-03-30 07:00 or 2025-03-30T07:00+02:00"
_CLOCK_CHANGE_MONTHS, _SUNDAY, _LATEST_CLOCK_CHANGE = (3, 4, 9, 10, 11), 6, 4
_EPOCH = datetime(2000, 1, 1)


class Periods(NamedTuple):
    hours: Floats
    warnings: tuple[str, ...]


def period_lengths(texts: Sequence[str], places: Sequence[str]) -> Periods:
    """Each period lasts until the next, and the last as long as the one before, or an hour."""
    found = [_match(text, place) for text, place in zip(texts, places, strict=True)]
    for match, place in zip(found, places, strict=True):
        if (bool(match["a"]), _offset(match) is None) != (
            bool(found[0]["a"]),
            _offset(found[0]) is None,
        ):
            raise InputError(place, "is not in the form of the first time: write them all alike")
    days = _days(found, places) if found[0]["a"] else [_EPOCH] * len(found)
    moments = [
        day + _time_of_day(m, place) for day, m, place in zip(days, found, places, strict=True)
    ]
    steps = np.diff(
        [
            (at - _EPOCH).total_seconds() - (_offset(m) or 0)
            for at, m in zip(moments, found, strict=True)
        ]
    )
    if not len(steps):
        return Periods(np.ones(1), ())
    warnings: list[str] = []
    if not found[0]["a"]:  # Times alone may run past midnight.
        steps[steps < -_DAY / 2] += _DAY
    elif _offset(found[0]) is None:
        warnings = _undo_clock_changes(steps, moments, places)
    _check_steps(steps, texts, places)
    return Periods(np.append(steps, steps[-1]) / _HOUR, tuple(warnings))


def _match(text: str, place: str) -> re.Match[str]:
    tidy = " ".join(
        unicodedata.normalize("NFKC", text).replace("\u2212", "-").split()
    ).removeprefix("'")
    if not (tidy and (match := _TIME.fullmatch(tidy))):
        raise InputError(place, f"{text[:40]!r} is not a time: {_FORMS}")
    return match


def _offset(match: re.Match[str]) -> float | None:
    if not match["sign"]:
        return 0.0 if match["utc"] else None
    return float(match["sign"] + "1") * (
        int(match["off"]) * _HOUR + int(match["off_minutes"] or 0) * 60
    )


def _time_of_day(match: re.Match[str], place: str) -> timedelta:
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if (
        minute > 59
        or second > 59
        or (hour, minute, second) > ((12, 59, 59) if match["half"] else (24, 0, 0))
    ):
        raise InputError(place, f"{match[0]!r} is not a time of day")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _days(found: list[re.Match[str]], places: Sequence[str]) -> list[datetime]:
    """Day or month may come first, unless both are possible and give different periods."""
    orders = (
        ["abc"]
        if len(found[0]["a"]) == 4
        else ["cba"]
        if "." in found[0][0][:3]
        else ["cba", "cab"]
    )
    readings, fault = [], 0
    for order in orders:
        days: list[datetime] = []
        try:
            for match in found:
                year, month, day = (int(match[part]) for part in order)
                days.append(datetime(year + 2000 * (year < 100), month, day))
        except ValueError:
            fault = max(fault, len(days))
        else:
            readings.append(days)
    if not readings:
        raise InputError(places[fault], f"{found[fault][0]!r} is not a date: {_FORMS}")
    spans = [[day - days[0] for day in days] for days in readings]
    if spans[0] != spans[-1]:
        row = next(i for i, (one, other) in enumerate(zip(*spans, strict=True)) if one != other)
        problem = f"{found[row][0]!r} could have the day or the month first: {_FORMS}"
        raise InputError(places[row], problem)
    return max(readings, key=lambda days: any(map(_may_change_clocks, days)))


def _may_change_clocks(day: datetime) -> bool:
    return day.weekday() == _SUNDAY and day.month in _CLOCK_CHANGE_MONTHS


def _undo_clock_changes(steps: Floats, moments: list[datetime], places: Sequence[str]) -> list[str]:
    """Local times skip or repeat an hour, early on a Sunday in spring or autumn."""
    usual, warnings = float(np.median(steps)), []
    for i in np.flatnonzero((abs(steps - usual) == _HOUR) & (usual <= _HOUR)).tolist():
        if _may_change_clocks(moments[i + 1]) and moments[i + 1].hour <= _LATEST_CLOCK_CHANGE:
            way, steps[i] = "forward" if steps[i] > usual else "back", usual
            warnings.append(f"{places[i + 1]}: the clocks are taken to go {way} an hour here")
    return warnings


def _check_steps(steps: Floats, texts: Sequence[str], places: Sequence[str]) -> None:
    advice = "At a clock change, give each time its date or its offset, as in 02:00+01:00"
    for i in np.flatnonzero(steps <= 0).tolist():
        how = "repeats" if steps[i] == 0 else "is earlier than"
        raise InputError(places[i + 1], f"{texts[i + 1]} {how} the time before it. {advice}")
    # Periods may differ in length. A longer one amid many that are alike is most likely a slip.
    usual = steps.min()
    if np.count_nonzero(steps == usual) >= max(2, len(steps) * 2 / 3):
        beside = np.pad(steps == usual, 1, constant_values=True)
        for i in np.flatnonzero((steps > usual) & beside[:-2] & beside[2:]).tolist():
            problem = (
                f"there is a gap from {texts[i]} to {texts[i + 1]}, where the other periods last"
            )
            raise InputError(
                places[i + 1], f"{problem} {usual / 60:g} minutes: add the missing rows. {advice}"
            )
