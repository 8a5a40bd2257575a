"""Automatic devices: the tap changers and switched shunts whose regulators hold a bus's voltage."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Bools, Floats, Ints, Table, copied
from varflow_model.control_kinds import Control, ControlKind, Device
from varflow_model.controls import Controls
from varflow_model.errors import some
from varflow_model.grid import Grid
from varflow_model.positions import Positions, PositionTable
from varflow_model.regulators import Regulator, RegulatorMode
from varflow_model.resolved_grid import ResolvedGrid

WITHIN_BAND_PU = 1e-7
"""A regulator rests this close to its dead band, which for a continuous one may have no width."""


class AutomaticDevice(NamedTuple):
    """A tap changer, or the automatic banks of one bus, which follow the first one's regulator."""

    kind: ControlKind
    device: Device
    positions: PositionTable
    regulator: Regulator
    rows: tuple[int, ...]
    """In the grid's table of tap changers, or of shunts."""

    @property
    def name(self) -> str:
        return self.kind.prefix + self.device.element


class AutomaticDevices:
    """Those in service. Arrays are by device, and voltages are in p.u.

    Attributes:
        bus: The index of the bus that it regulates.
        column: Its column in a control vector, or -1 if it is no control.
        left_out: The ids of the devices whose regulators are on, but cannot be modelled.
    """

    def __init__(self, grid: ResolvedGrid, controls: Controls) -> None:
        self._grid, self.left_out = grid, list[str]()
        self.devices = devices = [*self._taps(), *self._shunts()]
        regulators = [each.regulator for each in devices]
        self.bus: Ints = grid.grid.bus_rows(np.array([each.bus for each in regulators], np.int64))
        self.target: Floats = np.array([each.target for each in regulators], np.float64)
        self.half_band: Floats = np.array([each.dead_band / 2 for each in regulators])
        self.is_tap: Bools = np.array([each.kind is ControlKind.TAP for each in devices], np.bool_)
        present = {kind: kind.rules.present(grid) for kind in ControlKind} if devices else {}
        self.present: Floats = np.array([present[each.kind][each.device.row] for each in devices])
        columns = {name: column for column, name in enumerate(controls.names)} if devices else {}
        self.column: Ints = np.array([columns.get(each.name, -1) for each in devices], np.int64)

    def __len__(self) -> int:
        return len(self.devices)

    def positions(self) -> Positions:
        """The devices' own, whatever range or step a study gives to their controls."""
        settings = [np.unique(each.positions.settings) for each in self.devices]
        lower, upper = np.array([(each[0], each[-1]) for each in settings]).reshape(-1, 2).T
        listed = {n: s for n, s in enumerate(settings) if not self.devices[n].positions.continuous}
        return Positions(lower, upper, np.zeros(len(self)), listed)

    def beyond_band(self, vm_pu: Floats, target: Floats | None = None) -> Floats:
        """By device: how far above its dead band `vm_pu` is or, if negative, how far below."""
        error = vm_pu - (self.target if target is None else target)
        beyond = error - error.clip(-self.half_band, self.half_band)
        return np.where(abs(beyond) > WITHIN_BAND_PU, beyond, 0.0)

    def further_controls(self) -> tuple[Control, ...]:
        """A locked one for each device that is no control of the study."""
        found = []
        for each in (self.devices[n] for n in np.flatnonzero(self.column < 0).tolist()):
            key, settings = (
                each.kind.rules.key(self._grid, each.device.row),
                each.positions.settings,
            )
            control = Control(lower=min(settings), upper=max(settings), max_change=0.0)
            if each.kind is ControlKind.TAP:
                found.append(dataclasses.replace(control, tap_branch=str(key)))
            else:
                ids = _shunt_ids(self._grid.grid.shunts, each.rows)
                found.append(dataclasses.replace(control, shunt_bus=int(key), shunt_ids=ids))
        return tuple(found)

    def with_targets(self, grid: Grid, targets: Mapping[int, float]) -> Grid:
        """`targets` are by the index of their device."""
        taps, shunts = copied(grid.tap_changers), copied(grid.shunts)
        for number, target in targets.items():
            each = self.devices[number]
            regulators = (taps if each.kind is ControlKind.TAP else shunts)["regulator"]
            for row in each.rows:
                regulators[row] = dataclasses.replace(regulators[row], target=target)
        return dataclasses.replace(grid, tap_changers=taps, shunts=shunts)

    def with_settings(self, grid: Grid, settings: Floats) -> Grid:
        """As if its file had the devices at these settings."""
        branches, shunts = copied(grid.branches), copied(grid.shunts)
        for number in np.flatnonzero(settings != self.present).tolist():
            each, setting = self.devices[number], float(settings[number])
            if each.kind is ControlKind.TAP:
                self._set_tap(branches, each.device.row, setting)
            else:
                _set_banks(shunts, each, setting, setting - self.present[number])
        return dataclasses.replace(grid, branches=branches, shunts=shunts)

    def warnings(self) -> tuple[str, ...]:
        text = "these regulators are on, but are left out, since they hold no voltage that is known"
        return (f"{text}: {some(self.left_out)}",) if self.left_out else ()

    def _set_tap(self, branches: Table, row: int, ratio: float) -> None:
        branch = branches[row]
        branch["tap_ratio"] = ratio
        if curve := self._grid.tap_curves.get(row):
            series, *shunts = curve.at(ratio)
            impedance = 1 / (1 / complex(branch["r_pu"], branch["x_pu"]) + series)
            branch["r_pu"], branch["x_pu"] = impedance.real, impedance.imag
            for end, change in zip(("from", "to"), shunts, strict=True):
                branch[f"{end}_g_pu"] += change.real
                branch[f"{end}_b_pu"] += change.imag

    def _taps(self) -> Iterator[AutomaticDevice]:
        grid, changers = self._grid, self._grid.grid.tap_changers
        for row, regulator in enumerate(changers["regulator"].tolist()):
            branch = int(changers["branch"][row]) if regulator and regulator.automatic else -1
            if branch >= 0 and grid.topology.live_branch[branch] and not changers["off_load"][row]:
                device = ControlKind.TAP.rules.device(grid, branch, (), "")
                if self._can_act(regulator, device.id):
                    table = changers["positions"][row]
                    yield AutomaticDevice(ControlKind.TAP, device, table, regulator, (row,))

    def _shunts(self) -> Iterator[AutomaticDevice]:
        grid, table = self._grid, self._grid.grid.shunts
        regulators, has_positions = table["regulator"], table["positions"].astype(np.bool_)
        for bus, own in grid.shunts.items() if regulators.any() else ():
            on = [r for r in own if regulators[r] and regulators[r].automatic and has_positions[r]]
            rows = tuple(row for row in on if self._can_act(regulators[row], table["id"][row]))
            if rows and grid.topology.live_bus[bus]:
                device = ControlKind.SHUNT.rules.device(grid, bus, _shunt_ids(table, rows), "")
                assert device.positions
                regulator = regulators[rows[0]]
                yield AutomaticDevice(ControlKind.SHUNT, device, device.positions, regulator, rows)

    def _can_act(self, regulator: Regulator, own_id: str) -> bool:
        is_known = regulator.target and regulator.bus is not None
        if regulator.mode is RegulatorMode.VOLTAGE and is_known:
            bus = self._grid.grid.bus_rows(np.array([regulator.bus]))[0]
            if self._grid.topology.live_bus[bus]:
                return True
        self.left_out.append(own_id)
        return False


def _shunt_ids(shunts: Table, rows: tuple[int, ...]) -> tuple[str, ...]:
    return tuple(filter(None, shunts["id"][list(rows)]))


def _set_banks(shunts: Table, each: AutomaticDevice, total_mvar: float, change_mvar: float) -> None:
    """Each bank goes to its position, and the first takes up what lies between positions."""
    assert each.device.banks
    banks, rows = each.device.banks, list(each.rows)
    wanted_mvar = shunts["b_mvar"][rows].sum() + change_mvar
    for row, bank, position in zip(rows, banks.banks, banks.positions(total_mvar), strict=False):
        shunts["g_mw"][row] += bank.drawn_mw(position) - bank.drawn_mw(bank.position)
        shunts["b_mvar"][row] = bank.positions.setting(position)
    if each.positions.continuous:
        shunts["b_mvar"][rows[0]] += wanted_mvar - shunts["b_mvar"][rows].sum()
