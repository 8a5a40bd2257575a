"""Dataclasses to and from the messages whose fields have the same names.

| In the message | In the dataclass |
|---|---|
| repeated number, bool or enum | a 1-D array |
| `Matrix` | a 2-D array |
| message of repeated numbers | a `Table` annotated with its `Schema` |
| repeated message | a `Table` annotated with its `Schema`, or a tuple of dataclasses |
| enum | an `Enum` with the same names, less their prefix |
| an enum `x`, and a text `x_detail` | an `Enum` whose later members go as `nearest` and by value |
| `Timestamp` | a `datetime` |
| map | a dict |
| a list `x`, and a `Selection` named `x_selection` | `x`, which is one or the other |
| a field left out, an empty column or list, or an enum's 0 | the field's default |

`Grid` alone has another shape on the wire, which `grid_message.py` describes.
"""

import dataclasses
from datetime import UTC, datetime
from enum import Enum
from functools import cache
from types import UnionType
from typing import (
    Annotated,
    Any,
    NamedTuple,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from google.protobuf import message_factory
from google.protobuf.message import Message

from varflow_api.columns import read_columns, write_columns
from varflow_api.grid_message import GridMessage
from varflow_api.rows import Cells, read_rows, write_rows
from varflow_api.v1.matrix_pb2 import Matrix
from varflow_model.arrays import Floats, Schema, Table
from varflow_model.control_kinds import Control
from varflow_model.errors import InputError, within
from varflow_model.grid import Grid
from varflow_model.recent import Recent
from varflow_model.selection import Selection

MAX_ITEMS = 1_000_000
"""In one list. Checked first, as an entry of two bytes can become hundreds."""

# A large study has thousands of controls, which a new snapshot of it seldom changes.
_RECENTLY_WRITTEN, _RECENTLY_READ = Recent[Message](), Recent[tuple[Any, ...]]()

_ENDINGS = _SELECTION, _DETAIL = "_selection", "_detail"

M = TypeVar("M", bound=Message)
T = TypeVar("T")


class _Field(NamedTuple):
    name: str
    form: str
    python: Any  # The class of the value, the class of a tuple's items, or a table's schema.
    proto: Any
    required: bool
    has_presence: bool
    may_select: bool
    has_detail: bool


def encode(value: Any, message: M) -> M:
    """Fill `message` from a dataclass, and return it."""
    if isinstance(value, Grid):
        value = GridMessage.of(value)
    message.SetInParent()
    columns = {}
    for field in _fields(value.__class__, message.DESCRIPTOR):
        item = getattr(value, field.name)
        if item is None:
            continue
        if field.may_select and isinstance(item, Selection):
            encode(item, getattr(message, field.name + _SELECTION))
        elif field.form == "scalar":
            try:
                setattr(message, field.name, item)
            except (TypeError, ValueError, OverflowError):
                raise InputError(field.name, f"cannot be {item!r}") from None
        elif field.form == "column":
            columns[field.name] = item
        else:
            _write(message, field, item)
    if columns:
        write_columns(message, columns)
    return message


def decode(message: Message, cls: type[T]) -> T:
    """Make a dataclass from `message`. An `InputError` gives the path of the field at fault."""
    if cls is Grid:
        return cast(T, decode(message, GridMessage).to_grid())
    values: dict[str, Any] = {}
    columns = []
    for field in _fields(cls, message.DESCRIPTOR):  # type: ignore[arg-type]
        if field.form == "column":
            if field.required or getattr(message, field.name):
                columns.append(field.name)
        elif field.may_select and message.HasField(name := field.name + _SELECTION):
            if getattr(message, field.name):
                raise InputError(name, f"cannot be given together with {field.name}")
            values[field.name] = decode_at(name, getattr(message, name), Selection)
        elif field.has_detail and (member := _detailed(message, field)):
            values[field.name] = member
        elif _is_set(message, field):
            item = getattr(message, field.name)
            values[field.name] = item if field.form == "scalar" else _read(item, field)
        elif field.required:
            raise InputError(field.name, "is required")
    if columns:
        values |= read_columns(message, columns)
    return cls(**values)


def decode_at(path: str, message: Message, cls: type[T]) -> T:
    """`decode` a message that lies at `path` in a request."""
    with within(path):
        return decode(message, cls)


def write_matrix(matrix: Matrix, values: Floats) -> None:
    matrix.rows, matrix.columns = values.shape
    if values.size:  # Most of a batch's details are empty, since they were not asked for.
        write_columns(matrix, {"values": values})


def read_matrix(matrix: Matrix, path: str) -> Floats:
    if matrix.rows * matrix.columns != len(matrix.values):
        raise InputError(
            f"{path}.values",
            f"has {len(matrix.values)} numbers, but {matrix.rows} rows of "
            f"{matrix.columns} columns need {matrix.rows * matrix.columns}",
        )
    if not matrix.values:
        return np.empty((matrix.rows, matrix.columns))
    # Recent protobuf runtimes hand their numbers to NumPy in one copy.
    direct = hasattr(matrix.values, "__array__")
    values = np.array(matrix.values) if direct else read_columns(matrix, ["values"])["values"]
    return values.reshape(matrix.rows, matrix.columns)


def _write(message: Message, field: _Field, item: Any) -> None:
    target = getattr(message, field.name)
    match field.form:
        case "matrix":
            write_matrix(target, item)
        case "table":
            _write_table(message, item, field)
        case "columns":
            write_columns(target, {name: item[name] for name in field.python.columns})
            target.SetInParent()
        case "record":
            encode(item, target)
        case "records":
            _write_records(message, field, item)
        case "list":
            target.extend(item)
        case "map":
            target.update(item)
        case "time":
            target.FromDatetime(item)
        case "enum":
            if field.has_detail and item is not item.nearest:
                setattr(message, field.name + _DETAIL, item.value)
                item = item.nearest
            setattr(message, field.name, _numbers(field.proto.enum_type)[item.name])


def _read(item: Any, field: _Field) -> Any:
    if field.form in ("table", "records", "list") and len(item) > MAX_ITEMS:
        raise InputError(field.name, f"has {len(item):,} entries; the limit is {MAX_ITEMS:,}")
    match field.form:
        case "matrix":
            return read_matrix(item, field.name)
        case "table":
            return _read_table(item, field)
        case "columns":
            columns = read_columns(item, list(field.python.columns))
            return field.python.new(min(map(len, columns.values())), **columns)
        case "record":
            return decode_at(field.name, item, field.python)
        case "records":
            return _read_records(item, field) if item else ()
        case "list":
            return tuple(item)
        case "map":
            return dict(sorted(item.items()))
        case "time":
            return item.ToDatetime(UTC)
    if (name := _names(field.proto.enum_type).get(item)) is None:
        raise InputError(field.name, f"{item} is not a {field.proto.enum_type.name}")
    return field.python[name]


def _write_records(message: Message, field: _Field, records: tuple[Any, ...]) -> None:
    def write(target: Message) -> Message:
        for each in records:
            encode(each, getattr(target, field.name).add())
        return target

    if field.python is Control and records:
        message.MergeFrom(_RECENTLY_WRITTEN.get((records,), lambda: write(type(message)())))
    else:
        write(message)


def _read_records(messages: Any, field: _Field) -> tuple[Any, ...]:
    def read() -> tuple[Any, ...]:
        records: list[Any] = []
        try:
            for message in messages:
                records.append(decode(message, field.python))
        except InputError as error:
            raise error.within(f"{field.name}[{len(records)}]") from None
        return tuple(records)

    if field.python is Control:
        return _RECENTLY_READ.get(([each.SerializeToString() for each in messages],), read)
    return read()


def _write_table(message: Message, table: Table, field: _Field) -> None:
    fields, columns = field.proto.message_type.fields_by_name, {}
    for name, default in field.python.defaults.items():
        values = table[name]
        if not fields[name].has_presence or default is None:
            given = values.astype(np.bool_)
        else:
            given = ~np.isnan(values) if default != default else values != default
        if not len(rows := np.flatnonzero(given)):
            continue
        cells: Any = values[rows]
        if default is None:
            blank = message_factory.GetMessageClass(fields[name].message_type)
            cells = [encode(cell, blank()).SerializeToString() for cell in cells]
        elif isinstance(default, str):
            cells = [cell.encode() for cell in cells]
        columns[name] = Cells(rows, cells)
    write_rows(message, field.name, len(table), columns)


def _read_table(messages: Any, field: _Field) -> Table:
    schema: Schema = field.python
    table, descriptor = schema.new(len(messages)), field.proto.message_type
    columns = read_rows(messages, descriptor)
    for name, default in schema.defaults.items():
        if default and not descriptor.fields_by_name[name].has_presence:
            table[name] = 0
        if name not in columns:
            continue
        rows, cells = columns[name]
        if default is None:
            for i in rows.tolist():
                path, record = f"{field.name}[{i}].{name}", getattr(messages[i], name)
                table[name][i] = decode_at(path, record, schema.columns[name])
        else:
            table[name][rows] = [c.decode() for c in cells] if isinstance(default, str) else cells
    return table


def _detailed(message: Message, field: _Field) -> Enum | None:
    """None also for a member that only a later release has."""
    member: Enum | None = field.python.__members__.get(
        getattr(message, field.name + _DETAIL).upper()
    )
    return member


def _is_set(message: Message, field: _Field) -> bool:
    if field.has_presence:
        return message.HasField(field.name)
    if field.form == "list" and not field.required:
        return len(getattr(message, field.name)) > 0
    return field.form != "enum" or getattr(message, field.name) != 0


@cache
def _numbers(enum_type: Any) -> dict[str, int]:
    prefix = enum_type.values[0].name.removesuffix("UNSPECIFIED")
    return {value.name.removeprefix(prefix): value.number for value in enum_type.values}


@cache
def _names(enum_type: Any) -> dict[int, str]:
    return {number: name for name, number in _numbers(enum_type).items()}


@cache
def _fields(cls: Any, descriptor: Any) -> tuple[_Field, ...]:
    hints, found = get_type_hints(cls, include_extras=True), []
    for field in dataclasses.fields(cls):
        proto = descriptor.fields_by_name[field.name]
        required = field.default is field.default_factory is dataclasses.MISSING
        form, python = _form(hints[field.name], proto)
        selects, details = (field.name + end in descriptor.fields_by_name for end in _ENDINGS)
        further = proto.has_presence, selects, details and form == "enum"
        found.append(_Field(field.name, form, python, proto, required, *further))
    return tuple(found)


def _form(hint: Any, proto: Any) -> tuple[str, Any]:
    if get_origin(hint) in (Union, UnionType):
        hint = get_args(hint)[0]
    origin = get_origin(hint) or hint
    if origin is Annotated:
        return "columns" if proto.has_presence else "table", get_args(hint)[1]
    if origin is np.ndarray:
        return "column" if proto.message_type is None else "matrix", hint
    if origin is tuple:
        return "records" if proto.message_type else "list", get_args(hint)[0]
    if origin is dict:
        return "map", hint
    if origin is datetime:
        return "time", hint
    if issubclass(origin, Enum):
        return "enum", hint
    return "record" if proto.message_type else "scalar", hint
