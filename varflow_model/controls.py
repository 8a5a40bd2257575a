"""A study's controls as the columns of a control vector, each checked against its device."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from varflow_model.arrays import Bools, Floats, Ints, ReadOnlyList, read_only
from varflow_model.control_kinds import Control, ControlKind, Device
from varflow_model.errors import Faults, InputError, some, within
from varflow_model.positions import SAME_SETTING, Positions, PositionTable
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.skipping import Skipped, Skips


@dataclass(frozen=True, eq=False)
class Controls:
    """Each attribute has one entry for each column of a control vector."""

    names: list[str]
    lower: Floats
    upper: Floats
    step: Floats
    """0 where the control is continuous, or its steps are uneven. See `stepped`."""
    present: Floats
    kind: Ints
    row: Ints
    """The index of the device's bus or, for a tap, its branch."""
    ids: list[str]
    """The file's own id of each device. If the format has none, its bus number or branch name."""
    _positions: Positions = field(repr=False)
    _numbering: list[PositionTable | None] = field(repr=False)
    _device_range: Floats = field(repr=False)
    """The least and the most of each device's own positions, or NaN."""

    def __len__(self) -> int:
        return len(self.names)

    @property
    def stepped(self) -> Bools:
        return self._positions.stepped

    def snap(self, vectors: ArrayLike) -> Floats:
        """The nearest settings that the devices can take."""
        return self._positions.snap(vectors)

    def positions(self, vector: ArrayLike) -> list[int | None]:
        """The position nearest to each setting, or None for a continuous control.

        A device that its file describes keeps that file's numbers. Others count from 0 at `lower`.
        """
        settings = np.asarray(vector, np.float64)
        counted = np.rint(self._positions.index(self.snap(settings))).tolist()
        return [
            table.nearest(settings[i]) if table else int(counted[i]) if self.stepped[i] else None
            for i, table in enumerate(self._numbering)
        ]

    def _position(self, column: int, setting: float) -> int | None:
        """As `positions`, for one control."""
        if table := self._numbering[column]:
            return table.nearest(setting)
        if not self.stepped[column]:
            return None
        settings = np.where(np.arange(len(self)) == column, setting, self.present)
        return round(float(self._positions.index(self.snap(settings))[column]))

    def _only(self, columns: Ints) -> "Controls":
        chosen, own = columns.tolist(), dict[str, Any]()
        for name, values in vars(self).items():
            if isinstance(values, list):
                own[name] = type(values)(values[i] for i in chosen)
            else:
                own[name] = values[columns]
        return Controls(**own)

    def _setting_at(self, column: int, position: float) -> float | None:
        """The inverse of `positions`, for one control. None if it has no such position."""
        if position != round(position) or not self.stepped[column]:
            return None
        if table := self._numbering[column]:
            inside = 0 <= position - table.first < len(table.settings)
            return table.setting(round(position)) if inside else None
        settings = self._positions.setting(np.where(self.stepped, position, self.present))
        return float(settings[column]) if self.positions(settings)[column] == position else None


def check_vectors(controls: Controls, vectors: Floats, field: str) -> None:
    """Refuse what is not a control vector, or a matrix with one in each row."""
    place = field + "[{}]" if vectors.ndim == 2 else field
    vectors = np.atleast_2d(vectors)
    if vectors.shape[1] != len(controls):
        raise InputError(
            field,
            f"a vector has {vectors.shape[1]} numbers, but the study has "
            f"{len(controls)} controls" + (f" ({some(controls.names)})" if len(controls) else ""),
        )
    if not (finite := np.isfinite(vectors)).all():

        def problem(row: int) -> str:
            column = int(np.argmin(finite[row]))
            return f"{controls.names[column]} is {vectors[row, column]}; it must be a finite number"

        faults = Faults()
        faults.add_rows(np.asarray(~finite.all(axis=1)), place, problem)
        faults.raise_any()


