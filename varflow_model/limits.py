"""The kinds of limit, and which of them a study holds."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

from varflow_model.errors import InputError
from varflow_model.ranges import Range as Range
from varflow_model.selection import VoltageBand

LIMIT_TOLERANCE_PU = 1e-5
"""A limit holds when it is met this closely."""
MAX_CONTINGENCIES, MAX_TRIPPED = 200_000, 200
"""In a study, and the devices named in each."""
MAX_BANDS = 500

OutageWord = Literal["all", "generators", "loads", "shunts", "dc-links", "buses", "everything"]


class LimitRules(NamedTuple):
    label: str
    """What a violation is called, before its element."""
    unit: str
    table: str = ""
    """The grid's table whose elements have such a limit. Empty if it is of the grid as a whole."""
    column: str = ""
    """The column of `Batch` that sums its violations, and of `BatchDetails` that lists them."""


class ViolationKind(StrEnum):
    VOLTAGE = "voltage"
    GENERATOR_Q = "generator_q"
    SLACK_P = "slack_p"
    BRANCH_FLOW = "branch_flow"
    MARGIN = "margin"
    UNSOLVED = "unsolved"

    @property
    def rules(self) -> LimitRules:
        return _RULES[self]

    def base(self, base_mva: float) -> float:
        """What 1 p.u. is in its unit."""
        return 1.0 if self.rules.unit == "p.u." else base_mva


_RULES = {
    ViolationKind.VOLTAGE: LimitRules("voltage at bus", "p.u.", "buses", "voltage_violation_pu"),
    ViolationKind.GENERATOR_Q: LimitRules(
        "generator Q at bus", "MVAr", "buses", "generator_q_violation_mvar"
    ),
    ViolationKind.SLACK_P: LimitRules("slack P at bus", "MW", "buses", "slack_p_violation_mw"),
    ViolationKind.BRANCH_FLOW: LimitRules(
        "flow on branch", "MVA", "branches", "branch_flow_violation_mva"
    ),
    ViolationKind.MARGIN: LimitRules("loadability margin", "MW"),
    ViolationKind.UNSOLVED: LimitRules("no solution", ""),
}
ELEMENT_LIMITS = tuple(kind for kind in ViolationKind if kind.rules.table)
"""The kinds that each bus or each branch has."""


class GeneratorQ(StrEnum):
    ALL = "all"
    EXCEPT_SLACK = "except-slack"
    NONE = "none"


@dataclass(frozen=True)
class Limits:
    load_voltage: Range | None = None
    generator_q: GeneratorQ = GeneratorQ.ALL
    slack_p: bool = True
    branch_flow: bool = True
    min_margin_mw: float | None = None
    max_moves: int | None = None
    voltage_margin: float = 0.0
    q_margin: float = 0.0
    bands: tuple[VoltageBand, ...] = ()

    def __post_init__(self) -> None:
        if (count := len(self.bands)) > MAX_BANDS:
            raise InputError("bands", f"has {count:,}; the limit is {MAX_BANDS:,}")
        for name, unit in ("voltage_margin", "in p.u."), ("q_margin", "a share of the Q range"):
            if not 0 <= (margin := getattr(self, name)) < 0.5:
                problem = f"must be from 0 to under 0.5, not {margin:g}: it is {unit}, not percent"
                raise InputError(name, problem)
        if self.max_moves is not None and not 0 <= self.max_moves < 2**32:
            raise InputError("max_moves", f"must be a count of 0 or more, not {self.max_moves}")
        if self.min_margin_mw is not None and not 0 <= self.min_margin_mw < np.inf:
            raise InputError(
                "min_margin_mw", f"must be finite and 0 or more, not {self.min_margin_mw}"
            )


@dataclass(frozen=True)
class Allowance:
    """How far one limit may be passed. `v1/study.proto` documents the fields."""

    excess: float
    kind: ViolationKind | None = None
    index: int = 0
    outage: str = ""


class ExistingViolations(StrEnum):
    """What a search does about outages that are insecure now."""

    CORRECT = "correct"
    """Securing an outage goes before the objective."""
    TOLERATE = "tolerate"
    """The search does not try to secure them."""


@dataclass(frozen=True)
class Contingency:
    """Devices that trip together. `v1/study.proto` documents the fields."""

    name: str
    trip: tuple[str, ...]
    approximated: str = ""
    source: str = ""

    def __post_init__(self) -> None:
        if not self.name.strip():
            raise InputError("name", "is empty")
        if not (self.trip or self.source):
            raise InputError("trip", "is empty: list the devices that trip")
        if len(self.trip) > MAX_TRIPPED:
            raise InputError("trip", f"has {len(self.trip):,} devices; the limit is {MAX_TRIPPED}")


@dataclass(frozen=True)
class Security:
    outages: tuple[str, ...] | OutageWord = ()
    voltage: Range | None = None
    rating_scale: float = 1.0
    q_limits: bool = True
    tolerance: float = 0.0
    """How far the worst violation of an outage that is insecure now may grow, in p.u."""
    existing_violations: ExistingViolations = ExistingViolations.CORRECT
    contingencies: tuple[Contingency, ...] = ()
    file: str = ""
    """The list that the contingencies with a `source` were read from."""
    subsystems: str = ""
    skip_unknown: bool = False
    max_lost_load_mw: float | None = None
    overload_duration_s: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.outages, str):
            object.__setattr__(self, "outages", (self.outages,))
        if not (self.outages or self.contingencies or self.file):
            problem = 'is empty: list the outages, or give "all", a file or contingencies'
            raise InputError("outages", problem)
        if (count := len(self.contingencies)) > MAX_CONTINGENCIES:
            raise InputError("contingencies", f"has {count:,}; the limit is {MAX_CONTINGENCIES:,}")
        for name in "max_lost_load_mw", "overload_duration_s":
            if (value := getattr(self, name)) is not None and not 0 <= value < np.inf:
                raise InputError(name, f"must be finite and 0 or more, not {value}")
        if not 0 < self.rating_scale < np.inf:
            raise InputError("rating_scale", f"must be positive, not {self.rating_scale}")
        if not 0 <= self.tolerance < 0.5:
            problem = f"must be from 0 to under 0.5, not {self.tolerance:g}"
            raise InputError("tolerance", f"{problem}: it is in p.u., not percent or kV")
        try:
            choice = ExistingViolations(self.existing_violations)
        except ValueError:
            problem = f'must be "correct" or "tolerate", not {self.existing_violations!r}'
            raise InputError("existing_violations", problem) from None
        object.__setattr__(self, "existing_violations", choice)
