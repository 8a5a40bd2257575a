"""Results as plain lists and dicts, fit for JSON."""

import dataclasses
import math
from collections.abc import Mapping
from datetime import datetime
from enum import Enum
from typing import Any

import numpy as np

from varflow_model.arrays import Table, column_enum


def table_columns(table: Table) -> dict[str, list[Any]]:
    """A table as lists, with the members of an enumeration given by name."""
    columns = {name: table[name].tolist() for name in table.dtype.names or ()}
    for name, cells in columns.items():
        if enum := column_enum(table, name):
            names = {member.value: plain(member) for member in enum}
            columns[name] = [names.get(cell) for cell in cells]
    return columns


def plain(value: Any) -> Any:
    """NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, Enum):
        return value.value if isinstance(value, str) else value.name.lower()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray) and value.dtype.names:
        columns = table_columns(value)
        rows = zip(*columns.values(), strict=True)
        return [plain(dict(zip(columns, row, strict=True))) for row in rows]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, datetime):
        return value.isoformat()
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return value
