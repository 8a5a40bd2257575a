"""A study checked against its grid, with what it means for each bus, branch and control."""

import dataclasses
from functools import cached_property

import numpy as np

from varflow_model.admittance_curves import AdmittanceCurve
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.automatic import AutomaticDevices
from varflow_model.bounds import (
    MAY_LOSE,
    Band,
    Bounds,
    base_case_bounds,
    emergency_bounds,
    outside_margin,
    stated_bands,
    with_margins,
)
from varflow_model.control_kinds import ControlKind, Device
from varflow_model.controls import Controls, resolve_controls
from varflow_model.corrective import corrective_controls, short_term_bounds
from varflow_model.dc_links import with_links_blocked
from varflow_model.errors import InputError
from varflow_model.grid import Grid
from varflow_model.injections import scheduled_injections, with_generation_scaled
from varflow_model.limits import ViolationKind
from varflow_model.outages import OutageList
from varflow_model.participation import Participants
from varflow_model.ratings import Ratings, find_emergency_ratings
from varflow_model.reactive_sums import ReactiveSums
from varflow_model.recent import Recent
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.scope import Scope
from varflow_model.skipping import Skipped, Skips, describe_skipped
from varflow_model.study import StudyDefinition
from varflow_model.topology import describe_dead_islands
from varflow_model.trips import Trips

_Listed = tuple[list[int], Controls, list[Device], tuple[Skipped, ...]]
_RECENT_CONTROLS = Recent[_Listed]()


