"""Replacing parts of a text file, with its encoding and its line ends kept."""

import codecs
from collections.abc import Callable, Iterable
from typing import NamedTuple

from varflow._files.text import unicode_form
from varflow._files.write_back.changes import Changes, check_all_written


class Edit(NamedTuple):
    start: int
    end: int
    text: str


def number(value: float) -> str:
    """Enough digits to keep the verdict, and none of rounding noise."""
    return repr(float(f"{value:.13g}"))


def edited(data: bytes, find: Callable[[str], Iterable[Edit]]) -> bytes:
    """A byte that is not UTF-8 stands for itself, so a legacy code page comes through unchanged."""
    encoding = unicode_form(data)
    if encoding in ("utf-16", "utf-32"):  # Name the byte order, so that the mark stays as it is.
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"
    text, parts, done = data.decode(encoding, errors), list[str](), 0
    for start, end, new in sorted(set(find(text))):
        parts += text[done:start], new
        done = end
    return "".join([*parts, text[done:]]).encode(encoding, errors)


def in_text(find: Callable[[str, Changes], Iterable[Edit]]) -> Callable[[bytes, Changes], bytes]:
    def write(data: bytes, changes: Changes) -> bytes:
        written = edited(data, lambda text: find(text, changes))
        check_all_written(changes)
        return written

    return write
