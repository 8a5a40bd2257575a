"""A profile: the loads and generation of consecutive periods."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from varflow._files.profile_loads import Numbers, load_headings
from varflow._files.profile_times import TimeColumns, role_of
from varflow._files.spreadsheet import Sheet, SheetRow, is_number
from varflow._files.studies.injection_columns import (
    EXAMPLES,
    InjectionColumns,
    columns_of,
    is_injection,
)
from varflow._files.studies.injection_sheet import injection_places, read_injections
from varflow._files.studies.study import Study
from varflow._files.times import clocks_may_change, period_lengths, split_ranges
from varflow._files.workbook import read_sheets
from varflow_api.schedule import Profile, most_periods
from varflow_model.errors import InputError, some
from varflow_model.plausibility import MOST_SCALE
from varflow_model.row_injections import RowInjections

_USUAL_PEAKS = 0.1, 2.0
"""As shares of the case's load. A file whose peak is outside these is of another system."""


@dataclass(frozen=True)
class ProfileFile:
    """A CSV file or a workbook, with what to take from it.

    Attributes:
        day: Only the rows of this date, as in "2025-03-30".
        column: Only the column with this in its heading, as the system's load in MW.
        peak: Scale loads in MW, so that their highest total is this share of the case's load.
        numbers: Whether headings that are bare numbers are "areas" or "buses".
        sheet: The title of a workbook's sheet.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    day: str | date | None = None
    column: str | None = None
    peak: float | None = None
    numbers: Numbers | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.peak is not None and not 0 < self.peak <= MOST_SCALE:
            problem = f"must be a share of the case's load, as in 0.9, not {self.peak:g}"
            raise InputError("peak", problem)
        if self.numbers not in (None, "areas", "buses"):
            raise InputError("numbers", f'must be "areas" or "buses", not {self.numbers!r}')


ProfileSource = str | os.PathLike[str] | Mapping[str, Any] | ProfileFile
"""A file, or its columns by heading, as in a dict or a pandas DataFrame."""


def load_profile(study: Study, source: ProfileSource) -> tuple[Profile, tuple[str, ...]]:
    """With any warnings."""
    if isinstance(source, str | os.PathLike):
        source = ProfileFile(source)
    if isinstance(source, ProfileFile):
        return _from_file(study, source)
    if not hasattr(source, "keys") or "time" not in source:
        problem = 'must be a file, a folder, or columns by heading with a "time" among them'
        raise InputError("profile", problem)
    times, headed = [str(time) for time in source["time"]], {}
    check_count(study, len(times), "times")
    for heading in (heading for heading in source.keys() if heading != "time"):  # noqa: SIM118
        if not is_injection(str(heading)):
            raise InputError(str(heading), f"is not a column such as {EXAMPLES}")
        try:
            headed[heading] = np.array(source[heading], np.float64).reshape(len(times))
        except (TypeError, ValueError):
            raise InputError(heading, f"must be {len(times)} numbers, one for each time") from None
    if not (times and headed):
        raise InputError("profile", f"needs some times, and a column such as {EXAMPLES}")
    hours, warnings = period_lengths(times, [f"time[{i}]" for i in range(len(times))])
    injections, notes = _injections(columns_of(study, headed), "profile", None)
    return Profile(tuple(split_ranges(times)[0]), hours, injections), warnings + notes


def check_count(study: Study, count: int, place: str, advice: str = "") -> None:
    if count > (most := most_periods(len(study.grid.buses))):
        problem = f"has {count:,} periods; this grid may have from 1 to {most:,}{advice}"
        raise InputError(place, problem)


def _from_file(study: Study, file: ProfileFile) -> tuple[Profile, tuple[str, ...]]:
    sheet, top = _find_table(file)
    header, *rows = sheet.rows[top:]
    if not (rows := [row for row in rows if row.cells != header.cells]):
        raise InputError(sheet.name, "has no periods")
    times = TimeColumns(sheet, header, rows[len(rows) // 2])
    values = [n for n in range(len(header.cells)) if n not in times.places]
    totals = _totals(sheet, times, rows, values)
    if not (rows := [row for row in rows if row.line not in totals]):
        raise InputError(sheet.name, "has no periods")
    if file.day is not None:
        rows = times.on(_as_date(file.day), rows)
    hint = ". Choose a day with --day" if file.day is None else ""
    check_count(study, len(rows), sheet.name, hint)
    for row in (row for row in rows if len(row.cells) > len(header.cells)):
        problem = f"has {len(row.cells)} values, but the header has {len(header.cells)}"
        raise InputError(sheet.place(row), problem)
    rows = _without_skipped_hour(times, rows, values)
    starts, (hours, warnings) = times.periods(rows)
    own, unused = load_headings(
        study, sheet, [header, *rows], times.places, file.column, file.numbers
    )
    columns = read_injections(study, sheet, own, rows, header.cells)
    injections, notes = _injections(columns, sheet.name, file.peak)
    dropped = (
        f"{sheet.place(row)} is a total of other rows, not a period" for row in totals.values()
    )
    return Profile(tuple(starts), hours, injections), (*warnings, *dropped, *unused, *notes)


def _find_table(file: ProfileFile) -> tuple[Sheet, int]:
    """The sheet, and the index of its header."""
    sheets, place = read_sheets(Path(file.path)), os.fspath(file.path)
    if file.sheet is not None:
        if file.sheet not in sheets:
            has = some(map(repr, filter(None, sheets))) or "none"
            raise InputError(place, f"has no sheet {file.sheet!r}: it has {has}")
        sheets = {file.sheet: sheets[file.sheet]}
    tops = {title: top for title, each in sheets.items() if (top := _header(each)) is not None}
    if len(tops) > 1:
        raise InputError(
            place, f"has several profiles: choose {some(map(repr, tops))} with --sheet"
        )
    for title, top in tops.items():
        return sheets[title], top
    raise InputError(place, f'has no column such as {EXAMPLES}, and none headed "time"')


def _header(sheet: Sheet) -> int | None:
    """The first row with varflow's own headings, or else with one for the times above numbers."""
    rows = sheet.rows[:100]
    own = (i for i, row in enumerate(rows) if injection_places(row))
    timed = (
        i
        for i, row in enumerate(rows[:-1])
        if any(map(role_of, row.cells)) and any(map(is_number, rows[i + 1].cells))
    )
    return next(own, next(timed, None))


