"""Reading the columns of loads and generation from a sheet."""

from collections.abc import Sequence

import numpy as np

from varflow._files.spreadsheet import Sheet, SheetRow
from varflow._files.studies.injection_columns import (
    SCALES,
    InjectionColumns,
    columns_of,
    find_target,
    is_injection,
)
from varflow._files.studies.study import Study
from varflow_model.arrays import Floats
from varflow_model.errors import Faults, InputError
from varflow_model.plausibility import MOST_SCALE


def injection_places(header: SheetRow) -> list[int]:
    return [column for column, cell in enumerate(header.cells) if is_injection(cell)]


def read_injections(
    study: Study,
    sheet: Sheet,
    header: SheetRow,
    rows: Sequence[SheetRow],
    names: Sequence[str] = (),
) -> InjectionColumns:
    """A scale may be a percentage, with its sign. `names` label cells in errors."""
    places, faults, headed = injection_places(header), Faults(), dict[str, Floats]()
    try:
        scales = [
            place for place in places if find_target(study, header.cells[place]).field in SCALES
        ]
    except InputError as error:
        raise error.renamed(lambda heading: sheet.place(header, heading)) from None
    for place in places:
        heading, cells = header.cells[place], [row.cell(place) for row in rows]
        in_percent = np.array([cell.endswith("%") and place in scales for cell in cells])
        bare = (
            [
                SheetRow(
                    row.line, [""] * place + [cell.removesuffix("%").strip() if percent else cell]
                )
                for row, cell, percent in zip(rows, cells, in_percent, strict=True)
            ]
            if in_percent.any()
            else rows
        )
        values = sheet.numbers(bare, [place], names or header.cells)[:, 0] / np.where(
            in_percent, 100, 1
        )
        impossible = ~((values >= 0) & (values <= MOST_SCALE)) & (place in scales)
        for i in np.flatnonzero(impossible).tolist():
            problem = (
                f"is {values[i]:g}; it must be a factor from 0 to {MOST_SCALE:g}, as in 1.1 or 110%"
            )
            faults.add(sheet.place(rows[i], heading), problem)
        if headed.setdefault(heading, values) is not values:
            faults.add(sheet.place(header), f"{heading} has more than one column")
    faults.raise_any()
    try:
        return columns_of(study, headed)
    except InputError as error:
        raise error.renamed(lambda heading: sheet.place(header, heading)) from None
