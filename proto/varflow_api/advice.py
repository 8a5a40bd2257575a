"""What a result tells an operator beyond its settings, as `v1/search.proto` defines it."""

from dataclasses import dataclass, field
from enum import StrEnum

from varflow_api.solution import RegulatorState, Violation


@dataclass(frozen=True)
class PlanStep:
    """Some controls to move together, and the grid after that, solved with Q limits on."""

    settings: dict[str, float] = field(hash=False)
    loss_mw: float
    added_violation_pu: float
    violations: tuple[Violation, ...]
    positions: dict[str, int] = field(hash=False)


@dataclass(frozen=True)
class Omission:
    """The grid with one move left out, against the grid with all of them made."""

    added_loss_mw: float
    violations: tuple[Violation, ...] = ()
    outages: tuple[str, ...] = ()


@dataclass(frozen=True)
class TargetChange:
    """A regulator's old and new target, for the voltage of a bus."""

    bus: int
    before_pu: float
    after_pu: float
    dead_band_pu: float = 0.0
    base_kv: float = 0.0


@dataclass(frozen=True)
class RegulatorCheck:
    """The base case at the new settings and targets, with the regulators acting."""

    loss_mw: float
    moved: tuple[RegulatorState, ...] = ()
    new_violations: tuple[Violation, ...] = ()


@dataclass(frozen=True)
class LoadSample:
    """The base case in a seeded sample of load errors. The three after `size` count its members."""

    load_error: float
    size: int
    feasible_before: int
    feasible: int
    newly_violating: int
    least_saving_mw: float
    most_saving_mw: float


@dataclass(frozen=True)
class Saturated:
    """The grid at the present and the new settings, solved with Q limits on."""

    loss_before_mw: float
    violations_before: tuple[Violation, ...]
    loss_after_mw: float
    violations_after: tuple[Violation, ...]


@dataclass(frozen=True)
class Shortfall:
    """Reactive power to be supplied at a bus or, if negative, absorbed."""

    bus: int
    mvar: float


class Remedy(StrEnum):
    REDISPATCH = "redispatch"
    REACTIVE_POWER = "reactive_power"


@dataclass(frozen=True)
class Inherited:
    """A present violation that remains at the new settings, and what would mend it."""

    violation: Violation
    present_value: float
    remedy: Remedy | None = None
    shortfall: Shortfall | None = None


@dataclass(frozen=True)
class SlackBlock:
    """A slack whose lower real limit keeps the losses from falling further."""

    bus: int
    p_min_mw: float
    saving_mw: float | None = None


@dataclass(frozen=True)
class ViolationGrowth:
    """A violation at the new settings, and how much larger it is than now."""

    violation: Violation
    growth_pu: float


@dataclass(frozen=True)
class NeighbourBlock:
    """What a further search found when it let the neighbours' violations grow a little."""

    corrected: int
    """How many more of the scope's base-case violations it corrected."""
    growth: ViolationGrowth
    """The neighbours' violation that then grew most."""


@dataclass(frozen=True)
class OutageBlock:
    """Outages that are insecure now and may not get worse, which keeps the losses from falling."""

    outages: tuple[str, ...]
    tolerance_pu: float | None = None
    saving_mw: float | None = None
    """How much more a further search saved, with `tolerance_pu` as `security.tolerance`."""
