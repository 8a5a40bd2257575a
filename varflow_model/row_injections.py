"""Loads and generation that differ from row to row, as `v1/injections.proto` defines them."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from varflow_model import devices
from varflow_model.arrays import Complexes, Floats, Table, copied
from varflow_model.errors import Faults, InputError
from varflow_model.grid import Grid
from varflow_model.injections import scheduled_injections
from varflow_model.plausibility import MOST_SCALE
from varflow_model.study import StudyDefinition

LARGEST_POWER = 1e15


class Powers(NamedTuple):
    """A row for each row, or None if it is as the study has it."""

    load_mw: Floats | None
    load_mvar: Floats | None
    generation_mw: Floats | None


@dataclass(frozen=True, eq=False)
class RowInjections:
    load_mw: Floats | None = None
    load_mvar: Floats | None = None
    generation_mw: Floats | None = None
    load_scale: Floats | None = None
    generation_scale: Floats | None = None

    @property
    def given(self) -> dict[str, Floats]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def __len__(self) -> int:
        return max(map(len, self.given.values()), default=0)

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(**{name: values[rows] for name, values in self.given.items()})

    def check(self, grid: Grid, rows: int) -> None:
        buses, generators = (len(grid.buses), "bus"), (len(grid.generators), "generator")
        widths = {"load_mw": buses, "load_mvar": buses, "generation_mw": generators}
        for name, values in self.given.items():
            width, each = widths.get(name, (None, ""))
            if values.shape != (shape := (rows,) if width is None else (rows, width)):
                why = (
                    f"a row for each power flow and a column for each {each}"
                    if each
                    else "one for each row"
                )
                raise InputError(name, f"has shape {values.shape}, not {shape}: {why}")
            if not values.size:
                continue
            least, most = (0.0, MOST_SCALE) if width is None else (-LARGEST_POWER, LARGEST_POWER)
            if not least <= values.min() <= values.max() <= most:
                _refuse(name, values.reshape(rows, -1), least, most)

    def powers(self, study: StudyDefinition) -> Powers:
        """With the scales applied."""
        p, q, generation = self.load_mw, self.load_mvar, self.generation_mw
        if self.load_scale is not None:
            usual = scheduled_injections(study.grid).load_mva
            p = self.load_scale[:, None] * (usual.real if p is None else p)
            q = self.load_scale[:, None] * (usual.imag if q is None else q)
        if self.generation_scale is not None:
            usual_mw = study.grid.generators["p_mw"]
            generation = self.generation_scale[:, None] * (
                usual_mw if generation is None else generation
            )
        return Powers(p, q, generation)

    def as_study(self, study: StudyDefinition, row: int) -> StudyDefinition:
        """The study with one row's injections as its grid's own."""
        powers = self[row : row + 1].powers(study)
        return with_powers(study, *(None if each is None else each[0] for each in powers))


def with_powers(
    study: StudyDefinition, p: Floats | None, q: Floats | None, generation_mw: Floats | None
) -> StudyDefinition:
    """The study with these loads, by bus, and this generation. They must have been checked."""
    grid, tables, scale = study.grid, {}, study.load_scale
    if p is not None or q is not None:
        usual = scheduled_injections(grid, scale).load_mva
        tables["loads"], scale = _loads_with_totals(grid, usual, scale, p, q), 1.0
    if generation_mw is not None:
        tables["generators"] = copied(grid.generators)
        tables["generators"]["p_mw"] = generation_mw
        study = dataclasses.replace(study, generation_scale=1.0)
    return dataclasses.replace(study, grid=grid._with_state(**tables), load_scale=scale)


def _loads_with_totals(
    grid: Grid, usual_mva: Complexes, scale: float, p: Floats | None, q: Floats | None
) -> Table:
    """Each load keeps its share of its bus, and its name, by which an outage may trip it."""
    running = np.flatnonzero(~grid.loads["out_of_service"])
    wanted = (usual_mva.real if p is None else p), (usual_mva.imag if q is None else q)
    bare = np.any(wanted, axis=0) & ~np.isin(grid.buses["number"], grid.loads["bus"][running])
    added = devices.LOAD.new(bare.sum(), bus=grid.buses["number"][bare])
    loads = np.append(grid.loads, added) if len(added) else copied(grid.loads)
    running = np.flatnonzero(~loads["out_of_service"])
    bus = grid.bus_rows(loads["bus"][running])
    first = np.full(len(grid.buses), len(bus))
    np.minimum.at(first, bus, np.arange(len(bus)))
    is_first = first[bus] == np.arange(len(bus))
    for column, own, whole in zip(
        ("p_mw", "q_mvar"), wanted, (usual_mva.real, usual_mva.imag), strict=True
    ):
        total = whole[bus]
        for part in column, f"current_{column}", f"impedance_{column}":
            if part != column and not loads[part].any():
                continue
            of_nothing = np.where(is_first & (part == column), 1.0, 0.0)
            share = np.divide(loads[part][running] * scale, total, of_nothing, where=total != 0)
            loads[part][running] = share * own[bus]
    return loads


def _refuse(name: str, values: Floats, least: float, most: float) -> None:
    bad, faults = ~((least <= values) & (values <= most)), Faults()
    wanted = (
        f"a factor from 0 to {most:g}, as in 1.1, not a percentage"
        if not least
        else "a finite number"
    )
    faults.add_rows(
        np.asarray(bad.any(axis=1)),
        name + "[{}]",
        lambda row: f"has {values[row, bad[row].argmax()]:g}; it must be {wanted}",
    )
    faults.raise_any()
