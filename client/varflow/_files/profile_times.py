"""The columns that say when each row of a profile is."""

import re
from collections.abc import Sequence
from datetime import date, datetime, timedelta

import numpy as np

from varflow._files.spreadsheet import Sheet, SheetRow, fold
from varflow._files.times import Periods, dates_of, is_time, period_lengths, split_ranges
from varflow_model.errors import InputError

_ROLES = {
    "time": "time|timestamp|datetime|mtu|from|start|starttime|(interval|period)start|timeinterval",
    "date": "date|(delivery|settlement|operating)(date|day)",
    "year": "year",
    "month": "month",
    "day": "day",
    "period": "(settlement)?period|interval",
    "hour": "hour(ending|beginning)?",
    "minute": "minute",
}
_MINUTES_BY_MOST_PERIODS = {25: 60, 50: 30, 100: 15, 300: 5}
"""A day on which the clocks go back has an hour more."""


def role_of(heading: str) -> str | None:
    """Whatever the heading adds in brackets, or says of the time zone."""
    word = re.sub(r"\(.*\)|\[.*\]|utc|gmt|local|[^a-z]", "", fold(heading))
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, word)), None)


class TimeColumns:
    """A row has a time, or else the number of a period in its day. `places` are those it reads."""

    def __init__(self, sheet: Sheet, header: SheetRow, first: SheetRow) -> None:
        self._sheet, self._at = sheet, dict[str, int]()
        for column, heading in enumerate(header.cells):
            if (role := role_of(heading)) and self._at.setdefault(role, column) != column:
                if fold(heading) == fold(header.cells[self._at[role]]):
                    raise InputError(sheet.place(header), f'needs one column headed "{heading}"')
                if fold(heading) == role:
                    self._at[role] = column
        if not self._at.keys() - {"day", "month", "year"}:  # The headings are in another language.
            for column in (n for n, cell in enumerate(first.cells) if is_time(cell)):
                self._at.setdefault("time" if ":" in first.cell(column) else "date", column)
        for role in "hour", "period":
            if role in self._at and is_time(first.cell(self._at[role])):
                self._at.setdefault("time", self._at.pop(role))
        self._counted = next((r for r in ("period", "hour") if r in self._at), None)
        if self._at.keys() & {"time", "minute"}:
            self._counted = None
        if not (self._counted or is_time(self._text(first)) or self._at.keys() & {"time", "date"}):
            raise InputError(sheet.place(header), 'needs one column headed "time"')
        self.places = [n for n, cell in enumerate(header.cells) if role_of(cell)]
        self.places += self._at.values()
        headings = (fold(header.cell(column)) for column in self._at.values())
        self._is_utc = any(re.search("utc|gmt", heading) for heading in headings)

    def has_time(self, row: SheetRow) -> bool:
        return (
            self._cell(row, self._counted).isdecimal()
            if self._counted
            else is_time(self._text(row))
        )

    def dates(self, rows: Sequence[SheetRow]) -> list[datetime] | None:
        texts = [self._text(row) for row in rows]
        return dates_of(texts, self._places(rows)) if any(texts) else None

    def on(self, day: date, rows: Sequence[SheetRow]) -> list[SheetRow]:
        if (dates := self.dates(rows)) is None:
            raise InputError(self._sheet.name, "has no dates, so a day cannot be chosen from it")
        if not (chosen := [r for r, each in zip(rows, dates, strict=True) if each.date() == day]):
            span = f"from {min(dates):%Y-%m-%d} to {max(dates):%Y-%m-%d}"
            raise InputError(self._sheet.name, f"has no rows on {day}: its days are {span}")
        return chosen

    def periods(self, rows: Sequence[SheetRow]) -> tuple[list[str], Periods]:
        """With each one's start, as text."""
        if self._counted:
            return self._counted_periods(rows, self._counted)
        texts = [self._text(row) for row in rows]
        return split_ranges(texts)[0], period_lengths(texts, self._places(rows), self._is_utc)

    def _places(self, rows: Sequence[SheetRow]) -> list[str]:
        return [self._sheet.place(row, "time") for row in rows]

    def _cell(self, row: SheetRow, role: str) -> str:
        return row.cell(self._at[role]) if role in self._at else ""

    def _text(self, row: SheetRow) -> str:
        """Its date and its time, from however many columns."""
        day, clock = self._cell(row, "date"), self._cell(row, "time")
        if self._at.keys() >= {"year", "month", "day"} and not day:
            day = "-".join(self._cell(row, role).zfill(2) for role in ("year", "month", "day"))
        if self._at.keys() >= {"hour", "minute"} and not clock:
            clock = ":".join(self._cell(row, role).zfill(2) for role in ("hour", "minute"))
        if re.match(r"\d+[-/.]\d+[-/.]\d", clock):
            return clock
        if clock or self._counted:  # A workbook's date has a time of its own.
            day = re.sub(r"[T ]0?0:00(:00)?$", "", day)
        return f"{day} {clock}".strip()

    def _counted_periods(self, rows: Sequence[SheetRow], role: str) -> tuple[list[str], Periods]:
        places = [self._sheet.place(row, role) for row in rows]
        for row, place in zip(rows, places, strict=True):
            if not re.fullmatch("[0-9]{1,4}", cell := self._cell(row, role)):
                raise InputError(place, f"{cell[:40]!r} is neither a whole number nor a time")
        numbers = [int(self._cell(row, role)) for row in rows]
        lengths = (each for most, each in _MINUTES_BY_MOST_PERIODS.items() if max(numbers) <= most)
        minutes, first = 60 if role == "hour" else next(lengths, 60), min(*numbers, 1)
        dates, in_a_day = self.dates(rows), 24 * 60 // minutes
        for i in range(1, len(rows)):
            days = dates[i] - dates[i - 1] if dates else None
            goes_on = numbers[i] == numbers[i - 1] + 1 and not days
            ends_day = numbers[i - 1] - first + 1 >= in_a_day * 23 / 24 and numbers[i] == first
            if not (goes_on or (ends_day and days in (None, timedelta(days=1)))):
                problem = (
                    f"{numbers[i]} does not follow {numbers[i - 1]}: there is a gap or a repeat"
                )
                raise InputError(places[i], problem)
        starts = ["{:02}:{:02}".format(*divmod((n - first) * minutes, 60)) for n in numbers]
        if dates:
            starts = [f"{day:%Y-%m-%d} {start}" for day, start in zip(dates, starts, strict=True)]
        doubt = f"{self._sheet.name}: each period is taken to last {minutes} minutes"
        is_certain = role == "hour" or abs(max(numbers) - first + 1 - in_a_day) <= in_a_day / 24
        return starts, Periods(np.full(len(rows), minutes / 60), () if is_certain else (doubt,))
