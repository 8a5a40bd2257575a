"""One operating point, as `v1/solution.proto` defines it."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated

from varflow_api.display import Displayed
from varflow_model.arrays import Floats, Schema, Table
from varflow_model.bounds import Bounds
from varflow_model.devices import BusMode
from varflow_model.limits import ViolationKind
from varflow_model.outages import Outage
from varflow_model.resolved import ResolvedStudy


class RowStatus(IntEnum):
    """How a power flow ended."""

    CONVERGED = 1
    DIVERGED = 2
    ITERATION_LIMIT = 3
    SINGULAR = 4
    INVALID_SETTING = 5


BUS_STATE = Schema(
    bus=0, vm_pu=0.0, va_deg=0.0, vm_min_pu=0.0, vm_max_pu=0.0, mode=BusMode.DE_ENERGISED
)
GENERATOR_STATE = Schema(bus=0, p_mw=0.0, q_mvar=0.0)
BRANCH_STATE = Schema(
    from_bus=0,
    to_bus=0,
    p_from_mw=0.0,
    q_from_mvar=0.0,
    p_to_mw=0.0,
    q_to_mvar=0.0,
    rating_mva=math.nan,
    loading_percent=math.nan,
)
MISMATCH = Schema(bus=0, p_mw=0.0, q_mvar=0.0)


@dataclass(frozen=True)
class Violation:
    """One violated limit. `element` is a bus number or a branch name."""

    kind: ViolationKind
    element: str
    value: float
    limit: float
    unit: str
    outage: str = ""
    element_id: str = ""
    outage_id: str = ""
    value_a: float | None = None
    limit_a: float | None = None
    station: str = ""

    def size_pu(self, base_mva: float) -> float:
        if self.kind is ViolationKind.UNSOLVED:
            return math.inf
        return abs(self.value - self.limit) / self.kind.base(base_mva)


def describe_violation(
    resolved: ResolvedStudy,
    kind: ViolationKind,
    row: int,
    excess: float,
    outage: Outage | None,
    bounds: Bounds | None = None,
) -> Violation:
    """`excess` is positive above an upper limit and negative below a lower, in the limit's unit."""
    bounds = bounds or (resolved.emergency_bounds if outage else resolved.bounds)
    limit = float((bounds[kind].upper if excess > 0 else bounds[kind].lower)[row])
    table, amperes = kind.rules.table, {}
    if not table:
        name = resolved.sums.names[resolved.sums.rows[kind][row]]
        return Violation(kind, name, limit + float(excess), limit, kind.rules.unit)
    ratings = resolved.emergency_ratings if outage else resolved.ratings
    if table == "branches" and (factor := float(ratings.amperes_per_mva[row])) > 0:
        amperes = {"value_a": (limit + float(excess)) * factor, "limit_a": limit * factor}
    return Violation(
        kind=kind,
        element=resolved.names.element(table, row),
        value=limit + float(excess),
        limit=limit,
        unit=kind.rules.unit,
        outage=outage.name if outage else "",
        element_id=getattr(resolved.grid, table)["id"][row],
        outage_id=outage.id if outage else "",
        station=resolved.names.station(table, row),
        **amperes,
    )


@dataclass(frozen=True)
class ReactiveSum:
    """A reserve or an exchange, in MVAr, and its limits."""

    kind: ViolationKind
    name: str
    value: float
    lower: float
    upper: float


class RegulatorStatus(IntEnum):
    """Why a regulator has stopped."""

    IN_BAND = 1
    AT_LIMIT = 2
    HUNTING = 3
    HELD = 4


@dataclass(frozen=True)
class RegulatorState:
    """A tap changer, or the automatic banks of a bus, once the regulators have acted."""

    name: str
    id: str
    status: RegulatorStatus
    before: float
    setting: float
    bus: int
    vm_pu: float
    target_pu: float
    dead_band_pu: float
    position_before: int | None = None
    position: int | None = None


@dataclass(frozen=True)
class OutageResult:
    """The grid after one outage."""

    name: str
    status: RowStatus
    secure: bool
    worst_violation_pu: float
    lost_load_mw: float
    lost_generation_mw: float
    violations: tuple[Violation, ...]
    id: str = ""
    approximated: str = ""
    solvable_share: float | None = None
    lost_load_limit_mw: float | None = None
    hunting: bool = False


@dataclass(frozen=True)
class CorrectiveMove:
    name: str
    unit: str
    id: str
    before: float
    after: float
    base_kv: float = 0.0
    position_before: int | None = None
    position_after: int | None = None


@dataclass(frozen=True)
class ActionCard:
    """What to do after one outage. `violation` is the worst before the moves."""

    outage: str
    settings: dict[str, float] = field(hash=False)
    moves: tuple[CorrectiveMove, ...]
    secure: bool
    violation: Violation | None = None
    outage_id: str = ""


@dataclass(frozen=True, eq=False)
class Failure:
    """What is known of a power flow with no solution."""

    solvable_share: float
    mismatches: Annotated[Table, MISMATCH]


@dataclass(frozen=True, eq=False)
class Solution(Displayed):
    """A solved power flow. The tables are NumPy structured arrays in the grid's order."""

    status: RowStatus
    converged: bool
    feasible: bool
    iterations: int
    objective: float
    loss_mw: float
    voltage_deviation_pu: float
    average_voltage_pu: float
    buses: Annotated[Table, BUS_STATE] = field(repr=False)
    generators: Annotated[Table, GENERATOR_STATE] = field(repr=False)
    branches: Annotated[Table, BRANCH_STATE] = field(repr=False)
    violations: tuple[Violation, ...] = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)
    voltage_profile_pu: float = math.nan
    l_index: float | None = None
    margin_mw: float | None = None
    failure: Failure | None = None
    outages: tuple[OutageResult, ...] = field(default=(), repr=False)
    outage_vm_pu: Floats | None = field(default=None, repr=False)
    outage_va_deg: Floats | None = field(default=None, repr=False)
    outage_modes: Floats | None = field(default=None, repr=False)
    consumption_mw: float | None = None
    scope_loss_mw: float | None = None
    neighbour_violations: tuple[Violation, ...] = field(default=(), repr=False)
    voltage_target_pu: float | None = None
    reactive_sums: tuple[ReactiveSum, ...] = field(default=(), repr=False)
    regulators: tuple[RegulatorState, ...] = field(default=(), repr=False)
    corrective: tuple[ActionCard, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False)
class SolutionColumns:
    """A solution's tables, when they travel apart from it."""

    buses: Annotated[Table, BUS_STATE]
    generators: Annotated[Table, GENERATOR_STATE]
    branches: Annotated[Table, BRANCH_STATE]
