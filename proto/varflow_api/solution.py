"""One operating point, as `v1/solution.proto` defines it."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum

from varflow_api.arrays import Table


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


@dataclass(frozen=True)
class Violation:
    """One broken limit. `element` is a bus number or a branch name."""

    kind: ViolationKind
    element: str
    value: float
    limit: float
    unit: str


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
