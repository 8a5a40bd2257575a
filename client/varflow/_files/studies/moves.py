"""Reading a CSV file of moves, as `save_moves` writes it and as an operator may edit it."""

from pathlib import Path

from varflow._files.spreadsheet import Sheet, SheetRow, fold, read_sheet
from varflow._files.studies.study import Study
from varflow._files.studies.values import suggestion
from varflow_model.arrays import Floats
from varflow_model.errors import Faults, InputError
from varflow_model.plausibility import doubtful_settings

_WAYS = ("after", "after_kv", "position_after")
_SAME = 1e-4
"""The share of a setting that rounding in a spreadsheet may have changed it by."""


def read_moves(study: Study, path: Path) -> tuple[Floats, tuple[str, ...]]:
    """The present settings with the file's moves made, and warnings."""
    sheet, controls = read_sheet(path), study.controls
    top = sheet.find_header(["name", "before", *_WAYS])
    headings = [] if top is None else [fold(cell) for cell in sheet.rows[top].cells]
    if top is None or "name" not in headings or not set(headings) & set(_WAYS):
        raise InputError(sheet.name, "needs a header row that names the columns name and after")
    places = {fold(name): i for i, name in enumerate(controls.names)}
    vector, faults, seen, warnings = controls.present.copy(), Faults(), set(), []
    rows = [row for row in sheet.rows[top + 1 :] if row.cells != sheet.rows[top].cells]
    numeric = [headings.index(key) for key in ("before", "after", "worth_mw") if key in headings]
    unknown = [row for row in rows if fold(row.cell(headings.index("name"))) not in places]
    totals = [row for row in sheet.totals(rows, numeric) if row in unknown] if unknown else []
    for row in (row for row in rows if row not in totals):
        try:
            name = row.cell(headings.index("name"))
            if (i := places.get(fold(name))) is None:
                problem = f"{name[:40]!r} is not a control: {suggestion(name, controls.names)}"
                raise InputError(sheet.place(row), problem)
            if i in seen:
                raise InputError(sheet.place(row), f"{name} is listed more than once")
            seen.add(i)
            given = _numbers(sheet, row, headings)
            vector[i] = _setting(study, i, given, sheet.place(row))
            if abs(given.get("before", now := controls.present[i]) - now) > _SAME * max(
                abs(now), 1
            ):
                warnings.append(
                    f"{sheet.place(row)}: {name} is now at {now:g}, not {given['before']:g}"
                )
        except InputError as error:
            faults.add(*error.faults[0])
    faults.raise_any()
    return vector, (*warnings, *doubtful_settings(study._resolved, vector[None]))


def _numbers(sheet: Sheet, row: SheetRow, headings: list[str]) -> dict[str, float]:
    keys = [k for k in ("before", *_WAYS) if k in headings and row.cell(headings.index(k))]
    values = sheet.numbers([row], [headings.index(key) for key in keys], headings)
    return dict(zip(keys, values[0].tolist(), strict=True))


def _setting(study: Study, i: int, given: dict[str, float], place: str) -> float:
    """A setting may be given as its value, in kV or as a position. Those given must agree."""
    controls, base_kv = study.controls, study._resolved.devices[i].base_kv
    values = {"after": given["after"]} if "after" in given else {}
    if "after_kv" in given:
        if not base_kv:
            raise InputError(
                place, f"{controls.names[i]} has no base voltage, so after_kv cannot be used"
            )
        values["after_kv"] = given["after_kv"] / base_kv
    if "position_after" in given:
        if (setting := controls._setting_at(i, given["position_after"])) is None:
            raise InputError(
                place, f"{controls.names[i]} has no position {given['position_after']:g}"
            )
        values["position_after"] = setting
    if not values:
        raise InputError(place, "gives no new setting")
    (first, value), *others = values.items()
    for key, other in others:
        if abs(other - value) > _SAME * max(abs(value), 1):
            problem = f"{first} gives {value:g} but {key} gives {other:g}: clear the one not meant"
            raise InputError(place, problem)
    return values.get("position_after", value)
