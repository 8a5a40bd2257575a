"""A study's controls, one by one and as the columns of a control vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from varflow_api.arrays import Floats, Ints
from varflow_api.branch_names import BranchNames
from varflow_api.errors import Faults, InputError, some
from varflow_api.grid import Grid
from varflow_api.topology import Topology


class ControlKind(IntEnum):
    VOLTAGE = 0
    TAP = 1
    SHUNT = 2


@dataclass(frozen=True, kw_only=True)
class Control:
    voltage_bus: int | None = None
    tap_branch: str | None = None
    shunt_bus: int | None = None
    lower: float
    upper: float
    step: float = 0.0
    max_change: float | None = None
    move_cost: float = 0.0
    gang: str = ""


@dataclass(frozen=True, eq=False)
class Controls:
    """Each attribute has one entry for each column of a control vector."""

    names: list[str]
    lower: Floats
    upper: Floats
    step: Floats
    """0 where the control is continuous."""
    present: Floats
    kind: Ints
    row: Ints
    """The device's row in the grid's buses or, for a tap, its branches."""

    def __len__(self) -> int:
        return len(self.names)

    def snap(self, vectors: ArrayLike) -> Floats:
        """The nearest settings that the devices can take."""
        snapped: Floats = np.clip(np.asarray(vectors, np.float64), self.lower, self.upper)
        if (stepped := self.step > 0).any():
            lower, upper, step = self.lower[stepped], self.upper[stepped], self.step[stepped]
            top = np.floor((upper - lower) / step + 1e-9)
            position = np.minimum(np.rint((snapped[..., stepped] - lower) / step), top)
            # Rounded, so that 0.9 + 7 * 0.01 is the 0.97 that an operator would type.
            snapped[..., stepped] = np.round(lower + position * step, 12).clip(lower, upper)
        return snapped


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
    controls: Sequence[Control], grid: Grid, topology: Topology, branches: BranchNames
) -> Controls:
    """Find each control's device, or raise an `InputError` that lists what is wrong."""
    faults = Faults()
    bus_rows = {number: row for row, number in enumerate(grid.buses["number"].tolist())}
    devices: dict[str, tuple[ControlKind, int]] = {}
    gangs: dict[str, Control] = {}
    for i, control in enumerate(controls):
        field = f"controls[{i}]"
        try:
            if control.tap_branch is not None:
                row = _find_tap(control.tap_branch, f"{field}.tap_branch", topology, branches)
                kind, name = ControlKind.TAP, f"tap:{branches.name(row)}"
            else:
                kind, row = _find_bus(control, field, topology, bus_rows)
                name = f"{kind.name.lower()}:{grid.buses['number'][row]}"
            if name in devices:
                raise InputError(field, f"{name} is listed more than once")
            devices[name] = kind, row
            _check_range(control, field, kind, name)
            _check_moves(control, field, name)
            if control.gang:
                _check_gang(control, gangs.setdefault(control.gang, control), field, name)
        except InputError as error:
            faults.add(*error.faults[0])
    faults.raise_any()

    ratio = grid.branches["tap_ratio"]
    settings = topology.setpoint_pu, np.where(ratio == 0, 1.0, ratio), grid.buses["shunt_mvar"]
    return Controls(
        names=list(devices),
        lower=_fixed([control.lower for control in controls]),
        upper=_fixed([control.upper for control in controls]),
        step=_fixed([control.step for control in controls]),
        present=_fixed([settings[kind][row] for kind, row in devices.values()]),
        kind=np.array([kind for kind, _ in devices.values()], np.int64),
        row=np.array([row for _, row in devices.values()], np.int64),
    )


def _fixed(values: list[float]) -> Floats:
    """Read-only, because changing the array would not change the study."""
    array = np.array(values, np.float64)
    array.flags.writeable = False
    return array


def _find_tap(name: str, field: str, topology: Topology, branches: BranchNames) -> int:
    row, *others = branches.rows(name, field)
    if others:
        raise InputError(
            field, f'{name!r} has several circuits: name one, as "{branches.name(row)}"'
        )
    if not topology.live_branch[row]:
        raise InputError(field, f"branch {branches.name(row)} is out of service or not energised")
    return row


def _find_bus(
    control: Control, field: str, topology: Topology, bus_rows: dict[int, int]
) -> tuple[ControlKind, int]:
    if control.voltage_bus is not None:
        kind, number, field = ControlKind.VOLTAGE, control.voltage_bus, f"{field}.voltage_bus"
    elif control.shunt_bus is not None:
        kind, number, field = ControlKind.SHUNT, control.shunt_bus, f"{field}.shunt_bus"
    else:
        raise InputError(field, "needs one of voltage_bus, tap_branch and shunt_bus")
    if (row := bus_rows.get(number)) is None:
        raise InputError(field, f"bus {number} is not in the grid")
    if not topology.live_bus[row]:
        raise InputError(field, f"bus {number} is not energised")
    if kind is ControlKind.VOLTAGE and not topology.holds_voltage[row]:
        raise InputError(
            field, f"bus {number} is not a PV or slack bus with a generator in service"
        )
    return kind, row


def _check_range(control: Control, field: str, kind: ControlKind, name: str) -> None:
    lower, upper, step = control.lower, control.upper, control.step
    for key, value in (("lower", lower), ("upper", upper), ("step", step)):
        if not abs(value) < 1e9:
            raise InputError(
                f"{field}.{key}", f"{name} has {value}; it needs a finite range and step"
            )
    if lower > upper:
        raise InputError(
            f"{field}.lower", f"{name} has its minimum, {lower}, above its maximum, {upper}"
        )
    if lower <= 0 and kind is not ControlKind.SHUNT:
        raise InputError(f"{field}.lower", f"{name} has a minimum of {lower}; it must be positive")
    if step != 0 and step < 1e-9:
        raise InputError(f"{field}.step", f"{name} has a step of {step}; it must be at least 1e-9")


def _check_moves(control: Control, field: str, name: str) -> None:
    for key, value in (("max_change", control.max_change), ("move_cost", control.move_cost)):
        if value is not None and not 0 <= value < 1e100:
            raise InputError(f"{field}.{key}", f"{name} has {value}; it must be finite, 0 or more")


def _check_gang(control: Control, first: Control, field: str, name: str) -> None:
    if control.tap_branch is None:
        raise InputError(f"{field}.gang", f"{name} is not a tap, and only taps can be ganged")
    if (control.lower, control.upper, control.step) != (first.lower, first.upper, first.step):
        raise InputError(
            f"{field}.gang",
            f"{name} is ganged with tap:{first.tap_branch}, so it needs the same range and step",
        )
