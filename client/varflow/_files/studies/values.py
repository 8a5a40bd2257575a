"""TOML tables as dataclasses. The type hints say which keys there are and what each takes."""

import dataclasses
import difflib
import json
from collections.abc import Collection, Mapping
from enum import Enum
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from varflow_model.errors import Fault, InputError, block_key, some
from varflow_model.limits import Range

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def suggestion(word: str, choices: Collection[str]) -> str:
    """The end of a message about a `word` that is not among the `choices`."""
    if close := difflib.get_close_matches(word.lower(), choices, n=1):
        return f'did you mean "{close[0]}"?'
    return f"the choices are {some(choices)}"


def read_table(table: Mapping[str, Any], hints: Mapping[str, Any], key: str = "") -> dict[str, Any]:
    """Convert each entry by its hint, or raise an `InputError` that lists what is wrong."""
    values: dict[str, Any] = {}
    faults: list[Fault] = []
    for name, value in table.items():
        place = f"{key}.{_spelled(name)}" if key else _spelled(name)
        try:
            if name not in hints:
                raise InputError(place, f"is not a known key: {suggestion(name, hints)}")
            values[name] = _convert(value, hints[name], place)
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults[0], *faults[1:8])
    return values


def word_for(member: Enum) -> str:
    return member.name.lower().replace("_", "-")


def _spelled(name: str) -> str:
    return name if name.isidentifier() else _shown(name)


def _shown(value: Any) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


def _options(hint: Any) -> list[Any]:
    hints = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    return [option for option in hints if option is not NoneType]


def _convert(value: Any, hint: Any, key: str) -> Any:
    options = _options(hint)
    for option in options:
        if _fits(value, option):
            return _build(value, option, key)
    problem = f"must be {' or '.join(map(_describe, options))}, not {_shown(value)}"
    if isinstance(value, str) and (words := [w for option in options for w in _words(option)]):
        close = difflib.get_close_matches(value.lower(), words, n=1)
        problem += f': did you mean "{close[0]}"?' if close else ""
    raise InputError(key, problem)


def _words(hint: Any) -> dict[str, Any]:
    """The texts that an enum or literal takes, and what each means."""
    if get_origin(hint) is Literal:
        return {word: word for word in get_args(hint)}
    if isinstance(hint, type) and issubclass(hint, Enum):
        return {word_for(member): member for member in hint}
    return {}


def _is_blocks(hint: Any) -> bool:
    return get_origin(hint) is tuple and dataclasses.is_dataclass(get_args(hint)[0])


def _fits(value: Any, hint: Any) -> bool:
    if words := _words(hint):
        return isinstance(value, str) and value in words
    if hint is Range:
        return isinstance(value, list) and len(value) == 2 and all(_fits(v, float) for v in value)
    if dataclasses.is_dataclass(hint):
        return isinstance(value, dict)
    if get_origin(hint) is tuple:
        # [section] for [[section]] is a slip with only one meaning.
        return isinstance(value, list) or (isinstance(value, dict) and _is_blocks(hint))
    if type(value) is int:
        return hint in (int, float) and abs(value) < 2**63
    return type(value) is hint


def _describe(hint: Any) -> str:
    if words := _words(hint):
        return " or ".join(f'"{word}"' for word in words)
    if hint is Range:
        return "two numbers, as in [0.95, 1.05]"
    if dataclasses.is_dataclass(hint):
        return "a [section] of keys"
    if get_origin(hint) is tuple:
        item = " or ".join(map(_describe, _options(get_args(hint)[0])))
        return "a [[section]] of keys" if _is_blocks(hint) else f"a [list], each item {item}"
    return _WORDS[hint]


def _build(value: Any, hint: Any, key: str) -> Any:
    if words := _words(hint):
        return words[value]
    if get_origin(hint) is tuple:
        items = value if isinstance(value, list) else [value]
        count = len(items) if _is_blocks(hint) else 0
        return tuple(
            _convert(item, get_args(hint)[0], block_key(key, index, count))
            for index, item in enumerate(items)
        )
    if hint is Range:
        values = {"lower": float(value[0]), "upper": float(value[1])}
    elif dataclasses.is_dataclass(hint):
        values = read_table(value, get_type_hints(hint), key)
        for field in dataclasses.fields(hint):
            required = field.default is field.default_factory is dataclasses.MISSING
            if required and field.name not in values:
                raise InputError(f"{key}.{field.name}", "is required")
    else:
        return hint(value)
    try:
        return hint(**values)
    except InputError as error:
        raise error.within(key) from None
