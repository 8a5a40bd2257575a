"""Regulators of tap changers and switched shunts, as an outer loop around whole power flows.

Each round solves the rows that still move, Q limits included, and then takes one chord step on each
device whose voltage is outside its dead band. A row's steps depend on its own voltages alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from varflow_api.solution import RegulatorState, RegulatorStatus
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.automatic import AutomaticDevices
from varflow_model.positions import SAME_SETTING

_MOST_ROUNDS = 60
_MOST_REVERSALS = 3
"""A stepped device that has turned back this often is hunting, and is left where it is."""
_STEPPED_GAIN = 0.7
"""Devices in series each correct the same error, so a full step of each would overshoot."""
_LEAST_TAP_SLOPE = 0.05
"""A tap that moves its voltage by a smaller share of its own change cannot regulate it."""

Voltages = Callable[[Ints, Floats], Floats]
"""Given some rows and their devices' settings: each regulated voltage, or NaN if there is none."""


class Settled(NamedTuple):
    """Each has a row for each power flow, and a column for each device."""

    settings: Floats
    vm_pu: Floats
    status: Ints
    """Values of `RegulatorStatus`."""

    @property
    def hunting(self) -> Bools:
        return np.asarray((self.status == RegulatorStatus.HUNTING).any(axis=1))


class RegulatorLoop:
    """Devices of one kind that regulate one bus work in parallel: they all move by one amount."""

    def __init__(self, devices: AutomaticDevices, slopes: Floats) -> None:
        """`slopes` are of each device's regulated voltage, by its own setting."""
        self.devices, self._positions = devices, devices.positions()
        is_felt = abs(slopes) > np.where(devices.is_tap, _LEAST_TAP_SLOPE, 0.0)
        self._sign = np.where(is_felt, np.sign(slopes), 0.0)
        group = np.unique(2 * devices.bus + devices.is_tap, return_inverse=True)[1]
        together = np.bincount(group, np.where(is_felt, abs(slopes), 0.0))[group]
        self._slope = np.where(is_felt, together, np.inf)
        self._bus = np.unique(devices.bus, return_inverse=True)[1]

    def settle(self, settings: Floats, target: Floats, held: Bools, solve: Voltages) -> Settled:
        """From these settings. Each argument has a row for each power flow."""
        found = Settled(
            settings.copy(), np.zeros(settings.shape), np.zeros(settings.shape, np.int64)
        )
        last_beyond, reversals = np.zeros((2, *settings.shape))
        gain = np.tile(np.where(self._positions.stepped, _STEPPED_GAIN, 1.0), (len(settings), 1))
        rows = np.arange(len(settings))
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            now = found.settings[rows]
            found.vm_pu[rows] = vm_pu = solve(rows, now)
            beyond = np.where(held[rows], 0.0, self.devices.beyond_band(vm_pu, target[rows]))
            has_turned = beyond * last_beyond[rows] < 0
            reversals[rows] += has_turned & self._positions.stepped
            gain[rows] /= np.where(has_turned & (abs(beyond) > abs(last_beyond[rows]) / 2), 2, 1)
            last_beyond[rows] = np.where(beyond != 0, beyond, last_beyond[rows])

            wanted, is_stuck = self._step(now, beyond, gain[rows])
            moves = (wanted != now) & (reversals[rows] < _MOST_REVERSALS) & (rounds_left > 0)
            found.status[rows] = np.select(
                [held[rows], beyond == 0, is_stuck],
                [RegulatorStatus.HELD, RegulatorStatus.IN_BAND, RegulatorStatus.AT_LIMIT],
                RegulatorStatus.HUNTING,
            )
            found.settings[rows] = np.where(self._taps_first(moves), wanted, now)
            if not len(rows := rows[moves.any(axis=1)]):
                break
        return found

    def describe(self, settled: Settled, bus_numbers: Ints) -> tuple[RegulatorState, ...]:
        """Of the first row."""
        devices, states = self.devices, []
        for n, each in enumerate(devices.devices):
            before, setting = float(devices.present[n]), float(settled.settings[0, n])
            is_stepped = not each.positions.continuous
            states.append(
                RegulatorState(
                    name=each.name,
                    id=each.device.id,
                    status=RegulatorStatus(settled.status[0, n]),
                    before=before,
                    setting=setting,
                    bus=int(bus_numbers[devices.bus[n]]),
                    vm_pu=float(settled.vm_pu[0, n]),
                    target_pu=float(devices.target[n]),
                    dead_band_pu=each.regulator.dead_band,
                    position_before=each.positions.nearest(before) if is_stepped else None,
                    position=each.positions.nearest(setting) if is_stepped else None,
                )
            )
        return tuple(states)

    def _step(self, now: Floats, beyond: Floats, gain: Floats) -> tuple[Floats, Bools]:
        """The next settings, and whether each device is unable to go the way that it is asked."""
        positions, way = self._positions, -np.sign(beyond) * self._sign
        aim = now + way * gain * abs(beyond) / self._slope
        at_least = np.where(positions.stepped, now + way * 1e3 * SAME_SETTING, aim)
        up, down = (
            positions.ceiling(np.fmax(aim, at_least)),
            positions.floor(np.fmin(aim, at_least)),
        )
        wanted = np.where(way > 0, up, down)
        is_stuck = way * (wanted - now) <= 0
        # With a dead band narrower than a step, the device stays at the nearer position.
        effect = abs(wanted - now) * np.where(is_stuck, 0.0, self._slope)
        overshoots = effect - abs(beyond) - 2 * self.devices.half_band >= abs(beyond)
        return np.where(is_stuck | overshoots, now, wanted), is_stuck

    def _taps_first(self, moves: Bools) -> Bools:
        """A shunt waits while a tap changer is regulating the same bus."""
        is_tap, tapped = self.devices.is_tap, np.zeros(moves.shape, np.bool_)
        rows, devices = np.nonzero(moves & is_tap)
        tapped[rows, self._bus[devices]] = True
        return np.asarray(moves & (is_tap | ~tapped[:, self._bus]))
