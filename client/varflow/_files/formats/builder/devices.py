"""Devices as a reader gives them. A field with the name of one of the model's columns fills it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from varflow._files.cases.case import Origin, TargetCell
from varflow_model.capability import CapabilityCurve
from varflow_model.devices import BY_CAPACITY, OWN_BUS, PQ
from varflow_model.positions import PositionTable
from varflow_model.regulators import Regulator

_SAME_POSITION = 0.004
"""Of a step. A file prints the present setting to fewer digits than its positions work out to."""
_LARGEST_RATIO = 10.0
_NO_ORIGIN = Origin()


@dataclass(slots=True)
class Bus:
    number: int
    base_kv: float
    type: int = PQ
    vm_pu: float = 1.0
    va_deg: float = 0.0
    vm_min_pu: float = 0.9
    vm_max_pu: float = 1.1
    emergency_vm_min_pu: float = 0.0
    emergency_vm_max_pu: float = 0.0
    id: str = ""
    name: str = ""
    area: int = 0
    area_name: str = ""
    zone: int = 0
    zone_name: str = ""
    country: str = ""
    substation: str = ""
    internal: bool = False


@dataclass(slots=True, kw_only=True)
class Equipment:
    id: str = ""
    name: str = ""
    out_of_service: bool = False
    origin: Origin = _NO_ORIGIN
    target_cells: tuple[TargetCell, ...] = ()
    """Of the regulator of a tap changer or a shunt."""


@dataclass(slots=True)
class Generator(Equipment):
    bus: int
    p_mw: float = 0.0
    q_mvar: float = 0.0
    q_min_mvar: float = -math.inf
    q_max_mvar: float = math.inf
    p_min_mw: float = -math.inf
    p_max_mw: float = math.inf
    fixed_q: bool = True
    vm_setpoint_pu: float = 1.0
    regulated_bus: int = OWN_BUS
    q_share: float = 0.0
    slack_weight: float = BY_CAPACITY
    equivalent: bool = False
    dc_link: str = ""
    line_commutated: bool = False
    capability: CapabilityCurve | None = None
    limits_fixed_q: bool = False
    compensator: bool = False
    slope_pu_per_mvar: float = 0.0
    matpower: dict[str, Any] = field(default_factory=dict)
    """What only a MATPOWER case keeps, by the name of its column, and a "gencost" row."""

    @property
    def held_bus(self) -> int:
        return self.bus if self.regulated_bus == OWN_BUS else self.regulated_bus

    def regulate(self, setpoint_pu: float, origin: Origin, bus: int = OWN_BUS) -> None:
        self.fixed_q, self.vm_setpoint_pu, self.origin = False, setpoint_pu, origin
        self.regulated_bus = OWN_BUS if bus == self.bus else bus

    def follow(self, points: Iterable[Sequence[float]]) -> None:
        """Take a capability curve, from the MW, least MVAr and most MVAr of each of its points."""
        columns = np.array(sorted(map(tuple, points))).reshape(-1, 3).T
        self.capability = CapabilityCurve(*map(tuple, columns.tolist()))
        self.q_min_mvar, self.q_max_mvar = self.capability.at(self.p_mw).tolist()


@dataclass(slots=True)
class Load(Equipment):
    bus: int
    p_mw: float
    q_mvar: float
    current_p_mw: float = 0.0
    current_q_mvar: float = 0.0
    impedance_p_mw: float = 0.0
    impedance_q_mvar: float = 0.0

    @property
    def follows_voltage(self) -> bool:
        return bool(self.current_q_mvar or self.impedance_q_mvar)


@dataclass(slots=True)
class Shunt(Equipment):
    bus: int
    g_mw: float
    b_mvar: float
    positions: PositionTable | None = None
    regulator: Regulator | None = None

    def switch_among(
        self, powers: Sequence[complex], first: int = 0, position: int | None = None
    ) -> None:
        """Take positions, from the MW drawn and, as imaginary part, the MVAr supplied at each."""
        table = position_table([each.imag for each in powers], self.b_mvar, first, position)
        if len({each.real for each in powers}) > 1:
            table = replace(table, g_mw=tuple(each.real for each in powers))
        self.positions = table if min(table.settings) < max(table.settings) else None


class Circuit(NamedTuple):
    """An ideal transformer at the from bus, then a pi section, in per unit."""

    impedance: complex
    from_shunt: complex = 0j
    to_shunt: complex = 0j
    ratio: float = 0.0
    """0 marks a line."""
    shift_deg: float = 0.0


@dataclass(slots=True)
class Branch(Equipment):
    from_bus: int
    to_bus: int
    circuit: Circuit
    rating_mva: float = 0.0
    later_ratings_mva: tuple[float, float] = (0.0, 0.0)
    """MATPOWER's rates B and C."""
    from_current_pu: float = 0.0
    to_current_pu: float = 0.0
    temporary_limits: list[tuple[bool, float, float]] = field(default_factory=list)
    """Rows of the model's table, but for the branch."""
    transformer_id: str = ""
    positions: PositionTable | None = None
    off_load: bool = False
    regulator: Regulator | None = None
    angle_limits_deg: tuple[float, float] = (-360.0, 360.0)

    def tap_among(
        self, circuits: Sequence[Circuit], first: int = 0, position: int | None = None
    ) -> None:
        """Take a tap changer, from the circuit at each position, if those only set a ratio."""
        ratios = [each.ratio for each in circuits]
        shifts = {round(each.shift_deg, 9) for each in circuits}
        if len(shifts) > 1 or not 0 < min(ratios) < max(ratios) < _LARGEST_RATIO:
            return
        varying: dict[str, Any] = {}
        impedances, *shunts = np.array([each[:3] for each in circuits]).T
        if _varies(impedances):
            varying |= _columns(impedances, "r_pu", "x_pu")
        if any(map(_varies, shunts)):
            for end, values in zip(("from", "to"), shunts, strict=True):
                varying |= _columns(values, f"{end}_g_pu", f"{end}_b_pu")
        table = position_table(ratios, self.circuit.ratio, first, position)
        self.positions = replace(table, **varying)


@dataclass(slots=True)
class DcLink(Equipment):
    from_bus: int
    to_bus: int
    p_mw: float
    droop_mw_per_deg: float
    max_forward_mw: float
    max_backward_mw: float
    from_loss: float
    to_loss: float
    r_pu: float


@dataclass(slots=True)
class BusbarSection(Equipment):
    bus: int


def position_table(
    settings: Iterable[float], present: float, first: int = 0, position: int | None = None
) -> PositionTable:
    """The present setting replaces a position that is very near it."""
    values = np.round(np.array(list(settings), np.float64), 10)
    gaps = np.diff(np.unique(values))
    values[abs(values - present) < _SAME_POSITION * (gaps.min() if len(gaps) else 0)] = present
    return PositionTable(tuple(values.tolist()), first, position)


def _varies(values: np.ndarray) -> bool:
    return not np.allclose(values, values[0], rtol=1e-12, atol=0.0)


def _columns(values: np.ndarray, real: str, imaginary: str) -> dict[str, tuple[float, ...]]:
    return {real: tuple(values.real.tolist()), imaginary: tuple(values.imag.tolist())}
