"""Study keys given in Python, laid over those that a study has already."""

import dataclasses
import os
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

from varflow._files.studies.values import read_table, word_for
from varflow_model.limits import Range
from varflow_model.objective import TERMS


def with_changes(
    settings: Mapping[str, Any], keys: Mapping[str, Any], hints: Mapping[str, Any]
) -> dict[str, Any]:
    """`settings` are as `read_table` gives them. A key that is None returns to its default."""
    old = {key: _as_toml(settings[key]) for key in keys if key in settings}
    if isinstance(weights := keys.get("objective"), Mapping):
        # The weights are one statement, as in a file: any that is not given is 0.
        usual = old.get("objective", {"loss": 1.0})
        stated = any(weights.get(term) is not None for term in TERMS)
        old["objective"] = {k: v for k, v in usual.items() if not (stated and k in TERMS)}
    kept = {key: value for key, value in settings.items() if key not in keys}
    unknown = {key: 0 for key in keys if key not in hints}
    return kept | read_table(_merged(old, keys) | unknown, hints)


def _merged(old: Any, new: Any) -> Any:
    """A dict changes only the keys that it names, and does so in each of several blocks."""
    if not isinstance(new, Mapping):
        return _as_toml(new)
    if old and isinstance(old, list) and isinstance(old[0], dict):
        return [_merged(block, new) for block in old]
    old = old if isinstance(old, dict) else {}
    return _stated(old | {str(key): _merged(old.get(key), value) for key, value in new.items()})


def _as_toml(value: Any) -> Any:
    """As `tomllib` would have given it."""
    if isinstance(value, Range):
        return _as_toml([value.lower, value.upper])
    if dataclasses.is_dataclass(value):
        return _as_toml(vars(value))
    if isinstance(value, Mapping):
        return _stated({str(key): _as_toml(item) for key, item in value.items()})
    if isinstance(value, list | tuple | range):
        return [_as_toml(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return word_for(value) if isinstance(value, Enum) else value


def _stated(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}
