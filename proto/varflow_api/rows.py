"""NumPy columns in and out of a repeated message, which is how the wire holds a table.

Protobuf's own classes take a Python call for each cell, which for a large grid is far more than
its power flow. Here the bytes of all rows are written or read together, one field at a time.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.descriptor import Descriptor
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import Message
from numpy.typing import NDArray

from varflow_api.columns import BLOCK, FIXED64, VARINT, varint
from varflow_model.arrays import Bools, Ints

Bytes = NDArray[np.uint8]

_WIRE_TYPES = {
    Field.TYPE_DOUBLE: FIXED64,
    Field.TYPE_INT64: VARINT,
    Field.TYPE_BOOL: VARINT,
    Field.TYPE_ENUM: VARINT,
    Field.TYPE_STRING: BLOCK,
    Field.TYPE_MESSAGE: BLOCK,
}
_LONGEST_VARINT = 10


class Cells(NamedTuple):
    """One field of the rows that have it. Strings and messages are lists of bytes."""

    rows: Ints
    values: Any


def write_rows(message: Message, name: str, count: int, columns: Mapping[str, Cells]) -> None:
    """Append `count` rows to the repeated field of that name."""
    table: Any = message.DESCRIPTOR.fields_by_name[name]
    fields = table.message_type.fields_by_name
    pieces = [piece for key, cells in columns.items() for piece in _pieces(fields[key], cells)]
    sizes = np.zeros(count, np.int64)
    for rows, _, lengths in pieces:
        sizes[rows] += lengths
    headers = _tagged(table, _varints(sizes))
    sizes += headers.shape[1]
    data, at = np.empty(sizes.sum(), np.uint8), sizes.cumsum() - sizes
    for rows, content, lengths in (np.arange(count), headers, headers.shape[1]), *pieces:
        if content.ndim == 2:
            _windows(data, content.shape[1])[at[rows]] = content
        else:
            shifts = at[rows] - (np.cumsum(lengths) - lengths)
            data[shifts.repeat(lengths) + np.arange(len(content))] = content
        at[rows] += lengths
    message.MergeFromString(data.tobytes())


def read_rows(messages: Sequence[Message], descriptor: Descriptor) -> dict[str, Cells]:
    """Protobuf writes fields in the order of their numbers, and those it does not know last."""
    encoded = [message.SerializeToString() for message in messages]
    sizes = np.fromiter(map(len, encoded), np.int64, len(encoded))
    text = b"".join([*encoded, bytes(_LONGEST_VARINT)])
    data, ends = np.frombuffer(text, np.uint8), sizes.cumsum()
    at, columns = ends - sizes, {}
    for field in sorted(descriptor.fields, key=lambda field: field.number):
        tag, has = _tag(field), at < ends
        for n, byte in enumerate(tag):
            has &= data[n:][at] == byte
        if not len(rows := np.flatnonzero(has)):
            continue
        begins = at[rows] + len(tag)
        if field.type == Field.TYPE_DOUBLE:
            values, at[rows] = _windows(data, 8)[begins].view("<f8")[:, 0], begins + 8
        else:
            values, at[rows] = _read_varints(data, begins)
        if _WIRE_TYPES[field.type] == BLOCK:
            places = zip(at[rows].tolist(), (at[rows] + values).tolist(), strict=True)
            at[rows] += values
            values = [text[begin:end] for begin, end in places]
        columns[field.name] = Cells(rows, values)
    return columns


def _pieces(field: Field, cells: Cells) -> Iterator[tuple[Ints, Bytes, Ints | int]]:
    """Rows, their bytes and their lengths. Bytes of unequal lengths lie end to end."""
    rows, values = cells
    if _WIRE_TYPES[field.type] == BLOCK:
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        headers = _tagged(field, _varints(lengths))
        yield rows, headers, headers.shape[1]
        yield rows, np.frombuffer(b"".join(values), np.uint8), lengths
        return
    if field.type == Field.TYPE_DOUBLE:
        content = _tagged(field, np.ascontiguousarray(values, "<f8")[:, None].view(np.uint8))
    else:
        content = _tagged(field, _varints(values.astype(np.int64)))
    yield rows, content, content.shape[1]


def _tag(field: Field) -> bytes:
    return varint(field.number << 3 | _WIRE_TYPES[field.type])


def _tagged(field: Field, content: Bytes) -> Bytes:
    tag = np.frombuffer(_tag(field), np.uint8)
    return np.hstack([np.broadcast_to(tag, (len(content), len(tag))), content])


def _varints(numbers: Ints) -> Bytes:
    """A row for each, padded to the length of the longest, as the encoding allows."""
    unsigned = numbers.view(np.uint64)
    shifts = 7 * np.arange(len(varint(int(unsigned.max(initial=0)))), dtype=np.uint64)
    content: Bytes = (unsigned[:, None] >> shifts).astype(np.uint8) | np.uint8(128)
    content[:, -1] &= 127
    return content


def _read_varints(data: Bytes, begins: Ints) -> tuple[Ints, Ints]:
    """The numbers, and where each ends."""
    numbers, ends = np.zeros(len(begins), np.int64), begins.copy()
    going: Bools = np.ones(len(begins), np.bool_)
    for shift in range(0, 7 * _LONGEST_VARINT, 7):
        byte = np.where(going, data[ends], 0)
        numbers |= (byte & 127).astype(np.int64) << shift
        ends += going
        if not (going := byte > 127).any():
            break
    return numbers, ends


def _windows(data: Bytes, width: int) -> Bytes:
    """A view with a row for each place in `data`."""
    shape = max(len(data) - width + 1, 0), width
    return np.lib.stride_tricks.as_strided(data, shape, (1, 1))
