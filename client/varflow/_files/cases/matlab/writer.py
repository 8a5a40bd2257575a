"""A struct as the text of a MATPOWER case file."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from varflow._files.cases.columns import COLUMNS

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|do|else|elseif|end(for|function|if|switch|while)?|for"
    "|function|global|if|mpc|otherwise|parfor|persistent|return|spmd|switch|try|until|while"
)


def case_text(struct: Mapping[str, Any], name: str, comments: Iterable[str]) -> str:
    """One row a line, and numbers that read back to the bit."""
    lines = [f"function mpc = {_function_name(name)}"]
    lines += (f"% {_one_line(comment)}".rstrip() for comment in comments)
    # Readers that search for "mpc.bus" or "mpc.gen" must meet those before "mpc.bus_name".
    first = {"version": "2"} | {key: struct[key] for key in ("baseMVA", *COLUMNS)}
    for key, value in (first | dict(struct) | first).items():
        if _IDENTIFIER.fullmatch(key):
            lines.append("")
            if key in COLUMNS:
                lines.append("%\t" + "\t".join(list(COLUMNS[key])[: struct[key].shape[1]]))
            lines += _assignment(f"mpc.{key}", value)
    return "\n".join(lines) + "\n"


def _function_name(name: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", name)
    usable = name[:1].isalpha() and not _KEYWORDS.fullmatch(name)
    return (name if usable else f"case_{name}")[:63]


def _one_line(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def _assignment(target: str, value: Any) -> Iterator[str]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            if isinstance(key, str) and _IDENTIFIER.fullmatch(key):
                yield from _assignment(f"{target}.{key}", item)
        return
    array = np.asarray(value, object if isinstance(value, list | tuple) else None)
    cells = array.ravel().tolist() if array.dtype.kind not in "fiub" else []
    if array.ndim > 2 or not all(isinstance(cell, str | int | float) for cell in cells):
        yield f"% {target} is left out: it is not a table of numbers or text."
    elif array.ndim == 0:
        yield f"{target} = {_cell(array.item())};"
    else:
        opening, closing = "{}" if any(isinstance(cell, str) for cell in cells) else "[]"
        yield f"{target} = {opening}"
        rows = array[:, None] if array.ndim == 1 else array
        yield from ("\t" + "\t".join(map(_cell, row)) + ";" for row in rows.tolist() if row)
        yield f"{closing};"


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return "'" + _one_line(value).replace("'", "''") + "'"
    text = repr(float(value)).removesuffix(".0")
    return {"inf": "Inf", "-inf": "-Inf", "nan": "NaN"}.get(text, text)
