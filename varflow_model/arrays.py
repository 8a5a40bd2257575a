"""The array types used throughout, and tables with declared columns."""

from enum import IntEnum
from typing import Any, NoReturn, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Table = NDArray[np.void]
"""A structured array with one row for each element, laid out by a `Schema`."""

_COLUMN_TYPES = {float: "f8", int: "i8", bool: "?"}


class Schema:
    """The columns of a table, each declared by the value that it holds when none is given.

    A column of optional records is declared by their class, and holds None by default.
    """

    def __init__(self, **columns: Any) -> None:
        self.columns = columns
        self.defaults = {k: None if isinstance(v, type) else v for k, v in columns.items()}
        self.dtype = np.dtype([(name, _column_type(v)) for name, v in self.defaults.items()])

    def new(self, size: int, **columns: ArrayLike) -> Table:
        table: Table = np.zeros(size, self.dtype)
        defaults = {name: each for name, each in self.defaults.items() if each != 0}
        for name, values in (defaults | columns).items():
            table[name] = values
        return table

    def taken_from(self, other: Table) -> Table:
        """A table of this schema, with the columns that `other` shares with it."""
        shared = self.columns.keys() & set(other.dtype.names or ())
        return self.new(len(other), **{name: other[name] for name in shared})


def copied(table: Table) -> Table:
    """`table.copy()` takes ten times as long, if there is a column of text."""
    return table[np.ones(len(table), np.bool_)]


class ReadOnlyList(list[str]):
    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("this list is read-only: list(...) gives a copy to change")

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (list(self),)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A view, for an array whose owner would not notice a change to it."""
    view = array.view()
    view.flags.writeable = False
    return view


def column_enum(table: Table, name: str) -> type[IntEnum] | None:
    """The enumeration whose values a column holds, if it was declared by one."""
    metadata: Any = table.dtype[name].metadata or {}
    return cast("type[IntEnum] | None", metadata.get("enum"))


def _column_type(default: Any) -> np.dtype[Any]:
    if isinstance(default, IntEnum):
        return np.dtype("i8", metadata={"enum": type(default)})
    return np.dtype(_COLUMN_TYPES.get(type(default), "O"))
