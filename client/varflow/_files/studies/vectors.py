"""Control vectors, and any loads and generation that go with them, from a CSV file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varflow._files.spreadsheet import Sheet, SheetRow, fold, is_number, read_sheet
from varflow._files.studies.injection_columns import InjectionColumns, check_spelling
from varflow._files.studies.injection_sheet import injection_places, read_injections
from varflow._files.studies.study import Study
from varflow._files.studies.values import suggestion
from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import Faults, InputError, some
from varflow_model.plausibility import doubtful_settings


class VectorFile(NamedTuple):
    vectors: Floats
    labels: dict[str, list[str]]
    """The file's other columns, by their headings."""
    warnings: tuple[str, ...]
    rows: int
    injections: InjectionColumns | None = None
    """With these, one vector may stand for all rows."""


def read_vectors(study: Study, path: str | os.PathLike[str]) -> VectorFile:
    """One vector a row, in the study's order or under a header of its controls' names."""
    sheet, names = read_sheet(Path(path)), study.controls.names
    top = next((i for i, row in enumerate(sheet.rows[:100]) if injection_places(row)), None)
    if top is not None:
        return _with_injections(study, sheet, top)
    if not names:
        raise InputError(study.name, "has no controls, so there are no vectors to read")
    if (top := sheet.find_header(names)) is None:
        for heading in sheet.rows[0].cells:
            check_spelling(heading, sheet.place(sheet.rows[0]))
        rows = _after_titles(sheet, names)
        headings, columns = names, list(range(len(names)))
        expected = f"the study has {len(names)} controls ({some(names)})"
    else:
        header, *rows = sheet.rows[top:]
        headings, columns = header.cells, _columns(sheet, header, names)
        expected = f"the header has {len(headings)}"
        if above := next((row for row in sheet.rows[:top] if _is_vector(row, names)), None):
            raise InputError(sheet.place(above), "has numbers above the header")
        rows = [row for row in rows if row.cells != headings]  # Joined files repeat it.
    totals = _totals(study, sheet, rows, columns)
    lines = {row.line for row in totals}
    rows = [row for row in rows if row.line not in lines]
    if not rows:
        raise InputError(sheet.name, "has no rows of numbers")
    faults = Faults()
    for row in rows:
        if not max(columns) < len(row.cells) <= len(headings):
            faults.add(sheet.place(row), f"has {len(row.cells)} values, but {expected}")
    faults.raise_any()
    vectors = sheet.numbers(rows, columns, headings)
    return _finished(study, sheet, rows, headings, columns, vectors, totals)


def _with_injections(study: Study, sheet: Sheet, top: int) -> VectorFile:
    """The file need not have the controls too."""
    (header, *rows), names, places = (
        sheet.rows[top:],
        study.controls.names,
        injection_places(sheet.rows[top]),
    )
    prefixes = tuple(kind.prefix for kind in ControlKind)
    has_controls = any(fold(cell).startswith(prefixes) for cell in header.cells)
    columns = _columns(sheet, header, names) if has_controls else []
    rows = [row for row in rows if row.cells != header.cells]
    # A rising load can end in a sum too, so only a long table's last row is taken for a total.
    totals = (
        [row for row in sheet.totals(rows, places + columns) if row is rows[-1] and len(rows) > 3]
        if rows
        else []
    )
    if not (rows := rows[: len(rows) - len(totals)]):
        raise InputError(sheet.name, "has no rows of numbers")
    for row in (row for row in rows if len(row.cells) > len(header.cells)):
        problem = f"has {len(row.cells)} values, but the header has {len(header.cells)}"
        raise InputError(sheet.place(row), problem)
    vectors = (
        sheet.numbers(rows, columns, header.cells) if has_controls else study.controls.present[None]
    )
    file = _finished(study, sheet, rows, header.cells, columns + places, vectors, totals)
    return file._replace(injections=read_injections(study, sheet, header, rows), rows=len(rows))


def _finished(
    study: Study,
    sheet: Sheet,
    rows: list[SheetRow],
    headings: list[str],
    used: list[int],
    vectors: Floats,
    totals: list[SheetRow],
) -> VectorFile:
    labels: dict[str, list[str]] = {}
    for column in sorted(set(range(len(headings))) - set(used)):
        if any(cells := [row.cell(column) for row in rows]):
            heading = headings[column]
            if any(map(is_number, cells)):
                check_spelling(heading, sheet.name)
            labels[heading if heading not in ("", *labels) else f"column {column + 1}"] = cells
    warnings = tuple(f"{sheet.place(row)} is a total of other rows, not a vector" for row in totals)
    warnings += sheet.text.warnings("".join(map("".join, labels.values())))
    return VectorFile(
        vectors, labels, warnings + doubtful_settings(study._resolved, vectors), len(rows)
    )


def _totals(study: Study, sheet: Sheet, rows: list[SheetRow], columns: list[int]) -> list[SheetRow]:
    """A sweep of 5, 10 and 15 MVAr ends in a sum too, so a total must also be out of range."""
    lower, upper = study.controls.lower, study.controls.upper
    try:
        vectors = sheet.numbers(rows, columns)
        outside = np.asarray(((vectors < lower) | (vectors > upper)).any(axis=1))
    except InputError:  # A total may leave cells blank, or have its label in one.
        outside = np.ones(len(rows), np.bool_)
    if not outside.any():
        return []
    doubted = {row.line for row, is_outside in zip(rows, outside, strict=True) if is_outside}
    return [row for row in sheet.totals(rows, columns) if row.line in doubted]


def _is_vector(row: SheetRow, names: Sequence[str]) -> bool:
    return sum(map(is_number, row.cells)) >= len(names)


def _after_titles(sheet: Sheet, names: Sequence[str]) -> list[SheetRow]:
    for index, row in enumerate(sheet.rows):
        if 2 * sum(map(is_number, row.cells)) >= len(row.cells):
            return sheet.rows[index:]
        # Headings of its own may mean another order, which would give wrong answers in silence.
        if len(row.cells) == len(names) > 1:
            raise InputError(
                sheet.place(row),
                f"is neither numbers nor the controls' names ({some(names)}): use those names, "
                "or remove the row if the columns are in that order",
            )
    return []


def _columns(sheet: Sheet, header: SheetRow, names: Sequence[str]) -> list[int]:
    """Each control's column. Other columns are labels."""
    faults, known = Faults(), {fold(name): name for name in names}
    found: dict[str, int] = {}
    for column, cell in enumerate(header.cells):
        if (name := known.get(fold(cell))) is None:
            if fold(cell).startswith(tuple(kind.prefix for kind in ControlKind)):
                problem = f"{cell[:40]!r} is not a control of the study: {suggestion(cell, names)}"
                faults.add(sheet.place(header), problem)
        elif found.setdefault(name, column) != column:
            faults.add(sheet.place(header), f"{name} has more than one column")
    if missing := [name for name in names if name not in found]:
        faults.add(sheet.place(header), f"has no column for {some(missing)}")
    faults.raise_any()
    return [found[name] for name in names]
