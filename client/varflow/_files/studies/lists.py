"""A study's `security.file`, and outages by selection. Each is listed again for each new grid."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from varflow._files.cases import Case
from varflow._files.contingencies import read_contingencies
from varflow_model.errors import InputError
from varflow_model.limits import Contingency, OutageWord, Security
from varflow_model.outages import single_outages
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.selection import Selection
from varflow_model.trips import Trips


@dataclasses.dataclass(frozen=True)
class SecuritySection(Security):
    """As a study file may state it. The services are sent the outages that a selection means."""

    outages: tuple[str, ...] | OutageWord | Selection = ()  # type: ignore[assignment]


def selection_of(security: Security | None) -> Selection | None:
    is_selected = isinstance(security, SecuritySection) and isinstance(security.outages, Selection)
    return vars(security)["outages"] if is_selected else None


def with_selection(security: Security | None, selection: Selection | None) -> Security | None:
    """The inverse of `with_selected_outages`."""
    if not (security and selection):
        return security
    keys: dict[str, Any] = vars(security) | {"outages": selection}
    return SecuritySection(**keys)


def with_selected_outages(security: Security | None, case: Case) -> Security | None:
    """A selection means each line and whole transformer that has an end at one of its buses."""
    if not (selection := selection_of(security)):
        return security and Security(**vars(security))
    grid, field = ResolvedGrid(case.grid), "security.outages"
    within = grid.topology.at_either_end(selection.of(case.grid.buses, field))
    every = single_outages("all", Trips(grid, {})) or []
    if not (names := tuple(each.name for each in every if within[[*each.trip.branches]].any())):
        raise InputError(field, "selects no branch that is in service")
    keys: dict[str, Any] = vars(security) | {"outages": names}
    return Security(**keys)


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
