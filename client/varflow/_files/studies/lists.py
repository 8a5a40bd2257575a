"""A study's `security.file`. Its list is read again for each new grid, since it outlives them."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from varflow._files.cases import Case
from varflow._files.contingencies import read_contingencies
from varflow_model.errors import InputError
from varflow_model.limits import Contingency, Security


def listed(security: Security | None) -> tuple[Contingency, ...]:
    """Those that came from its file."""
    if not (security and security.file):
        return ()
    return tuple(each for each in security.contingencies if each.source)


def without_list(security: Any) -> Any:
    """As its study file states it."""
    if not (isinstance(security, Security) and security.file):
        return security
    own = tuple(each for each in security.contingencies if not each.source)
    return dataclasses.replace(security, contingencies=own)


def in_folder(security: Security, folder: Path, given: Any) -> Security:
    """With a study file's paths taken from its folder. Those `given` in Python stay as they are."""
    given = vars(given) if isinstance(given, Security) else given
    paths: dict[str, Any] = {
        key: str(folder / text.replace("\\", "/"))
        for key in ("file", "subsystems")
        if (text := getattr(security, key)) and not (isinstance(given, Mapping) and key in given)
    }
    return dataclasses.replace(security, **paths)


def with_list(security: Security, case: Case, known: tuple[Contingency, ...] = ()) -> Security:
    """`known` is what the same file gave for the same grid."""
    if not security.file:
        return security
    own = without_list(security).contingencies
    subsystems = Path(security.subsystems) if security.subsystems else None
    found = known or read_contingencies(Path(security.file), case, subsystems)
    try:
        return dataclasses.replace(security, contingencies=own + found)
    except InputError as error:
        raise error.within("security") from None