class ResolvedStudy(ResolvedGrid):
    """Making one raises an `InputError` that lists what is wrong."""

    def __init__(self, study: StudyDefinition) -> None:
        super().__init__(with_generation_scaled(study.grid, study.generation_scale), study.q_limits)
        self.injections = scheduled_injections(self.grid, study.load_scale)
        self.participants = Participants.of(self.grid, self.topology, study.slack)
        self._list_controls(study)
        self.positions = self.controls._positions
        self._check_growth()
        self.list_warnings = self._list_outages()
        self.scope = Scope.of(self, study.scope)
        self.sums = ReactiveSums(self, study.limits, self.scope)
        self._find_bounds(study)
        self.least_margin_mw = study.limits.min_margin_mw
        self.outage_allowance_pu = np.zeros(len(self.outage_numbers))
        self._apply_allowances()
        self.warnings = (
            *self.topology.warnings,
            *describe_dead_islands(study.grid, self.topology, self.injections.load_mva.real),
            *self.link_warnings,
            *self.regulation.warnings,
            *self.participants.warnings(self.grid),
            *self.list_warnings,
            *self._check_targets(),
            *self._check_corrective(),
            *(self.automatic.warnings() if study.acts_before_outages else ()),
        )

    def _find_bounds(self, study: StudyDefinition) -> None:
        limits, stated = study.limits, stated_bands(self, study.limits, "range")
        own = self.scope.controls(self, self.controls)
        self.without_margins = base_case_bounds(self, limits, self.controls, stated, own)
        self.emergency_bounds = emergency_bounds(
            self, limits, study.security, self.without_margins, stated, self.emergency_ratings
        )
        self.bounds = with_margins(self.without_margins, limits, self.scope.buses)
        self.within_margin = self.bounds[ViolationKind.VOLTAGE]
        if limits.soft_voltage_margin:
            self.bounds[ViolationKind.VOLTAGE] = self.without_margins[ViolationKind.VOLTAGE]
        self.bounds |= self.sums.bounds()
        targets = stated_bands(self, limits, "target").lower
        self.target_pu: Floats = np.where(self.scope.buses, targets, np.nan)
        """By bus, or NaN."""

    may_lose = MAY_LOSE
    """The share of what is left of a margin that a search may use up."""

    def voltage_band_from(self, vm_pu: Floats) -> Band:
        """What a search may reach from these rows of voltages, given the study's margin.

        A voltage that is beyond its limit has only to come back to that.
        """
        if not self.study.limits.soft_voltage_margin:
            return self.bounds[ViolationKind.VOLTAGE]
        limits = self.bounds[ViolationKind.VOLTAGE]
        return outside_margin(limits, self.within_margin, vm_pu, self.may_lose)

    def _check_targets(self) -> tuple[str, ...]:
        weight = self.study.objective.voltage_target
        if weight and not self.has_targets:
            problem = "needs a target or target_kv in some of limits.bands"
            raise InputError("objective.voltage_target", problem)
        if self.has_targets and not weight:
            return ("the bands' targets have no effect until objective.voltage_target is given",)
        return ()

    def _check_corrective(self) -> tuple[str, ...]:
        self.corrective = self.study.security.corrective if self.study.security else None
        if not self.corrective:
            return ()
        self.corrective_controls: Bools = corrective_controls(
            self, self.controls, self.corrective, self._skipped_controls()
        )
        if self.corrective_controls.any():
            return ()
        return ("no control may make a corrective move: see security.corrective.controls",)

    def _skipped_controls(self) -> set[str] | None:
        return {each.name for each in self.skipped}

    @cached_property
    def short_term_bounds(self) -> Bounds | None:
        """None if the study does not limit the grid before its corrective moves."""
        stated = self.corrective
        if not (stated and (stated.short_term_voltage or stated.short_term_rating_scale)):
            return None
        return short_term_bounds(self.emergency_bounds, stated)

    @cached_property
    def control_numbers(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.controls.names)}

    @property
    def has_targets(self) -> bool:
        return not np.isnan(self.target_pu).all()

    @cached_property
    def automatic(self) -> AutomaticDevices:
        return AutomaticDevices(self, self.controls)

    @cached_property
    def limits_drops(self) -> bool:
        """Some bus has a limit on its voltage drop after an outage."""
        return bool(np.isfinite(self.emergency_bounds[ViolationKind.VOLTAGE_DROP].upper).any())

    def decides_verdict(self, kind: ViolationKind, elements: Ints) -> Bools:
        """False for a neighbour's limit, and for one that only a search keeps to."""
        if kind.rules.table:
            return np.asarray(self.scope.contains(kind.rules.table)[elements])
        return np.full(len(elements), not kind.rules.only_for_search)

    def _list_controls(self, study: StudyDefinition) -> None:
        def resolve() -> _Listed:
            skips = Skips(study.skip_out_of_service)
            return *resolve_controls(study.controls, self, skips), tuple(skips.found)

        taps = (each.tap_branch for each in study.controls if each.tap_branch is not None)
        key = study.controls, study.skip_out_of_service, *self.equipment(taps)
        listed = _RECENT_CONTROLS.get(key, resolve) if study.controls else resolve()
        self.places, self.controls, self.devices, self.skipped = listed
        self.study = dataclasses.replace(
            study,
            grid=self._unscaled(study),
            controls=tuple(study.controls[i] for i in self.places),
        )
        """Less the controls that are skipped. `places` has the index that each was given at."""

    def _unscaled(self, study: StudyDefinition) -> Grid:
        """`grid` has the study's generation scale applied, and `study.grid` does not."""
        is_scaled = study.generation_scale != 1
        return with_links_blocked(study.grid, self.topology)[0] if is_scaled else self.grid

    def _list_outages(self) -> tuple[str, ...]:
        """Returns the warnings about the controls and outages that are listed."""
        security, skips = self.study.security, Skips(self.study.skip_out_of_service)
        listed = security and OutageList(security, self.trips, skips)
        self.outages = listed.outages if listed else ()
        self.skipped += tuple(skips.found)
        return *(listed.warnings() if listed else ()), *describe_skipped(self.skipped)

    @cached_property
    def switched_shunts(self) -> dict[int, tuple[int, ...]]:
        """The shunts that each shunt control sets, by its bus. The grid may list none there."""
        found, table = {}, self.grid.shunts
        for column in np.flatnonzero(self.controls.kind == ControlKind.SHUNT).tolist():
            control, bus = self.study.controls[column], int(self.controls.row[column])
            own = self.shunts.get(bus, [])
            if control.shunt_ids:
                own = [row for row in own if table["id"][row] in control.shunt_ids]
            found[bus] = tuple([row for row in own if table["positions"][row]] or own)
        return found

    @cached_property
    def bank_curves(self) -> dict[int, AdmittanceCurve]:
        """By bus: for each shunt control whose banks draw a real power that follows their step."""
        curves = {}
        for column in np.flatnonzero(self.controls.kind == ControlKind.SHUNT).tolist():
            device = self.devices[column]
            if device.positions and device.positions.g_mw:
                drawn = np.divide([device.positions.g_mw], self.grid.base_mva)
                present = self.controls.present[column]
                curves[device.row] = AdmittanceCurve.of(device.positions, drawn, present)
        return curves

    @cached_property
    def emergency_ratings(self) -> Ratings:
        duration_s = self.study.security.overload_duration_s if self.study.security else None
        return find_emergency_ratings(self.grid, self.ratings, duration_s)

    @cached_property
    def outage_numbers(self) -> dict[str, int]:
        return {outage.name: n for n, outage in enumerate(self.outages)}

    @cached_property
    def trips(self) -> Trips:
        return Trips(self, self.switched_shunts)

    @property
    def control_base(self) -> Floats:
        """What 1 p.u. is in each control's unit."""
        powers = [kind for kind in ControlKind if kind.rules.is_power]
        return np.where(np.isin(self.controls.kind, powers), self.grid.base_mva, 1.0)

    def allowed_mva(self, vm_pu: Floats) -> Floats:
        """The apparent power that each branch may carry at these voltages: a row for each end."""
        ratings, topology = self.ratings, self.topology
        voltage = np.where(ratings.by_current, vm_pu[[topology.from_bus, topology.to_bus]], 1.0)
        rating = self.bounds[ViolationKind.BRANCH_FLOW].upper
        limited = np.isfinite(rating) & (ratings.weights > 0)
        allowed = np.where(limited, rating, 0.0) * voltage.clip(max=1e9)
        return np.asarray(
            np.divide(allowed, ratings.weights, np.full_like(allowed, np.inf), where=limited)
        )

    def control_columns(self, *kinds: ControlKind) -> list[Ints]:
        """For each kind, the column of a control vector that sets each bus or branch, or -1.

        A solver asks for every kind that it can apply, so that no other is passed over in silence.
        """
        controls, found = self.controls, []
        if len(unknown := np.flatnonzero(~np.isin(controls.kind, kinds))):
            raise NotImplementedError(f"{controls.names[unknown[0]]} is of an unsupported kind")
        for kind in kinds:
            chosen = np.flatnonzero(controls.kind == kind)
            found.append(np.full(len(kind.rules.present(self)), -1))
            found[-1][controls.row[chosen]] = chosen
        return found

    def settings(self, kind: ControlKind, vector: Floats) -> Floats:
        """The setting of every bus or branch once a control vector is applied."""
        settings, chosen = kind.rules.present(self).copy(), self.controls.kind == kind
        settings[self.controls.row[chosen]] = vector[chosen]
        return settings

    def _apply_allowances(self) -> None:
        outages = self.outage_numbers
        self.bounds = {kind: Band(*map(np.copy, band)) for kind, band in self.bounds.items()}
        for i, allowance in enumerate(self.study.allowances):
            kind, excess = allowance.kind, allowance.excess
            if allowance.outage in outages and excess >= 0:
                self.outage_allowance_pu[outages[allowance.outage]] = excess
            elif kind is ViolationKind.MARGIN and self.least_margin_mw and -np.inf < excess <= 0:
                self.least_margin_mw += excess
            elif (
                (band := kind and self.bounds.get(kind))
                and allowance.index < len(band.upper)
                and abs(excess) < np.inf
            ):
                (band.upper if excess > 0 else band.lower)[allowance.index] += excess
            else:
                raise InputError(
                    f"allowances[{i}]",
                    "must name a limit or an outage of the study, and its excess",
                )

    def _check_growth(self) -> None:
        if (bus := self.study.loadability.bus) is None:
            return
        row = self.names.bus(bus, field := "loadability.bus")
        if not self.topology.live_bus[row]:
            raise InputError(field, f"bus {bus} is not energised")
        if self.topology.slack[row]:
            raise InputError(field, f"bus {bus} is a slack bus, whose load never reaches the grid")
