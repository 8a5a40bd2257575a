"""Replacing some values of a text file. All else keeps its bytes, encoding and line ends."""

import codecs
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from varflow._files.cases.case import Cell
from varflow._files.text import unicode_form

Values = Mapping[Cell, float]
"""A position is an `int`."""
Writer = Callable[[bytes, Values], bytes]

_DECODER, _BETWEEN_VALUES = json.JSONDecoder(), re.compile("[\\s,:\ufeff]*")


class Edit(NamedTuple):
    start: int
    end: int
    text: str


def written(value: float) -> str:
    """Enough digits to keep the verdict, and none of rounding noise."""
    return str(value) if isinstance(value, int) else repr(float(f"{value:.13g}"))


def edited(data: bytes, find: Callable[[str], Iterable[Edit]]) -> bytes:
    """A byte that is not UTF-8 stands for itself, so a legacy code page comes through unchanged."""
    encoding = unicode_form(data)
    if encoding in ("utf-16", "utf-32"):  # Name the byte order, so that the mark stays as it is.
        encoding += "-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be"
    errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"
    text = data.decode(encoding, errors)
    return _applied(text, find(text)).encode(encoding, errors)


def in_text(find: Callable[[str, Values], Iterable[Edit]]) -> Writer:
    return lambda data, values: edited(data, lambda text: find(text, values))


def line_spans(text: str) -> list[tuple[int, int]]:
    """Where each line of the decoded text lies, without its end or any byte-order mark."""
    lines = re.finditer("\ufeff*([^\r\n]*?)(?:\r\r\n|\r\n|\r|\n|[\x1a\x00]*\\Z)", text)
    return [line.span(1) for line in lines]


def json_edits(text: str, values: Values) -> Iterator[Edit]:
    """A cell is a path of keys and indexes, which may lead on into a string that holds JSON."""
    return _within(text, _next_value(text, 0), values)


def _applied(text: str, edits: Iterable[Edit]) -> str:
    parts, done = list[str](), 0
    for start, end, new in sorted(edits, key=lambda edit: edit.start):
        parts += text[done:start], new
        done = end
    return "".join([*parts, text[done:]])


def _next_value(text: str, start: int) -> int:
    gap = _BETWEEN_VALUES.match(text, start)
    return gap.end() if gap else start


def _within(text: str, start: int, values: Values) -> Iterator[Edit]:
    if () in values:
        yield Edit(start, _DECODER.raw_decode(text, start)[1], written(values[()]))
    elif text[start] == '"':
        inner, end = _DECODER.raw_decode(text, start)
        changed = _applied(inner, json_edits(inner, values))
        yield Edit(start, end, json.dumps(changed, ensure_ascii=text[start:end].isascii()))
    else:
        by_key: dict[int | str, dict[Cell, float]] = defaultdict(dict)
        for (key, *rest), value in values.items():
            by_key[key][tuple(rest)] = value
        for key, place in _members(text, start).items():
            if key in by_key:
                yield from _within(text, place, by_key[key])


def _members(text: str, start: int) -> dict[int | str, int]:
    """Where each value of an object or a list begins."""
    members: dict[int | str, int] = {}
    place = _next_value(text, start + 1)
    while text[place] not in "]}":
        key: int | str = len(members)
        if text[start] == "{":
            key, place = _DECODER.raw_decode(text, place)
            place = _next_value(text, place)
        members[key] = place
        place = _next_value(text, _DECODER.raw_decode(text, place)[1])
    return members
