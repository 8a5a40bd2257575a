"""Refusing text that is nested too deeply, before a parser recurses into it."""

import re

import numpy as np

from varflow._files.text import MAX_NESTING
from varflow_model.errors import InputError

MAX_KEY_PARTS = 8

_STRING = r""""(?:[^"\\\n]++|\\.)*+"?"""
_TOML_TEXT = re.compile(rf"{_STRING}|'[^'\n]*+'?|#.*")
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_KEY_PARTS}}}")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_TAG = re.compile(r"""<(/?)[^!?<>](?:[^<>"']++|"[^<"]*+"|'[^<']*+')*+(?<!/)>""")
_COMMENT = re.compile(r"(?s)<!--.*?(?:-->|\Z)")


def check_toml(text: str, place: str) -> None:
    """The parser takes time and memory that grow as the square of a dotted key's parts."""
    bare = _TOML_TEXT.sub("_", text)
    if found := _LONG_KEY.search(bare):
        line = bare.count("\n", 0, found.start()) + 1
        raise InputError(f"{place}: line {line}", f"has a key of more than {MAX_KEY_PARTS} parts")
    _check_brackets(bare, place)


def check_json(text: str, place: str) -> None:
    _check_brackets(re.sub(_STRING, "", text), place)


def check_xml(text: str, place: str) -> None:
    tags = _TAG.findall(_COMMENT.sub("", text))
    _check_depth(np.array([-1 if closes else 1 for closes in tags]), place)


def _check_brackets(text: str, place: str) -> None:
    marks = np.frombuffer(text.encode(errors="replace").translate(None, _NOT_BRACKETS), np.uint8)
    _check_depth(np.where(np.isin(marks, list(b"[{")), np.int8(1), np.int8(-1)), place)


def _check_depth(steps: np.ndarray, place: str) -> None:
    if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise InputError(place, f"is nested more than {MAX_NESTING} deep")
