"""The times of a profile, as people and spreadsheets write them, and the periods between."""

import re
import unicodedata
import zoneinfo
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cache
from itertools import pairwise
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
_PLAINLY_A_RANGE = re.compile(r"(.+?)(?: - | ?[\u2013\u2014] ?| to )(.+)")
_RANGE_OR_OFFSET = re.compile(r"(.*\d:\d\d(?: ?[ap]m)?)-(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)", re.I)
_ZONE_NAME = re.compile(r" ?\([A-Z]{3,4}\)")
_MINUTE, _HOUR, _DAY = 60.0, 3600.0, 86400.0
_FORMS = "write it as 07:00, 2025-03-30 07:00 or 2025-03-30T07:00+02:00"
_AT_A_CLOCK_CHANGE = "At a clock change, give each time its date or its offset, as in 02:00+01:00"
_CLOCK_CHANGE_MONTHS, _SUNDAY, _LATEST_CLOCK_CHANGE = (3, 4, 9, 10, 11), 6, 4
_LONGEST_PERIOD = timedelta(days=62)
_EPOCH = datetime(2000, 1, 1)


class Periods(NamedTuple):
    hours: Floats
    warnings: tuple[str, ...]


def is_time(text: str) -> bool:
    """Or a date, or a range of either."""
    tidy = _tidy(text)
    found = _PLAINLY_A_RANGE.fullmatch(tidy) or _RANGE_OR_OFFSET.fullmatch(tidy)
    return bool(tidy and _TIME.fullmatch(found[1] if found else tidy))


def split_ranges(texts: Sequence[str]) -> tuple[list[str], list[str] | None]:
    """Each period's start and, if the texts are ranges, its end.

    "07:00-08:00" could also have an offset from UTC. An offset is the same from row to row.
    """
    tidy = [_tidy(text) for text in texts]
    plain = [_PLAINLY_A_RANGE.fullmatch(text) for text in tidy]
    either = [
        one or _RANGE_OR_OFFSET.fullmatch(text) for one, text in zip(plain, tidy, strict=True)
    ]
    starts, ends = ([found[part] for found in either if found] for part in (1, 2))
    if len(starts) < len(texts):
        return list(texts), None
    if len(texts) == 1:
        is_range = not re.search("[-/.]", starts[0])
    else:
        follow_on = all(
            b.lstrip("0").endswith(a.lstrip("0")) for a, b in zip(ends, starts[1:], strict=False)
        )
        is_range = follow_on or len(set(ends)) > 2
    return (starts, ends) if is_range or any(plain) else (list(texts), None)


def dates_of(texts: Sequence[str], places: Sequence[str]) -> list[datetime] | None:
    """The day on which each period starts, or None if the times have no dates."""
    found = _matches(split_ranges(texts)[0], places)
    return _days(found, places, must_be_certain=True) if found[0]["a"] else None


def period_lengths(texts: Sequence[str], places: Sequence[str], is_utc: bool = False) -> Periods:
    """Each period lasts until the next, and the last as long as the one before, or an hour."""
    texts, ends = split_ranges(texts)
    found = _matches(texts, places)
    days = _days(found, places) if found[0]["a"] else [_EPOCH] * len(found)
    moments = [d + _time_of_day(m, at) for d, m, at in zip(days, found, places, strict=True)]
    seconds = [(moment - _EPOCH).total_seconds() for moment in moments]
    steps, changes = np.diff(np.subtract(seconds, [_offset(m) or 0 for m in found])), {}
    if not found[0]["a"]:
        _pass_midnight(steps, is_stated=ends is not None)
    elif _offset(found[0]) is None and not is_utc and len(steps):
        changes = _undo_clock_changes(steps, moments)
    for i in np.flatnonzero(steps <= 0).tolist():
        how = "repeats" if steps[i] == 0 else "is earlier than"
        problem = f"{texts[i + 1]} {how} the time before it. {_AT_A_CLOCK_CHANGE}"
        raise InputError(places[i + 1], problem)
    if ends is None:
        _check_gaps(steps, texts, places)
        last = steps[-1] if len(steps) else _HOUR
    else:
        last = _check_ends(steps, found, ends, places, bool(changes))
    warnings = (
        f"{places[i + 1]}: the clocks are taken to go {changes[i]} an hour here" for i in changes
    )
    return Periods(np.append(steps, last) / _HOUR, tuple(warnings))


def clocks_may_change(moment: datetime) -> bool:
    """Early on a Sunday in spring or autumn, or within an hour of a change in some time zone."""
    is_usual_day = moment.weekday() == _SUNDAY and moment.month in _CLOCK_CHANGE_MONTHS
    if is_usual_day and moment.hour <= _LATEST_CLOCK_CHANGE:
        return True
    if not 1970 < moment.year < 9999:
        return False
    before, after = moment - timedelta(hours=2), moment + timedelta(hours=2)
    return any(zone.utcoffset(before) != zone.utcoffset(after) for zone in _time_zones())


@cache
def _time_zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]


