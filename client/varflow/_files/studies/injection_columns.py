"""The columns of a CSV file that set loads and generation."""

import difflib
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from varflow._files.spreadsheet import fold
from varflow._files.studies.study import Study
from varflow_model.arrays import Bools, Complexes, Floats
from varflow_model.errors import InputError
from varflow_model.injections import scheduled_injections
from varflow_model.row_injections import RowInjections
from varflow_model.selection import Selection

SCALES = "load_scale", "generation_scale"
_OF_LOADS = {"load_mw": "p_mw", "load_mvar": "q_mvar"}
_FIELDS = (*SCALES, *_OF_LOADS, "generation_mw")
_PARTS = {"area": "areas", "zone": "zones", "bus": "buses"}
_LIKENESS = 0.8
EXAMPLES = "load_scale, generation_scale, load_mw, load_mw:BUS, load_mvar:BUS or generation_mw:BUS"


class Target(NamedTuple):
    field: str
    """Of `RowInjections`."""
    column: int = 0
    load: int | None = None
    """The one load that it sets, if it is not for its whole bus."""
    total_of: Selection | None = None
    """The buses whose loads it scales to a total, at their power factors."""


def _parts(heading: str) -> tuple[str, str]:
    field, _, device = heading.replace("\uff1a", ":").partition(":")
    return re.sub(r"[\s_()\[\]-]+", "_", unicodedata.normalize("NFKC", field).casefold()).strip(
        "_"
    ), device.strip()


def is_injection(heading: str) -> bool:
    return _parts(heading)[0] in _FIELDS


def check_spelling(heading: str, place: str) -> None:
    """A heading that is nearly one of ours would otherwise be passed over."""
    field = _parts(heading)[0]
    if field not in _FIELDS and (close := difflib.get_close_matches(field, _FIELDS, 1, _LIKENESS)):
        problem = f'{heading[:40]!r} is not a column that varflow reads: did you mean "{close[0]}"?'
        raise InputError(place, f"{problem} If not, give it another heading")


def find_target(study: Study, heading: str) -> Target:
    """Errors are placed at the heading."""
    (field, device), resolved = _parts(heading), study._resolved
    if field == "load_mw" and not device:
        return Target(field, total_of=Selection())
    part = re.fullmatch(r"(area|zone|bus) +(.+)", device, re.IGNORECASE)
    if field == "load_mw" and part and not resolved.names.with_id("loads", device):
        key: dict[str, Any] = {_PARTS[part[1].lower()]: (part[2],)}
        (selection := Selection(**key)).of(resolved.grid.buses, heading)
        return Target(field, total_of=selection)
    if (field in SCALES) == bool(device):
        raise InputError(heading, f"is not a column such as {EXAMPLES}")
    if field in SCALES:
        return Target(field)
    if field in _OF_LOADS:
        if re.fullmatch("[0-9]{1,18}", fold(device)):
            return Target(field, resolved.names.bus(int(fold(device)), heading))
        if len(loads := resolved.names.with_id("loads", device)) != 1:
            hint = resolved.names.similar_id("loads", device)
            raise InputError(heading, f"must name a bus by its number, or one load by its id{hint}")
        return Target(
            field, resolved.names.bus(resolved.grid.loads["bus"][loads[0]], heading), loads[0]
        )
    if not (rows := resolved.trips.generator_rows(device)):
        raise InputError(heading, resolved.trips.why_unknown(f"generator:{device}"))
    if len(rows) > 1:
        raise InputError(heading, f"has {len(rows)} generators: name one, as {field}:{device}#1")
    return Target(field, rows[0])


class InjectionColumns(NamedTuple):
    """Only the columns that a file has, since a row of all the grid's buses may be large."""

    study: Study
    values: Mapping[Target, Floats]

    @property
    def has_totals(self) -> bool:
        return any(target.total_of for target in self.values)

    @property
    def generation_follows(self) -> bool:
        return self.has_totals and Target("generation_scale") not in self.values

    @property
    def case_load_mw(self) -> float:
        return float(scheduled_injections(self.study._definition.grid).load_mva.real.sum())

    def peak_share(self) -> float:
        """The highest load, as a share of the case's."""
        load_mw = self.rows().load_mw
        assert load_mw is not None
        return float(load_mw.sum(axis=1).max() / self.case_load_mw) if self.case_load_mw else 1.0

    def with_totals_scaled(self, factor: float) -> "InjectionColumns":
        values = {t: v * factor if t.total_of else v for t, v in self.values.items()}
        return self._replace(values=values)

    def rows(self, chosen: slice = slice(None)) -> RowInjections:
        """A column for one device gives its power as it is: the scales are for the others."""
        definition, given = self.study._definition, {t: v[chosen] for t, v in self.values.items()}
        scales = {
            target.field: given.pop(target) for target in list(given) if target.field in SCALES
        }
        if not given:
            return RowInjections(**scales)
        grid, ones = definition.grid, np.ones(len(next(iter(given.values()))))
        RowInjections(**scales).check(grid, len(ones))
        scale, usual = (
            scales.get("load_scale", definition.load_scale * ones),
            scheduled_injections(grid),
        )
        generation_scale = scales.get("generation_scale", definition.generation_scale * ones)
        powers = {
            "load_mw": np.outer(scale, usual.load_mva.real),
            "load_mvar": np.outer(scale, usual.load_mva.imag),
            "generation_mw": np.outer(generation_scale, usual.generation_mw),
        }
        totals = {t.total_of: given.pop(t) for t in list(given) if t.total_of}
        for selection in sorted(totals, key=lambda each: each != Selection()):
            _share_total(powers, usual.load_mva, selection.of(grid.buses, ""), totals[selection])
        if self.generation_follows and self.case_load_mw:
            share = powers["load_mw"].sum(axis=1) / self.case_load_mw
            powers["generation_mw"] = np.outer(share, usual.generation_mw)
        for (field, column, load, _), values in sorted(
            given.items(), key=lambda each: each[0].load is None
        ):
            if load is None:
                powers[field][:, column] = values
            elif not grid.loads["out_of_service"][load]:
                powers[field][:, column] += values - scale * grid.loads[_OF_LOADS[field]][load]
        return RowInjections(**powers)


def _share_total(powers: dict[str, Floats], usual: Complexes, buses: Bools, total: Floats) -> None:
    """Buses with no load in the case share it equally, at unity power factor."""
    own = usual[buses] if usual[buses].real.sum() else np.ones(buses.sum(), np.complex128)
    load_mva = np.outer(total, own / own.real.sum())
    powers["load_mw"][:, buses], powers["load_mvar"][:, buses] = load_mva.real, load_mva.imag


def columns_of(study: Study, headed: Mapping[str, Floats]) -> InjectionColumns:
    values: dict[Target, Floats] = {}
    for heading, column in headed.items():
        if values.setdefault(find_target(study, heading), column) is not column:
            raise InputError(heading, "sets the same thing as another column")
    return InjectionColumns(study, values)
