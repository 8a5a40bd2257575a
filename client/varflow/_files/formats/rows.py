"""One record of a file, whose values are checked as they are taken."""

import json
import math
from collections.abc import Mapping
from typing import Any

from varflow._files.cases.case import Cell, Origin
from varflow._files.nesting import check_json
from varflow._files.text import printable
from varflow_model.errors import InputError

# Between these, no product or quotient that a reader forms can overflow or round to 0.
_LARGEST, _SMALLEST = 1e20, 1e-20


class Row:
    """Each getter raises an `InputError` if its value is unusable, or is missing with no default.

    Attributes:
        cells: The values that are given, by the name of their field.
    """

    __slots__ = ("_place", "cells")

    def __init__(self, cells: Mapping[str, Any], place: str) -> None:
        self.cells, self._place = cells, place

    def __contains__(self, name: str) -> bool:
        return name in self.cells

    def get(self, name: str) -> Any:
        return self.cells.get(name)

    def place(self, name: str = "") -> str:
        return self._place

    def cell(self, name: str) -> Cell | None:
        """Where a writer can put a new value, if anywhere."""
        return None

    def origin(self, value: str = "", scale: float = 1.0, position: str = "") -> Origin:
        """Given the fields that hold a setting times `scale`, and its position."""
        cell = self.cell(value) if value else None
        return Origin((cell,) if cell else (), scale, self.cell(position) if position else None)

    def error(self, problem: str, name: str = "") -> InputError:
        return InputError(self.place(name), printable(problem))

    def text(self, name: str, default: str = "") -> str:
        value = self.get(name)
        return default if value is None else str(value).strip() or default

    def flag(self, name: str, default: bool = False) -> bool:
        if (value := self.get(name)) is None:
            return default
        if (word := str(value).strip().lower()) not in ("true", "false", "1", "0", "1.0", "0.0"):
            raise self.error(f"{word[:40]!r} is neither true nor false, for {name}", name)
        return word[0] in "t1"

    def limit(self, name: str, default: float | None = None) -> float:
        """A number that may be infinite, as files say by a huge one."""
        if (value := self.get(name)) is None:
            if default is None:
                raise self.error(f"lacks {name}, which has no default", name)
            return default
        if math.isnan(number := as_number(value)):
            raise self._unusable(name)
        if abs(number) >= _LARGEST:
            return math.copysign(math.inf, number)
        return number if abs(number) > _SMALLEST else 0.0

    def number(self, name: str, default: float | None = None) -> float:
        if math.isinf(number := self.limit(name, default)):
            raise self._unusable(name)
        return number

    def positive(self, name: str, default: float | None = None) -> float:
        if (number := self.number(name, default)) <= 0:
            raise self.error(f"{name} is {number:g}; it must be above 0", name)
        return number

    def integer(self, name: str, default: int | None = None) -> int:
        if not (number := float(self.number(name, default))).is_integer() or abs(number) > 2**31:
            raise self.error(f"{name} is {number:g}; it must be a whole number", name)
        return int(number)

    def complex(self, real: str, imaginary: str) -> complex:
        """Of two fields that are 0 by default."""
        return complex(self.number(real, 0.0), self.number(imaginary, 0.0))

    def mvar_per_mw(self, name: str, default: float | None = None) -> float:
        """By a field that holds a power factor, and with that field's sign."""
        if not 0 < abs(factor := self.number(name, default)) <= 1:
            raise self.error(f"{name} is {factor:g}, which is not a power factor", name)
        return math.copysign(math.tan(math.acos(abs(factor))), factor)

    def _unusable(self, name: str) -> InputError:
        return self.error(f"{str(self.get(name))[:40]!r} is not a usable number, for {name}", name)


class JsonRow(Row):
    """A row of a table whose fields are listed once. `path` leads to its list of values."""

    __slots__ = ("_columns", "_path", "_width")

    def __init__(self, columns: Mapping[str, int], values: Any, path: Cell, place: str) -> None:
        if not isinstance(values, list):
            raise InputError(place, "must be a list of values")
        super().__init__(given(dict(zip(columns, values, strict=False))), place)
        self._columns, self._path, self._width = columns, path, len(values)

    def cell(self, name: str) -> Cell | None:
        column = self._columns.get(name, self._width)
        return (*self._path, column) if column < self._width else None


def as_number(value: Any) -> float:
    """NaN if it is not one."""
    try:
        return float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        # Fortran writes the exponent of a double with a D.
        text = value.lower() if isinstance(value, str) else ""
        return as_number(text.replace("d", "e")) if "d" in text else math.nan


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """Without the nulls, the NaNs and the empty strings."""
    return {name: each for name, each in values.items() if each == each and each not in (None, "")}


def column_numbers(names: Any, place: str) -> dict[str, int]:
    columns = {str(name): n for n, name in enumerate(names)} if isinstance(names, list) else None
    if columns is None or len(columns) != len(names):
        raise InputError(place, "needs a list of its fields, with none of them twice")
    return columns


def json_object(value: Any, place: str) -> dict[str, Any]:
    """An object, or the one that a string of JSON holds."""
    if isinstance(value, str):
        check_json(value, place)
        try:
            value = json.loads(value)
        except ValueError as error:
            raise InputError(place, f"is not valid JSON: {error}") from None
    if not isinstance(value, dict):
        raise InputError(place, "is missing, or is not a JSON object")
    return value