def resolve_controls(
    given: Sequence[Control], grid: ResolvedGrid, skips: Skips
) -> tuple[list[int], Controls, list[Device]]:
    """The controls that are kept: their indices, columns and devices."""
    faults, places = Faults(), list[int]()
    devices: dict[str, Device] = {}
    listed: dict[int, Floats] = {}
    gangs: dict[str, tuple[str, Floats]] = {}
    for place, control in enumerate(given):
        try:
            with within(f"controls[{place}]"):
                device, i = _find_device(control, grid), len(places)
                if (name := control.kind.prefix + device.element) in devices:
                    raise InputError("", f"{name} is listed more than once")
                if device.unavailable:
                    skips.add(Skipped(name, False, device.unavailable), control.kind.rules.field)
                    continue
                devices[name] = device
                places.append(place)
                _check_range(control, name)
                _check_moves(control, name)
                if control.device_positions:
                    listed[i] = _listed_settings(control, device, name)
                if control.gang:
                    steps = listed.get(i, np.array([control.lower, control.upper, control.step]))
                    _check_gang(control, name, steps, gangs.setdefault(control.gang, (name, steps)))
        except InputError as error:
            faults.add(*error.faults[0])
    faults.raise_any()

    stated = [given[place] for place in places]
    pairs = list(zip(stated, devices.values(), strict=True))
    kinds, present = [c.kind for c in stated], {k: k.rules.present(grid) for k in ControlKind}
    lower = _fixed([listed[i][0] if i in listed else c.lower for i, c in enumerate(stated)])
    upper = _fixed([listed[i][-1] if i in listed else c.upper for i, c in enumerate(stated)])
    step = _fixed([control.step for control in stated])
    positions = Positions(lower, upper, step, listed)
    controls = Controls(
        names=ReadOnlyList(devices),
        lower=lower,
        upper=upper,
        step=step,
        present=_fixed([present[k][d.row] for k, d in zip(kinds, devices.values(), strict=True)]),
        kind=read_only(np.array(kinds, np.int64)),
        row=read_only(np.array([device.row for _, device in pairs], np.int64)),
        ids=ReadOnlyList(device.id for _, device in pairs),
        _positions=positions,
        _numbering=[_numbering(*pair) for pair in pairs],
        _device_range=np.array([_device_range(device) for _, device in pairs]).reshape(-1, 2),
    )
    return places, controls, list(devices.values())


def _fixed(values: list[float]) -> Floats:
    return read_only(np.array(values, np.float64))


def _device_range(device: Device) -> tuple[float, float]:
    settings = device.positions.settings if device.positions else (np.nan,)
    return min(settings), max(settings)


def _find_device(control: Control, grid: ResolvedGrid) -> Device:
    rules = control.kind.rules
    row, *others = rules.find(grid, given := getattr(control, rules.field), rules.field)
    if others:
        problem = f'{given!r} has several circuits: name one, as "{rules.key(grid, row)}"'
        raise InputError(rules.field, problem)
    return rules.device(grid, row, control.shunt_ids, rules.field)


def _listed_settings(control: Control, device: Device, name: str) -> Floats:
    if device.positions is None:
        raise InputError("device_positions", f"the grid lists no positions for {name}")
    settings = np.unique(device.positions.settings)
    settings = settings[abs(settings.clip(control.lower, control.upper) - settings) <= SAME_SETTING]
    if not len(settings):
        problem = f"{name} has no position from {control.lower:g} to {control.upper:g}"
        raise InputError("lower", problem)
    return np.asarray(settings[np.diff(settings, prepend=-np.inf) > SAME_SETTING])


def _numbering(control: Control, device: Device) -> PositionTable | None:
    """The device's own table, if every setting of the control is in it."""
    table = device.positions
    if table is None or control.device_positions:
        return table
    if not control.step or (control.upper - control.lower) / control.step > len(table.settings):
        return None
    settings = np.arange(control.lower, control.upper + 1e-6 * control.step, control.step)
    misses = abs(np.subtract.outer(settings, table.settings)).min(axis=1)
    return table if (misses < 0.01 * control.step).all() else None


def _check_range(control: Control, name: str) -> None:
    lower, upper, step = control.lower, control.upper, control.step
    for key, value in (("lower", lower), ("upper", upper), ("step", step)):
        if not abs(value) < 1e9:
            raise InputError(key, f"{name} has {value}; it needs a finite range and step")
    if lower > upper:
        raise InputError("lower", f"{name} has its minimum, {lower}, above its maximum, {upper}")
    if lower <= 0 and not control.kind.rules.signed:
        raise InputError(
            "lower",
            f"{name} has a minimum of {lower}; it must be positive, as in 0.9, not a position",
        )
    if step != 0 and step < 1e-9:
        raise InputError("step", f"{name} has a step of {step}; it must be at least 1e-9")


def _check_moves(control: Control, name: str) -> None:
    for key in ("max_change", "min_change", "move_cost"):
        if (value := getattr(control, key)) is not None and not 0 <= value < 1e100:
            raise InputError(key, f"{name} has {value}; it must be finite, 0 or more")
    if control.max_operations is not None and not 0 <= control.max_operations < 2**32:
        raise InputError("max_operations", f"must be a count, not {control.max_operations}")
    if control.max_change and (least := control.min_change or 0) > control.max_change:
        raise InputError("min_change", f"{name} has {least}, which is above its largest change")


def _check_gang(control: Control, name: str, steps: Floats, first: tuple[str, Floats]) -> None:
    if not control.kind.rules.can_gang:
        raise InputError("gang", f"{name} is not a tap, and only taps can be ganged")
    if len(steps) != len(first[1]) or abs(steps - first[1]).max() > SAME_SETTING:
        problem = f"{name} is ganged with {first[0]}, so it needs the same range and step"
        raise InputError("gang", problem)
