"""What the columns of an exported load file mean, where their headings are not varflow's own."""

import re
from collections.abc import Sequence
from typing import Literal

from varflow._files.spreadsheet import Sheet, SheetRow, fold, is_number
from varflow._files.studies.injection_columns import EXAMPLES, check_spelling, is_injection
from varflow._files.studies.study import Study
from varflow_model.errors import InputError, some

Numbers = Literal["areas", "buses"]


def load_headings(
    study: Study,
    sheet: Sheet,
    table: Sequence[SheetRow],
    times: Sequence[int],
    column: str | None,
    numbers: Numbers | None,
) -> tuple[SheetRow, tuple[str, ...]]:
    """The header with the columns to read under varflow's own headings, and any warnings.

    `table` is the header and its rows, and `times` are the columns that hold the times.
    """
    header, *rows = table
    others = {
        n: heading
        for n, heading in enumerate(header.cells)
        if n not in times and (is_injection(heading) or any(is_number(r.cell(n)) for r in rows))
    }
    if column is not None:
        chosen = _chosen(sheet, header, others, column)
        meant = {chosen: others[chosen] if is_injection(others[chosen]) else "load_mw"}
        others = {}
    else:
        for heading in others.values():
            check_spelling(heading, sheet.place(header))
        meant = {n: heading for n, heading in others.items() if is_injection(heading)}
        meant = meant or _numbered(study, sheet.place(header), others, numbers)
        meant = meant or _only_load(sheet.place(header), others)
    unused = [heading for n, heading in others.items() if n not in meant]
    warning = f"{sheet.name}: these are not columns such as {EXAMPLES}, and are not used: "
    cells = [meant.get(n, "") for n in range(len(header.cells))]
    return SheetRow(header.line, cells), (warning + some(unused),) if unused else ()


def _chosen(sheet: Sheet, header: SheetRow, columns: dict[int, str], wanted: str) -> int:
    found = [n for n, heading in columns.items() if fold(heading) == fold(wanted)]
    found = found or [n for n, heading in columns.items() if fold(wanted) in fold(heading)]
    if len(found) != 1:
        listed = some(repr(columns[n]) for n in found or columns) or "none"
        how_many = "several columns" if found else "no column of numbers"
        problem = f"has {how_many} with {wanted!r} in the heading: the choices are {listed}"
        raise InputError(sheet.place(header), problem)
    return found[0]


def _numbered(
    study: Study, place: str, columns: dict[int, str], numbers: Numbers | None
) -> dict[int, str]:
    """Headings such as "3", "Area 3" or "Bus 3", each over that part's load in MW."""
    pattern = r"(area|zone|bus)?[-_#]?([0-9]{1,18})(?:[.,]0+)?(?:[(\[]mw[)\]])?"
    found = {n: m for n, heading in columns.items() if (m := re.fullmatch(pattern, fold(heading)))}
    bare = {int(match[2]) for match in found.values() if not match[1]}
    if bare and not numbers:
        buses = study.grid.buses
        are_areas, are_buses = (bare <= set(buses[c].tolist()) for c in ("area", "number"))
        if are_areas == are_buses:
            doubt = (
                "could be areas or buses" if are_areas else "are neither all areas nor all buses"
            )
            choice = "choose with --numbers areas or --numbers buses, or one of them with --column"
            raise InputError(place, f"the headings {some(sorted(bare))} {doubt}: {choice}")
        numbers = "areas" if are_areas else "buses"
    usual = "area" if numbers == "areas" else "bus"
    return {n: f"load_mw:{match[1] or usual} {int(match[2])}" for n, match in found.items()}


def _only_load(place: str, columns: dict[int, str]) -> dict[int, str]:
    """The one column that plainly has the system's load in MW."""
    if not columns:
        raise InputError(place, f"has no column such as {EXAMPLES}")
    loads = [n for n, heading in columns.items() if re.search("load|demand", fold(heading))]
    if len(loads) == 1 and re.search(r"(?<![a-z])mw(?![a-z])", columns[loads[0]].lower()):
        return {loads[0]: "load_mw"}
    listed = some(repr(columns[n]) for n in loads or columns)
    problem = f"has no column such as {EXAMPLES}. If one of these has the system's load in MW, "
    raise InputError(place, f"{problem}choose it with --column: {listed}")
