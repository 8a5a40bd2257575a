"""The generating units that users hold, and reading them from CSV."""

import dataclasses
import os
import re
from pathlib import Path

import numpy as np

from varflow._files.fixed import Fixed
from varflow._files.spreadsheet import Sheet, SheetRow, fold, read_sheet
from varflow_model.dispatch import Dispatch, KronLoss, Unit
from varflow_model.errors import InputError, some
from varflow_model.fleet import Fleet

BUNDLED_DEMAND_MW = {"ceed30": 283.4}

_REQUIRED = ("pmin_mw", "pmax_mw", "a", "b", "c")
_OPTIONAL = ("d", "e", "alpha", "beta", "eta", "xi", "lambda")
_PAIRS = (("d", "e"), ("xi", "lambda"))
_SPELLINGS = {
    "pmin": "pmin_mw",
    "pminmw": "pmin_mw",
    "pmax": "pmax_mw",
    "pmaxmw": "pmax_mw",
    "name": "unit",
    "exponent": "lambda",
    **dict(zip("αβηξλ", ("alpha", "beta", "eta", "xi", "lambda"), strict=True)),
}


class Units(Fixed):
    """Generating units with their costs, emissions and losses. Get them from `load_units`.

    Attributes:
        name: The bundled name or the file's name.
        warnings: What the file's reader left out.
    """

    _INSTEAD = "load_units(units, {}=...)"

    def __init__(self, name: str, definition: Dispatch, warnings: tuple[str, ...] = ()) -> None:
        Fleet(definition)
        self._definition = definition
        self.name = name
        self.warnings = warnings

    def __repr__(self) -> str:
        return f"<Units {self.name!r}: {len(self._definition.units)} units>"

    def _with(self, **changes: float | None) -> "Units":
        """With each of the demand, the weight and the price that is not None."""
        definition = self._definition
        for field, value in changes.items():
            if value is not None:
                try:
                    number = {field: float(value)}
                except (TypeError, ValueError, OverflowError):
                    raise InputError(field, f"must be a number, not {value!r}") from None
                definition = dataclasses.replace(definition, **number)  # type: ignore[arg-type]
        return Units(self.name, definition, self.warnings)


UnitsSource = Units | str | os.PathLike[str]


def names_units(source: object) -> bool:
    """Whether something that could be a study is units instead."""
    if isinstance(source, str | os.PathLike):
        return source in BUNDLED_DEMAND_MW or Path(source).suffix.lower() in (".csv", ".tsv")
    return isinstance(source, Units)


def load_units(
    source: UnitsSource,
    *,
    demand_mw: float | None = None,
    weight: float | None = None,
    emission_price: float | None = None,
) -> Units:
    """Units from "ceed30" or a CSV file, and what `Client.dispatch` is to ask of them."""
    if isinstance(source, str) and source in BUNDLED_DEMAND_MW:
        units = _read(Path(__file__).parents[1] / "_data" / f"{source}.csv", source)
        source = units._with(demand_mw=BUNDLED_DEMAND_MW[source])
    elif isinstance(source, str | os.PathLike):
        path = Path(source)
        if not path.suffix and not os.path.lexists(path):
            known = some(BUNDLED_DEMAND_MW)
            raise InputError(str(path), f"is neither a CSV file of units nor one of: {known}")
        source = _read(path, path.name)
    elif not isinstance(source, Units):
        raise InputError("units", f"must be a name, a path or Units, not {type(source).__name__}")
    return source._with(demand_mw=demand_mw, weight=weight, emission_price=emission_price)


def _key(heading: str) -> str:
    """A heading as the docs spell it. The power columns may name no unit but MW."""
    key = re.sub(r"[-_.()\[\]]", "", fold(heading))
    bare = re.sub(r"[(\[].*", "", fold(heading))
    if _SPELLINGS.get(bare, bare) in (*"abc", *_OPTIONAL):
        key = bare
    return _SPELLINGS.get(key, key)


