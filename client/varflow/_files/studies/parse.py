"""A study file's text as a table, with a hint for each common slip."""

import re
import tomllib
from pathlib import Path
from typing import Any

from varflow._files.nesting import check_toml
from varflow_model.errors import InputError


def parse_study(text: str, path: Path) -> dict[str, Any]:
    # Text pasted from a page or a word processor brings no-break spaces.
    check_toml(text := re.sub(r'(?m)^[^"\'\n]*|(?<==)\xa0+', _plain_spaces, text), str(path))
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"is not valid TOML: {error}{_hint(text, error)}") from None
    weights = table.get("objective")
    if isinstance(weights, dict) and not any(w for w in weights.values() if type(w) is not dict):
        weights.setdefault("loss", 1.0)
    return table


def _plain_spaces(match: re.Match[str]) -> str:
    return match[0].replace("\xa0", " ")


def _hint(text: str, error: Exception) -> str:
    lines = text.split("\n")
    at = re.search(r"at line (\d+)", str(error))
    line = lines[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
    for pattern, hint in (
        (r'"[^"]*\\', "write a Windows path with / or in 'single quotes'"),
        ("[\u201c\u201d\u201e\u2018\u2019]", 'use plain "quotes", not curly ones'),
        (r"=\s*-?\d+,\d|\b0,\d", "write decimals with a point"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"[=\[,]\s*-?\.\d", "write 0.5, not .5"),
        (r"=\s*\[?\s*([A-Za-z]|\d+-\d)", 'put text in "quotes"'),
    ):
        if re.search(pattern, line):
            return f": {hint}"
    return ""
