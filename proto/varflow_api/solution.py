"""One operating point, as `v1/solution.proto` defines it."""

import math
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum

from varflow_api.arrays import Floats, Table


class RowStatus(IntEnum):
    """How a power flow ended."""

    CONVERGED = 1
    DIVERGED = 2
    ITERATION_LIMIT = 3
    SINGULAR = 4
    INVALID_SETTING = 5


class ViolationKind(StrEnum):
    VOLTAGE = "voltage"
    GENERATOR_Q = "generator_q"
    SLACK_P = "slack_p"
    BRANCH_FLOW = "branch_flow"
    MARGIN = "margin"
    UNSOLVED = "unsolved"


@dataclass(frozen=True)
class Violation:
    """One broken limit. `element` is a bus number or a branch name."""

    kind: ViolationKind
    element: str
    value: float
    limit: float
    unit: str
    outage: str = ""

    def size_pu(self, base_mva: float) -> float:
        if self.kind is ViolationKind.UNSOLVED:
            return math.inf
        return abs(self.value - self.limit) / (
            1 if self.kind is ViolationKind.VOLTAGE else base_mva
        )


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


@dataclass(frozen=True, eq=False)
class Failure:
    """What is known of a power flow with no solution."""

    solvable_share: float
    mismatches: Table


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved power flow. The tables are NumPy structured arrays in the grid's order."""

    status: RowStatus
    converged: bool
    feasible: bool
    iterations: int
    objective: float
    loss_mw: float
    voltage_deviation_pu: float
    average_voltage_pu: float
    buses: Table = field(repr=False)
    generators: Table = field(repr=False)
    branches: Table = field(repr=False)
    violations: tuple[Violation, ...] = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)
    voltage_profile_pu: float = math.nan
    l_index: float | None = None
    margin_mw: float | None = None
    failure: Failure | None = None
    outages: tuple[OutageResult, ...] = field(default=(), repr=False)
    outage_vm_pu: Floats | None = field(default=None, repr=False)
    outage_va_deg: Floats | None = field(default=None, repr=False)
