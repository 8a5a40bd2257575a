"""Excel workbooks, as sheets of text that are read as CSV files are."""

import csv
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from varflow._files.spreadsheet import MAX_SHEET_BYTES, Sheet
from varflow._files.text import MEGABYTE, Text, decode, read_bytes
from varflow_model.errors import InputError

_MOST_CELLS = 2_000_000
_DAMAGED = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError),
    *(SyntaxError, LookupError, TypeError, ValueError),
)
"""openpyxl has no error of its own for a file that is damaged, or is another kind of archive."""


def read_sheets(path: Path) -> dict[str, Sheet]:
    """The visible sheets of a workbook that have any cells, by title, or else the one CSV file."""
    data, place = read_bytes(path, MAX_SHEET_BYTES), str(path)
    if not data.startswith(b"PK\x03\x04"):
        return {"": Sheet(place, decode(data, place))}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are of styles and extensions.
            texts = dict(_texts(data, place))
    except InputError:
        raise
    except _DAMAGED:
        problem = "is not a readable .xlsx workbook: save it as one, or save the sheet as CSV"
        raise InputError(place, problem) from None
    if not (texts := {title: text for title, text in texts.items() if text.strip('\t\n" ')}):
        raise InputError(place, "is empty")
    return {title: Sheet(f"{place}: {title}", Text(text), "\t") for title, text in texts.items()}


def _texts(data: bytes, place: str) -> Iterator[tuple[str, str]]:
    import openpyxl  # It is slow to import.

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_SHEET_BYTES:
            limit = f"{MAX_SHEET_BYTES / MEGABYTE:g} MB"
            raise InputError(place, f"is larger than the limit of {limit} once unpacked")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    room = _MOST_CELLS
    sheet: Any
    for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
        sheet.reset_dimensions()  # Some programs state them wrongly.
        writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
        for row in sheet.iter_rows(values_only=True):
            if (room := room - len(row) - 1) < 0:
                raise InputError(place, f"has more cells than the limit of {_MOST_CELLS:,}")
            writer.writerow(map(_as_text, row))
        yield sheet.title, text.getvalue()


def _as_text(value: object) -> str:
    """A time is a fraction of a day, so it is rounded to the second."""
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value)
    elif isinstance(value, timedelta):
        value = datetime.min + value % timedelta(days=1)
    if isinstance(value, datetime):
        moment = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        clock = f"{moment:%H:%M:%S}".removesuffix(":00")
        return clock if moment.year <= 1904 else f"{moment:%Y-%m-%d} {clock}"
    if isinstance(value, float):  # With a fourth decimal, 1.234 cannot be taken for thousands.
        return repr(value) + ("0" if repr(value)[-4:-3] == "." and "e" not in repr(value) else "")
    return "" if value is None else " ".join(str(value).split())
