"""Checking a version 5 MAT-file before SciPy reads it. SciPy believes every size that it is told.

This walks the data elements in the order in which SciPy's reader will.
"""

import math
import struct
import zlib

from varflow._files.text import MAX_NESTING

MAX_ARRAYS = 2_000_000
DENSE_BELOW = 3000
"""A sparse matrix with fewer rows and columns than this is kept, as a dense one."""
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 0x800
_DAMAGED = "an array is not as long as it says"


class TooLarge(Exception):
    pass


class MatChecker:
    """Raises `TooLarge` if a file is beyond a limit, and `ValueError` if it is damaged."""

    def __init__(self, max_bytes: int) -> None:
        self._bytes_left, self._arrays_left = max_bytes, MAX_ARRAYS

    def check(self, data: bytes) -> None:
        if 0 in data[:4]:  # Version 4, which has neither nesting nor compression.
            return
        self._order, at = "<" if data[126:128] == b"IM" else ">", 128
        while at < len(data):
            self._data, self._at = memoryview(data), at
            kind, length = self._numbers("II")
            at = self._at + length
            if kind == _COMPRESSED:
                packed = self._data[self._at : at]
                self._data = memoryview(zlib.decompressobj().decompress(packed, self._bytes_left))
                self._spend(len(self._data))
                self._at = 0
            else:
                self._at -= 8
            self._array(1)
            if kind != _COMPRESSED and self._at > at + 7:
                raise ValueError(_DAMAGED)

    def _array(self, depth: int) -> None:
        self._arrays_left -= 1
        if depth > MAX_NESTING:
            raise TooLarge(f"nests cells or structs more than {MAX_NESTING} deep")
        if self._arrays_left < 0:
            raise TooLarge(f"holds more than {MAX_ARRAYS:,} arrays, counting each cell")
        kind, length = self._numbers("II")
        if kind != _MATRIX:
            raise ValueError("an array is missing")
        for _ in range(self._contents() if length else 0):
            self._array(depth + 1)

    def _contents(self) -> int:
        """Pass over an array's header and data. Returns the number of arrays within it."""
        flags = self._numbers("IIII")[2]
        if (kind := flags & 0xFF) == _OPAQUE:
            for _ in range(3):
                self._element()
            return 1
        sides = self._element()[:128]
        shape = struct.unpack(f"{self._order}{len(sides) // 4}I", sides)
        size = math.prod(max(side, 1) for side in shape)
        self._element()
        if kind in (_CELL, _STRUCT, _OBJECT):
            fields = 1
            if kind != _CELL:
                if kind == _OBJECT:
                    self._element()
                (name_length,) = struct.unpack(f"{self._order}I", self._element())
                fields = len(self._element()) // max(name_length, 1)
            self._spend(8 * size * max(fields, 1))
            return math.prod(shape) * fields
        if kind == _CHAR or (kind == _SPARSE and max(shape) < DENSE_BELOW):
            self._spend(8 * size)
        parts = {_FUNCTION: 0, _CHAR: 1}.get(
            kind, 1 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX)
        )
        for _ in range(parts):
            self._element()
        return int(kind == _FUNCTION)

    def _element(self) -> memoryview:
        kind, length = self._numbers("II")
        if small := kind >> 16:  # Up to four bytes lie within the tag.
            kind, content = kind & 0xFFFF, self._data[self._at - 4 : self._at][:small]
        else:
            content = self._data[self._at : self._at + length]
            self._at += length + -length % 8
        if kind not in _DATA_TYPES or len(content) != (small or length):
            raise ValueError(_DAMAGED)
        return content

    def _numbers(self, form: str) -> tuple[int, ...]:
        self._at += 4 * len(form)
        if self._at > len(self._data):
            raise ValueError("it is cut short")
        return struct.unpack_from(self._order + form, self._data, self._at - 4 * len(form))

    def _spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left <= 0:
            raise TooLarge("unpacks to more than the limit on a case file's size")
