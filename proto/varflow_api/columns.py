"""NumPy arrays in and out of a message's repeated numbers.

On the wire a `repeated double` is a tag, a length and the numbers' little-endian bytes. So
columns are copied as blocks, with no Python work for each number, while callers in other
languages see plain lists.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message import Message
from numpy.typing import ArrayLike, NDArray

# Bools, and enums below 128, are varints of one byte.
_COLUMN_TYPES = {
    Field.TYPE_DOUBLE: "<f8",
    Field.TYPE_FIXED32: "<u4",
    Field.TYPE_SFIXED32: "<i4",
    Field.TYPE_SFIXED64: "<i8",
    Field.TYPE_BOOL: "?",
    Field.TYPE_ENUM: "u1",
}
VARINT, FIXED64, BLOCK, FIXED32 = 0, 1, 2, 5


def write_columns(message: Message, columns: Mapping[str, ArrayLike]) -> None:
    """Append each array, flattened, to the repeated field of that name."""
    parts: list[bytes | memoryview] = []
    for name, values in columns.items():
        field = message.DESCRIPTOR.fields_by_name[name]
        data = np.ascontiguousarray(values, _COLUMN_TYPES[field.type]).reshape(-1)
        parts += varint(field.number << 3 | BLOCK), varint(data.nbytes), data.data
    message.MergeFromString(b"".join(parts))


def read_columns(message: Message, names: list[str]) -> dict[str, NDArray[Any]]:
    """The repeated fields of those names, as arrays of their own."""
    blocks = _blocks(memoryview(message.SerializeToString()))
    fields = (message.DESCRIPTOR.fields_by_name[name] for name in names)
    return {
        field.name: np.frombuffer(blocks.get(field.number, b""), _COLUMN_TYPES[field.type]).copy()
        for field in fields
    }


def varint(number: int) -> bytes:
    encoded = bytearray()
    while number > 127:
        encoded.append(number & 127 | 128)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def _read_varint(data: memoryview, at: int) -> tuple[int, int]:
    number = shift = 0
    while data[at] > 127:
        number |= (data[at] & 127) << shift
        at, shift = at + 1, shift + 7
    return number | data[at] << shift, at + 1


def _blocks(data: memoryview) -> dict[int, memoryview]:
    """The length-prefixed fields, by number, of a message that protobuf has just written."""
    blocks, at = {}, 0
    while at < len(data):
        tag, at = _read_varint(data, at)
        if tag & 7 == BLOCK:
            size, at = _read_varint(data, at)
            blocks[tag >> 3] = data[at : at + size]
            at += size
        elif tag & 7 == VARINT:
            at = _read_varint(data, at)[1]
        elif tag & 7 in (FIXED64, FIXED32):
            at += 8 if tag & 7 == FIXED64 else 4
        else:
            break  # A group: only unknown fields, which come last, can be one.
    return blocks