def _tidy(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return _ZONE_NAME.sub("", " ".join(plain.split()).removeprefix("'"))


def _matches(texts: Sequence[str], places: Sequence[str]) -> list[re.Match[str]]:
    found = [_match(text, place) for text, place in zip(texts, places, strict=True)]
    forms = [(bool(match["a"]), _offset(match) is None) for match in found]
    for place in (place for form, place in zip(forms, places, strict=True) if form != forms[0]):
        raise InputError(place, "is not in the form of the first time: write them all alike")
    return found


def _match(text: str, place: str) -> re.Match[str]:
    if not ((tidy := _tidy(text)) and (match := _TIME.fullmatch(tidy))):
        raise InputError(place, f"{text[:40]!r} is not a time: {_FORMS}")
    return match


def _offset(match: re.Match[str]) -> float | None:
    if not match["sign"]:
        return 0.0 if match["utc"] else None
    seconds = int(match["off"]) * _HOUR + int(match["off_minutes"] or 0) * _MINUTE
    return seconds if match["sign"] == "+" else -seconds


def _time_of_day(match: re.Match[str], place: str) -> timedelta:
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    latest = (12, 59, 59) if match["half"] else (24, 0, 0)
    if minute > 59 or second > 59 or (hour, minute, second) > latest:
        raise InputError(place, f"{match[0]!r} is not a time of day")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    return timedelta(hours=hour, minutes=minute, seconds=second)


def _days(
    found: list[re.Match[str]], places: Sequence[str], must_be_certain: bool = False
) -> list[datetime]:
    """Any order of day, month and year will do, unless several would give different periods."""
    orders = ["abc"] if len(found[0]["a"]) == 4 else ["cba", "cab", "abc"]
    if len(found[0]["c"]) == 4:
        orders = ["cba"] if "." in found[0][0][:3] else ["cba", "cab"]
    readings, fault = {}, 0
    for order in orders:
        days: list[datetime] = []
        try:
            for match in found:
                year, month, day = (int(match[part]) for part in order)
                days.append(datetime(year + 2000 * (year < 100), month, day))
        except ValueError:
            fault = max(fault, len(days))
        else:
            readings[order] = days
    if not readings:
        raise InputError(places[fault], f"{found[fault][0]!r} is not a date: {_FORMS}")
    likely = _likely(readings, has_dots="." in found[0][0][:3])
    compared = [days if must_be_certain else [day - days[0] for day in days] for days in likely]
    for row in (row for row, each in enumerate(zip(*compared, strict=True)) if len(set(each)) > 1):
        problem = f"{found[row][0]!r} could have the day or the month first: {_FORMS}"
        raise InputError(places[row], problem)
    return max(likely, key=lambda days: any(day.weekday() == _SUNDAY for day in days))


def _likely(readings: dict[str, list[datetime]], has_dots: bool) -> list[list[datetime]]:
    """Without those by which a period would last for months. With dots, the day comes first."""
    likely = {
        order: days
        for order, days in readings.items()
        if all(abs(b - a) <= _LONGEST_PERIOD for a, b in pairwise(days))
    } or readings
    return [likely["cba"]] if has_dots and "cba" in likely else list(likely.values())


def _pass_midnight(steps: Floats, is_stated: bool) -> None:
    """Times alone may run past midnight, if they span a day at most or keep to their rhythm."""
    wraps = steps < (0 if is_stated else -_DAY / 2)
    later = steps + _DAY * wraps
    usual = np.isin(later, steps[steps > 0])
    steps[:] = np.where(is_stated | usual | (later.sum() <= _DAY), later, steps)


def _undo_clock_changes(steps: Floats, moments: list[datetime]) -> dict[int, str]:
    """Local times skip or repeat an hour. Returns the way that the clocks go, by step."""
    usual, changes = float(np.median(steps)), {}
    for i in np.flatnonzero((abs(steps - usual) == _HOUR) & (usual <= _HOUR)).tolist():
        if clocks_may_change(moments[i + 1]):
            changes[i], steps[i] = "forward" if steps[i] > usual else "back", usual
    return changes


def _check_gaps(steps: Floats, texts: Sequence[str], places: Sequence[str]) -> None:
    """Periods may differ in length. A longer one amid many that are alike is most likely a slip."""
    usual = steps.min(initial=np.inf)
    if np.count_nonzero(steps == usual) >= max(2, len(steps) * 2 / 3):
        beside = np.pad(steps == usual, 1, constant_values=True)
        for i in np.flatnonzero((steps > usual) & beside[:-2] & beside[2:]).tolist():
            problem = (
                f"there is a gap from {texts[i]} to {texts[i + 1]}, where the other periods last "
                f"{usual / _MINUTE:g} minutes: add what is missing. {_AT_A_CLOCK_CHANGE}"
            )
            raise InputError(places[i + 1], problem)


def _check_ends(
    steps: Floats,
    starts: list[re.Match[str]],
    ends: Sequence[str],
    places: Sequence[str],
    clocks_change: bool,
) -> float:
    """Each range must end where the next begins, or a minute before. Returns the last's length."""
    lengths = [
        (_time_of_day(_match(end, place), place) - _time_of_day(start, place)).total_seconds()
        for start, end, place in zip(starts, ends, places, strict=True)
    ]
    slack = _HOUR if clocks_change or _offset(starts[0]) is not None else 0.0
    missed = (steps - lengths[:-1] + _DAY / 2) % _DAY - _DAY / 2
    for i in np.flatnonzero((abs(missed) > _MINUTE) & (abs(missed) != slack)).tolist():
        what = "there is a gap" if missed[i] > 0 else "the periods overlap"
        problem = f"{what}: it starts at {starts[i + 1][0]}, but the one before ends at {ends[i]}"
        raise InputError(places[i + 1], problem)
    last = lengths[-1] % _DAY or _DAY
    return float(steps[-1] if len(steps) and abs(steps[-1] - last) % _DAY <= _MINUTE else last)
