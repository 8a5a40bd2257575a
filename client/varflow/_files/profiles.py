"""A profile: the loads and generation of consecutive periods."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from varflow._files.spreadsheet import fold, is_number, read_sheet
from varflow._files.studies.injection_columns import EXAMPLES, columns_of, is_injection
from varflow._files.studies.injection_sheet import injection_places, read_injections
from varflow._files.studies.study import Study
from varflow._files.times import period_lengths
from varflow_api.schedule import Profile
from varflow_model.errors import InputError, some

ProfileSource = str | os.PathLike[str] | Mapping[str, Any]
"""A CSV file, or its columns by heading, as in a dict or a pandas DataFrame."""


def load_profile(study: Study, source: ProfileSource) -> tuple[Profile, tuple[str, ...]]:
    """With any warnings."""
    if isinstance(source, str | os.PathLike):
        return _from_file(study, Path(source))
    if not hasattr(source, "keys") or "time" not in source:
        raise InputError(
            "profile", 'must be a CSV file, or columns by heading with a "time" among them'
        )
    times, headed = [str(time) for time in source["time"]], {}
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
    return Profile(tuple(times), hours, columns_of(study, headed).rows()), warnings


def _from_file(study: Study, path: Path) -> tuple[Profile, tuple[str, ...]]:
    sheet = read_sheet(path)
    tops = (i for i, row in enumerate(sheet.rows[:100]) if injection_places(row))
    if (top := next(tops, None)) is None:
        raise InputError(sheet.name, f"has no column such as {EXAMPLES}")
    header, *rows = sheet.rows[top:]
    headings, places = [fold(cell) for cell in header.cells], injection_places(header)
    if headings.count("time") != 1:
        raise InputError(sheet.place(header), 'needs one column headed "time"')
    # A spreadsheet often has the date in a column of its own.
    when = [headings.index(name) for name in ("date", "time") if name in headings]
    rows = [row for row in rows if row.cells != header.cells]
    totals = (
        [row for row in sheet.totals(rows, places) if ":" not in row.cell(when[-1])] if rows else []
    )
    if not (rows := [row for row in rows if row not in totals]):
        raise InputError(sheet.name, "has no periods")
    for row in (row for row in rows if len(row.cells) > len(headings)):
        raise InputError(
            sheet.place(row), f"has {len(row.cells)} values, but the header has {len(headings)}"
        )
    times = [" ".join(row.cell(column) for column in when).strip() for row in rows]
    hours, warnings = period_lengths(times, [sheet.place(row, "time") for row in rows])
    unused = [
        cell
        for i, cell in enumerate(header.cells)
        if i not in (*places, *when) and any(is_number(row.cell(i)) for row in rows)
    ]
    warnings += tuple(
        f"{sheet.place(row)} is a total of other rows, not a period" for row in totals
    )
    if unused:
        warnings += (
            f"{sheet.name}: these are not columns such as {EXAMPLES}, "
            f"and are not used: {some(unused)}",
        )
    return Profile(
        tuple(times), hours, read_injections(study, sheet, header, rows).rows()
    ), warnings
