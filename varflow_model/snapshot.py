"""A snapshot: a study's grid with other loads and generation, and with devices out of service."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from varflow_model import devices
from varflow_model.arrays import Bools, Floats, Ints, Table, copied
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import MAX_FAULTS, Faults, InputError
from varflow_model.grid import Grid
from varflow_model.outages import Outage
from varflow_model.resolved import ResolvedStudy
from varflow_model.row_injections import LARGEST_POWER, with_powers
from varflow_model.study import StudyDefinition
from varflow_model.trips import Trip

_FIELD = "out_of_service"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """`v1/injections.proto` documents the fields."""

    load_mw: Floats | None = None
    load_mvar: Floats | None = None
    generation_mw: Floats | None = None
    out_of_service: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        powers = self.load_mw, self.load_mvar, self.generation_mw
        return bool(self.out_of_service) or any(each is not None for each in powers)

    def check(self, resolved: ResolvedStudy) -> None:
        grid, faults = resolved.grid, Faults()
        for name in dict.fromkeys(self.out_of_service):
            if resolved.trips.named(name) is None:
                # Finding a similar id is slow, and only the first few faults are shown.
                is_shown = faults.count < MAX_FAULTS
                faults.add(_FIELD, resolved.trips.why_unknown(name) if is_shown else "")
        for name, table, each in (
            ("load_mw", grid.buses, "bus"),
            ("load_mvar", grid.buses, "bus"),
            ("generation_mw", grid.generators, "generator"),
        ):
            if (values := getattr(self, name)) is None:
                continue
            if values.shape != table.shape:
                faults.add(
                    name, f"has shape {values.shape}, not {table.shape}: one for each {each}"
                )
            else:
                faults.add_rows(
                    ~(abs(values) <= LARGEST_POWER),
                    name + "[{}]",
                    lambda row, values=values: f"is {values[row]:g}; it must be a finite number",  # type: ignore[misc]
                )
        faults.raise_any()


class ResolvedSnapshot(ResolvedStudy):
    """A study at a snapshot, which is as if its grid's file had said so.

    It keeps the study's controls, less those whose device is now out of service. It keeps every
    outage too, so that their indexes hold, but an outage trips only what is still energised.

    Attributes:
        columns: For each of its controls, the column of the study's control vectors.
    """

    def __init__(self, base: ResolvedStudy, snapshot: Snapshot) -> None:
        snapshot.check(base)
        self._base = base
        self.names, self.ratings, self.tap_curves = base.names, base.ratings, base.tap_curves
        self.emergency_ratings, self._branch_model = base.emergency_ratings, base._branch_model
        self._lost, notes = _find_devices(base, snapshot.out_of_service)
        if not self._lost.shunts:
            self.bank_curves = base.bank_curves
        study = with_powers(
            base.study, snapshot.load_mw, snapshot.load_mvar, snapshot.generation_mw
        )
        try:
            super().__init__(dataclasses.replace(study, grid=_without(study.grid, self._lost)))
        except InputError as error:
            raise error.renamed(lambda _: _FIELD) from None
        self.warnings += notes

    def own_vector(self, vector: Floats) -> Floats:
        """From one of the study's. A bank that is out takes its present MVAr with it."""
        present = self._base.controls.present[self.columns]
        lost = np.where(self.controls.kind == ControlKind.SHUNT, present - self.controls.present, 0)
        return np.asarray(vector[self.columns] - lost)

    @cached_property
    def outages(self) -> tuple[Outage, ...]:  # type: ignore[override]
        if not self._lost:
            return self._base.outages
        live, was_live = _energised(self), _energised(self._base)
        gone = Trip(
            *(_rows(was & ~now[: len(was)]) for now, was in zip(live, was_live, strict=True))
        )
        gone = gone._replace(shunt_controls=gone.shunt_controls + self._lost.shunt_controls)
        lost = [(n, set(rows)) for n, rows in enumerate(gone) if rows]
        return tuple(
            outage
            if all(rows.isdisjoint(outage.trip[n]) for n, rows in lost)
            else outage._replace(trip=outage.trip.without(gone))
            for outage in self._base.outages
        )

    def _list_controls(self, study: StudyDefinition) -> None:
        base, controls = self._base, self._base.controls
        out = {*self._lost.shunts}
        idle = [*self._lost.shunt_controls]
        if out:
            idle += [bus for bus, rows in base.switched_shunts.items() if rows and out >= {*rows}]
        has_shunt = self.topology.live_bus.copy()
        has_shunt[idle] = False
        available = {
            ControlKind.VOLTAGE: self.regulation.holds_voltage,
            ControlKind.TAP: self.topology.live_branch,
            ControlKind.SHUNT: has_shunt,
        }
        kept, present = np.zeros(len(controls), np.bool_), np.zeros(len(controls))
        for kind in ControlKind:
            own = controls.kind == kind
            kept[own] = available[kind][controls.row[own]]
            present[own] = kind.rules.present(self)[controls.row[own]]
        self.columns: Ints = np.flatnonzero(kept)
        self.controls = dataclasses.replace(controls, present=present)
        self.places, self.devices, stated = base.places, base.devices, study.controls
        if not kept.all():
            self.controls, chosen = self.controls._only(self.columns), self.columns.tolist()
            self.places, self.devices = (
                [base.places[i] for i in chosen],
                [base.devices[i] for i in chosen],
            )
            stated = tuple(stated[i] for i in chosen)
        self.study = dataclasses.replace(study, grid=self._unscaled(study), controls=stated)

    def _skipped_controls(self) -> None:
        """Any that the study names may be out of service now."""

    def _list_outages(self) -> tuple[str, ...]:
        self.skipped, self.outage_numbers = self._base.skipped, self._base.outage_numbers
        return self._base.list_warnings


def _find_devices(base: ResolvedStudy, names: tuple[str, ...]) -> tuple[Trip, tuple[str, ...]]:
    """What the names take out, and how that differs from what they ask."""
    found = [each for name in dict.fromkeys(names) for each in base.trips.named(name) or ()]
    notes = (
        f"{each.name}: {each.approximated}" for each in found if each.trip and each.approximated
    )
    return Trip.joined([Trip(), *(each.trip for each in found)]), tuple(notes)


def _without(grid: Grid, lost: Trip) -> Grid:
    tables: dict[str, Table] = {}
    off = {"out_of_service": True}
    no_power = dict.fromkeys(("p_mw", "droop_mw_per_deg"), 0.0)
    changes: dict[str, Any] = {"buses": {"type": devices.ISOLATED}, "dc_links": no_power}
    for name in "buses", "branches", "generators", "loads", "shunts", "dc_links":
        if rows := list(getattr(lost, name)):
            tables[name] = copied(getattr(grid, name))
            for column, value in changes.get(name, off).items():
                tables[name][column][rows] = value
    return grid._with_state(**tables)


def _energised(resolved: ResolvedStudy) -> tuple[Bools, ...]:
    """For each field of a `Trip`."""
    grid, topology = resolved.grid, resolved.topology
    loads, shunts = (
        ~table["out_of_service"] & topology.live_bus[grid.bus_rows(table["bus"])]
        for table in (grid.loads, grid.shunts)
    )
    buses = topology.live_bus
    return (
        topology.live_branch,
        topology.live_generator,
        loads,
        shunts,
        buses,
        topology.live_dc_link,
        buses,
    )


def _rows(chosen: Bools) -> tuple[int, ...]:
    return tuple(np.flatnonzero(chosen).tolist())