def _totals(
    sheet: Sheet, times: TimeColumns, rows: list[SheetRow], values: list[int]
) -> dict[int, SheetRow]:
    """By line. A row with a time is a period, even if its figures happen to be a sum."""
    if all(map(times.has_time, rows)):
        return {}
    found = sheet.totals(rows, values, may_be_total=lambda row: not times.has_time(row))
    return {row.line: row for row in found}


def _without_skipped_hour(
    times: TimeColumns, rows: list[SheetRow], values: list[int]
) -> list[SheetRow]:
    """Some exports keep the hour that the clocks skip, as rows with no figures."""
    empty = [row for row in rows[1:-1] if not any(is_number(row.cell(n)) for n in values)]
    if not (empty and (dates := times.dates(rows))):
        return rows
    day = dates[rows.index(empty[0])]
    if not clocks_may_change(day + timedelta(hours=2)):
        return rows
    others = [row for row in rows if row not in empty]
    return others if any("forward" in text for text in times.periods(others)[1].warnings) else rows


def _as_date(day: str | date) -> date:
    try:
        return datetime.fromisoformat(str(day).strip()).date()
    except ValueError:
        raise InputError("day", f"must be a date such as 2025-03-30, not {day!r}") from None


def _injections(
    columns: InjectionColumns, place: str, peak: float | None
) -> tuple[RowInjections, tuple[str, ...]]:
    """With a note of how totals in MW are shared."""
    if not columns.has_totals:
        if peak is not None:
            raise InputError(place, "has no load in MW for the system or its areas to scale")
        return columns.rows(), ()
    share, case_mw = columns.peak_share(), columns.case_load_mw
    if peak is None and not _USUAL_PEAKS[0] <= share <= _USUAL_PEAKS[1]:
        problem = f"its load peaks at {share * case_mw:,.0f} MW, but the case has {case_mw:,.0f} MW"
        raise InputError(place, f"{problem}. To give the case this shape, add --peak 1")
    if peak is not None and share <= 0:
        raise InputError(place, "has no load above 0 to scale")
    note = f"{place}: the loads keep their shares of each total, and their power factors"
    if columns.generation_follows:
        note += ", and generation follows the load"
    return (columns if peak is None else columns.with_totals_scaled(peak / share)).rows(), (note,)
