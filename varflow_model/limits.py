"""The kinds of limit, and which of them a study holds."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, NamedTuple

import numpy as np

from varflow_model.errors import InputError
from varflow_model.ranges import Range as Range
from varflow_model.regulators import RegulatorAction
from varflow_model.selection import Selection, VoltageBand, check_max_drop

LIMIT_TOLERANCE_PU = 1e-5
"""A limit holds when it is met this closely."""
MAX_CONTINGENCIES, MAX_TRIPPED = 200_000, 200
"""In a study, and the devices named in each."""
MAX_BANDS = 500
"""And as many reserves, and as many exchanges."""
MAX_CORRECTIVE_MOVES = 20

ControlWord = Literal["all", "shunts", "taps", "voltages"]
OutageWord = Literal["all", "generators", "loads", "shunts", "dc-links", "buses", "everything"]


class LimitRules(NamedTuple):
    label: str
    """What a violation is called, before its element."""
    unit: str
    table: str = ""
    """The grid's table whose elements have such a limit. Empty if it is of the grid as a whole."""
    column: str = ""
    """The column of `Batch` that sums its violations, and of `BatchDetails` that lists them."""
    only_for_search: bool = False
    """A search keeps it from getting worse, but it decides no verdict."""


class ViolationKind(StrEnum):
    VOLTAGE = "voltage"
    GENERATOR_Q = "generator_q"
    SLACK_P = "slack_p"
    BRANCH_FLOW = "branch_flow"
    MARGIN = "margin"
    UNSOLVED = "unsolved"
    VOLTAGE_DROP = "voltage_drop"
    RESERVE = "reserve"
    EXCHANGE = "exchange"
    UNIT_RESERVE = "unit_reserve"
    PLANT_SHARE = "plant_share"
    DEAD_BAND = "dead_band"

    @property
    def rules(self) -> LimitRules:
        return _RULES[self]

    @property
    def nearest(self) -> "ViolationKind":
        """Among the kinds that every released client knows."""
        return _NEAREST.get(self, self)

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
    ViolationKind.VOLTAGE_DROP: LimitRules("voltage drop at bus", "p.u.", "buses"),
    ViolationKind.RESERVE: LimitRules("reserve", "MVAr"),
    ViolationKind.EXCHANGE: LimitRules("exchange", "MVAr"),
    ViolationKind.UNIT_RESERVE: LimitRules("reserve at bus", "MVAr", only_for_search=True),
    ViolationKind.PLANT_SHARE: LimitRules("plant share at bus", "MVAr", only_for_search=True),
    ViolationKind.DEAD_BAND: LimitRules("dead band of", "p.u.", only_for_search=True),
}
_NEAREST = {
    ViolationKind.VOLTAGE_DROP: ViolationKind.VOLTAGE,
    ViolationKind.DEAD_BAND: ViolationKind.VOLTAGE,
    ViolationKind.RESERVE: ViolationKind.GENERATOR_Q,
    ViolationKind.EXCHANGE: ViolationKind.BRANCH_FLOW,
    ViolationKind.UNIT_RESERVE: ViolationKind.GENERATOR_Q,
    ViolationKind.PLANT_SHARE: ViolationKind.GENERATOR_Q,
}
ELEMENT_LIMITS = tuple(kind for kind in ViolationKind if kind.rules.column)
"""The kinds that each bus or each branch has in the base case."""
SUM_LIMITS = (
    ViolationKind.RESERVE,
    ViolationKind.EXCHANGE,
    ViolationKind.UNIT_RESERVE,
    ViolationKind.PLANT_SHARE,
)
"""The kinds that limit a sum of reactive powers."""


class GeneratorQ(StrEnum):
    ALL = "all"
    EXCEPT_SLACK = "except-slack"
    NONE = "none"