def _read(path: Path, name: str) -> Units:
    sheet = read_sheet(path)
    top = sheet.find_header([*_REQUIRED, *_OPTIONAL], _key)
    if top is None:
        raise InputError(sheet.name, f"needs a header row that names {', '.join(_REQUIRED)}")
    header, body = sheet.rows[top], sheet.rows[top + 1 :]
    columns, ignored = _columns(sheet, header, body)
    totals = sheet.totals(body, [columns[key] for key in _REQUIRED])
    body = [row for row in body if row not in totals]

    def numbers(keys: list[str], blank: float | None = None) -> dict[str, list[float]]:
        values = sheet.numbers(body, [columns[key] for key in keys], header.cells, blank)
        return dict(zip(keys, values.T.tolist(), strict=True))

    values = numbers([*_REQUIRED]) | numbers([k for k in _OPTIONAL if k in columns], blank=0.0)
    values["exponent"] = values.pop("lambda", [0.0] * len(body))
    names = [row.cell(columns["unit"]) if "unit" in columns else "" for row in body]
    units = tuple(
        Unit(label or str(i + 1), **{key: column[i] for key, column in values.items()})
        for i, label in enumerate(names)
    )
    warnings = sheet.text.warnings("".join(names))
    warnings += tuple(f"{sheet.place(row)} is a total of other rows, not a unit" for row in totals)
    if ignored:
        warnings += (f"{name}: these columns are not used: {some(ignored)}",)

    def place(field: str) -> str:
        if match := re.fullmatch(r"units\[(\d+)\]\.(\w+)", field):
            return sheet.place(body[int(match[1])], header.cells[columns[_key(match[2])]])
        return f"{sheet.name}: {'the loss columns' if field.startswith('loss') else field}"

    loss = _loss(sheet, header, body, columns)
    try:
        return Units(name, Dispatch(units, loss=loss), warnings)
    except InputError as error:
        raise error.renamed(lambda field: field and place(field)) from None


def _columns(
    sheet: Sheet, header: SheetRow, body: list[SheetRow]
) -> tuple[dict[str, int], list[str]]:
    """Where each known column is, and the headings of the others."""
    columns: dict[str, int] = {}
    ignored = []
    for i, heading in enumerate(header.cells):
        key = _key(heading)
        if key in columns:
            raise InputError(sheet.place(header), f"has two columns for {key}")
        if key in ("unit", *_REQUIRED, *_OPTIONAL) or re.fullmatch(r"b[0-9]{1,5}", key):
            columns[key] = i
        elif heading:
            ignored.append(heading)
    missing = [key for key in _REQUIRED if key not in columns]
    for pair in _PAIRS:
        missing += [key for key in pair if key not in columns and columns.keys() & pair]
    if missing:
        found = some(filter(None, header.cells))
        raise InputError(sheet.place(header), f"has no column {some(missing)}; it has {found}")
    if not body:
        raise InputError(sheet.name, "has a header but no units")
    for row in body:
        for size, rate in _PAIRS:
            if (
                size in columns
                and row.cell(columns[size]).strip("0.,")
                and not row.cell(columns[rate])
            ):
                raise InputError(sheet.place(row, rate), f"is empty, but {size} needs it")
        if len(row.cells) > len(header.cells):
            raise InputError(
                sheet.place(row),
                f"has {len(row.cells)} cells, but the header has {len(header.cells)}: "
                "look for a comma inside a name or a number",
            )
    return columns, ignored


def _loss(
    sheet: Sheet, header: SheetRow, body: list[SheetRow], columns: dict[str, int]
) -> KronLoss | None:
    given = [key for key in columns if re.fullmatch(r"b[0-9]+", key)]
    if not given:
        return None
    matrix = [f"b{i + 1}" for i in range(len(body))]
    if set(given) - {"b0", "b00"} != set(matrix):
        raise InputError(
            sheet.place(header),
            f"the loss matrix of {len(body)} units needs the columns b1 to b{len(body)}, "
            f"not {some(given)}",
        )

    def numbers(keys: list[str], blank: float | None) -> np.ndarray:
        return sheet.numbers(body, [columns[k] for k in keys if k in columns], header.cells, blank)

    constants = np.unique(numbers(["b00"], 0.0))
    if len(constants := constants[constants != 0]) > 1:
        raise InputError(sheet.place(header, "b00"), "is one number: give it in one row only")
    return KronLoss(numbers(matrix, None), numbers(["b0"], 0.0).ravel(), float(constants.sum()))
