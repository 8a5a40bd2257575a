"""The columns of a CSV file that set loads and generation."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from varflow._files.spreadsheet import fold
from varflow._files.studies.study import Study
from varflow_model.arrays import Floats
from varflow_model.errors import InputError
from varflow_model.injections import scheduled_injections
from varflow_model.row_injections import RowInjections

SCALES = "load_scale", "generation_scale"
_OF_LOADS = {"load_mw": "p_mw", "load_mvar": "q_mvar"}
EXAMPLES = "load_scale, generation_scale, load_mw:BUS, load_mvar:BUS or generation_mw:BUS"


class Target(NamedTuple):
    field: str
    """Of `RowInjections`."""
    column: int = 0
    load: int | None = None
    """The one load that it sets, if it is not for its whole bus."""


def _parts(heading: str) -> tuple[str, str]:
    field, _, device = heading.replace("\uff1a", ":").partition(":")
    return re.sub(r"[\s_-]+", "_", field.strip().casefold()), device.strip()


def is_injection(heading: str) -> bool:
    return _parts(heading)[0] in (*SCALES, *_OF_LOADS, "generation_mw")


def find_target(study: Study, heading: str) -> Target:
    """Errors are placed at the heading."""
    (field, device), resolved = _parts(heading), study._resolved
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
        for (field, column, load), values in sorted(
            given.items(), key=lambda each: each[0].load is None
        ):
            if load is None:
                powers[field][:, column] = values
            elif not grid.loads["out_of_service"][load]:
                powers[field][:, column] += values - scale * grid.loads[_OF_LOADS[field]][load]
        return RowInjections(**powers)


def columns_of(study: Study, headed: Mapping[str, Floats]) -> InjectionColumns:
    values: dict[Target, Floats] = {}
    for heading, column in headed.items():
        if values.setdefault(find_target(study, heading), column) is not column:
            raise InputError(heading, "sets the same thing as another column")
    return InjectionColumns(study, values)