@dataclass(frozen=True)
class Reserve:
    """Reactive power that some generators keep in hand. `v1/study.proto` documents the fields."""

    generators: tuple[int | str, ...] | Selection | Literal["all"] = ()
    up_mvar: float | None = None
    down_mvar: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.generators, Selection):
            names = () if self.generators == "all" else self.generators
            object.__setattr__(self, "generators", tuple(str(name).strip() for name in names))
        if self.up_mvar is None and self.down_mvar is None:
            raise InputError("up_mvar", "is required, unless down_mvar is given")
        _check_sizes(self, "up_mvar", "down_mvar")


@dataclass(frozen=True)
class Exchange:
    """A band on the reactive power over some branches. `v1/study.proto` documents the fields."""

    range_mvar: Range
    branches: tuple[str, ...] | Selection = ()
    name: str = ""


def _check_sizes(section: object, *names: str) -> None:
    for name in names:
        if (value := getattr(section, name)) is not None and not 0 <= value < np.inf:
            raise InputError(name, f"must be finite and 0 or more, not {value}")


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
    reserves: tuple[Reserve, ...] = ()
    exchanges: tuple[Exchange, ...] = ()
    large_unit_reserve: float = 0.0
    large_unit_mvar: float | None = None
    taps_together: bool = False
    plants_together: bool = False
    soft_voltage_margin: bool = False

    def __post_init__(self) -> None:
        for name in "bands", "reserves", "exchanges":
            if (count := len(getattr(self, name))) > MAX_BANDS:
                raise InputError(name, f"has {count:,}; the limit is {MAX_BANDS:,}")
        for name, unit in (
            ("voltage_margin", "in p.u."),
            ("q_margin", "a share of the Q range"),
            ("large_unit_reserve", "a share of the Q range"),
        ):
            if not 0 <= (margin := getattr(self, name)) < 0.5:
                problem = f"must be from 0 to under 0.5, not {margin:g}: it is {unit}, not percent"
                raise InputError(name, problem)
        if self.max_moves is not None and not 0 <= self.max_moves < 2**32:
            raise InputError("max_moves", f"must be a count of 0 or more, not {self.max_moves}")
        _check_sizes(self, "min_margin_mw", "large_unit_mvar")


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
class Corrective:
    """The moves allowed after each outage. `v1/study.proto` documents the fields."""

    max_moves: int = 2
    controls: tuple[str, ...] | ControlWord | Selection = ()
    short_term_voltage: Range | None = None
    short_term_rating_scale: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.controls, str):
            object.__setattr__(self, "controls", (self.controls,))
        if not 1 <= self.max_moves <= MAX_CORRECTIVE_MOVES:
            problem = f"must be from 1 to {MAX_CORRECTIVE_MOVES}, not {self.max_moves}"
            raise InputError("max_moves", problem)
        if (scale := self.short_term_rating_scale) is not None and not 1 <= scale < 10:
            problem = f"must be from 1 to under 10, not {scale:g}: it multiplies each rating"
            raise InputError("short_term_rating_scale", problem)
        if (band := self.short_term_voltage) and not band.lower < 1 < band.upper:
            raise InputError("short_term_voltage", "must be in p.u., as in [0.85, 1.15]")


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
    max_drop: float | None = None
    regulators: RegulatorAction = RegulatorAction.FROZEN
    corrective: Corrective | None = None

    def __post_init__(self) -> None:
        if isinstance(self.outages, str):
            object.__setattr__(self, "outages", (self.outages,))
        if not (self.outages or self.contingencies or self.file):
            problem = 'is empty: list the outages, or give "all", a file or contingencies'
            raise InputError("outages", problem)
        if (count := len(self.contingencies)) > MAX_CONTINGENCIES:
            raise InputError("contingencies", f"has {count:,}; the limit is {MAX_CONTINGENCIES:,}")
        _check_sizes(self, "max_lost_load_mw", "overload_duration_s")
        check_max_drop(self.max_drop)
        if self.corrective and self.regulators is RegulatorAction.ACTING:
            problem = 'cannot be combined with security.regulators = "acting": choose one'
            raise InputError("corrective", problem)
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
