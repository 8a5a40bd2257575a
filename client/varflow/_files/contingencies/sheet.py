"""A CSV file of contingencies: a name and its devices in each row. Rows of one name add up."""

import re
from collections.abc import Iterator

from varflow._files.contingencies.entry import Entry
from varflow._files.spreadsheet import Sheet, fold
from varflow._files.text import Text
from varflow_model.errors import InputError
from varflow_model.limits import Contingency

_NAMES = "name", "contingency"
_DEVICES = re.compile(r"(devices?|trips?|elements?)_?[0-9]*")


def read_csv(text: Text, source: str) -> Iterator[Contingency]:
    sheet, top = _with_header(text, source)
    header = sheet.rows[top]
    headings = [fold(cell) for cell in header.cells]
    named = next(n for n, heading in enumerate(headings) if heading in _NAMES)
    own = [n for n, heading in enumerate(headings) if _DEVICES.fullmatch(heading)]
    entries: dict[str, Entry] = {}
    name = ""
    for row in sheet.rows[top + 1 :]:
        if row.cells == header.cells:
            continue
        # A spreadsheet's merged cells leave the name in the first of their rows only.
        name, place = row.cell(named) or name, sheet.place(row)
        beyond = row.cells[len(headings) :]
        if beyond and own[-1] != len(headings) - 1:
            raise InputError(place, "has more cells than the header has columns")
        # A leading apostrophe keeps a spreadsheet from reading "2-4" as a date.
        devices = [cell.removeprefix("'") for cell in (*map(row.cell, own), *beyond) if cell]
        if not (name and devices):
            raise InputError(place, "needs a name and at least one device")
        entries.setdefault(name, Entry(name, place)).trip += devices
    return (entry.finished() for entry in entries.values())


def _with_header(text: Text, source: str) -> tuple[Sheet, int]:
    """Split so that some row is a header, and that row. Those above it are titles."""
    for delimiter in (mark for mark in ",;\t|" if mark in text.text):
        sheet = Sheet(source, text, delimiter)
        for top, row in enumerate(sheet.rows[:100]):
            headings = [fold(cell) for cell in row.cells]
            if set(headings) & set(_NAMES) and any(map(_DEVICES.fullmatch, headings)):
                return sheet, top
    raise InputError(source, "needs a header row that names the columns name and device")
