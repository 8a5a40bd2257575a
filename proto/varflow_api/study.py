"""A study as `v1/study.proto` defines it, and what it means for each bus and branch."""

import dataclasses
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

import numpy as np

from varflow_api.arrays import Bools, Floats
from varflow_api.branch_names import BranchNames
from varflow_api.controls import Control, ControlKind, Controls, resolve_controls
from varflow_api.errors import Faults, InputError
from varflow_api.grid import Grid
from varflow_api.outages import Outage, resolve_outages
from varflow_api.topology import Topology, find_topology

LIMIT_TOLERANCE_PU = 1e-5
"""A limit holds when it is met this closely."""


class GeneratorQ(StrEnum):
    ALL = "all"
    EXCEPT_SLACK = "except-slack"
    NONE = "none"


@dataclass(frozen=True)
class Range:
    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not (self.lower < np.inf and self.upper > -np.inf):
            raise InputError("", f"{self.lower} to {self.upper} is not a range of numbers")
        if self.lower > self.upper:
            raise InputError("", f"the minimum, {self.lower}, is above the maximum, {self.upper}")


@dataclass(frozen=True)
class Limits:
    load_voltage: Range | None = None
    generator_q: GeneratorQ = GeneratorQ.ALL
    slack_p: bool = True
    branch_flow: bool = True
    min_margin_mw: float | None = None
    max_moves: int | None = None

    def __post_init__(self) -> None:
        if self.max_moves is not None and not 0 <= self.max_moves < 2**32:
            raise InputError("max_moves", f"must be a count of 0 or more, not {self.max_moves}")
        if self.min_margin_mw is not None and not 0 <= self.min_margin_mw < np.inf:
            raise InputError(
                "min_margin_mw", f"must be finite and 0 or more, not {self.min_margin_mw}"
            )


@dataclass(frozen=True)
class Security:
    outages: tuple[str, ...] | Literal["all"]
    voltage: Range | None = None
    rating_scale: float = 1.0
    q_limits: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.outages, str):
            object.__setattr__(self, "outages", (self.outages,))
        if not self.outages:
            raise InputError("outages", 'is empty: list the outages, or give "all"')
        if not 0 < self.rating_scale < np.inf:
            raise InputError("rating_scale", f"must be positive, not {self.rating_scale}")


@dataclass(frozen=True)
class Growth:
    bus: int | None = None
    p_only: bool = False


@dataclass(frozen=True)
class Penalty:
    voltage: float = 0.0
    generator_q: float = 0.0
    slack_p: float = 0.0
    branch_flow: float = 0.0

    def __post_init__(self) -> None:
        _check_weights(vars(self))


@dataclass(frozen=True)
class Objective:
    loss: float = 0.0
    voltage_deviation: float = 0.0
    voltage_profile: float = 0.0
    l_index: float = 0.0
    loadability: float = 0.0
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        _check_weights({name: value for name, value in vars(self).items() if name != "penalty"})


def _check_weights(weights: dict[str, float]) -> None:
    faults = Faults()
    for name, weight in weights.items():
        if not 0 <= weight < 1e100:
            faults.add(name, f"must be a finite weight of 0 or more, not {weight}")
    if not any(weights.values()):
        faults.add("", "every weight is 0: at least one must be positive")
    faults.raise_any()


@dataclass(frozen=True, eq=False)
class Study:
    grid: Grid
    controls: tuple[Control, ...] = ()
    limits: Limits = dataclasses.field(default_factory=Limits)
    objective: Objective = dataclasses.field(default_factory=lambda: Objective(loss=1.0))
    load_scale: float = 1.0
    q_limits: bool = False
    loadability: Growth = dataclasses.field(default_factory=Growth)
    security: Security | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.load_scale < 1e6:
            raise InputError("load_scale", f"must be finite and 0 or more, not {self.load_scale}")


@dataclass(frozen=True, eq=False)
class Bounds:
    """The limits that a study holds, in the grid's row order. Infinite where it holds none."""

    vm_min_pu: Floats
    vm_max_pu: Floats
    q_min_mvar: Floats
    """By bus, for its generators together, as are the next three."""
    q_max_mvar: Floats
    p_min_mw: Floats
    p_max_mw: Floats
    rating_mva: Floats
    emergency_vm_min_pu: Floats
    emergency_vm_max_pu: Floats
    emergency_rating_mva: Floats


@dataclass(frozen=True, eq=False)
class ResolvedStudy:
    """A study that has been checked against its grid."""

    study: Study
    topology: Topology
    branch_names: BranchNames
    controls: Controls
    bounds: Bounds
    outages: tuple[Outage, ...]


def resolve(study: Study) -> ResolvedStudy:
    topology = find_topology(study.grid, study.load_scale)
    names = BranchNames(study.grid)
    controls = resolve_controls(study.controls, study.grid, topology, names)
    _check_growth(study, topology)
    named = study.security.outages if study.security else ()
    outages = resolve_outages(named, study.grid, topology, names)
    bounds = _bounds(study, topology, controls)
    return ResolvedStudy(study, topology, names, controls, bounds, outages)


def _check_growth(study: Study, topology: Topology) -> None:
    if (bus := study.loadability.bus) is None:
        return
    chosen = study.grid.buses["number"] == bus
    for bad, problem in (
        (not chosen.any(), "is not in the grid"),
        (not topology.live_bus[chosen].all(), "is not energised"),
        (topology.slack[chosen].any(), "is a slack bus, whose load never reaches the grid"),
    ):
        if bad:
            raise InputError("loadability.bus", f"bus {bus} {problem}")


def _bounds(study: Study, topology: Topology, controls: Controls) -> Bounds:
    grid, limits = study.grid, study.limits
    vm_min = np.where(topology.live_bus, grid.buses["vm_min_pu"], -np.inf)
    vm_max = np.where(topology.live_bus, grid.buses["vm_max_pu"], np.inf)
    if limits.load_voltage:
        vm_min[topology.load_bus] = limits.load_voltage.lower
        vm_max[topology.load_bus] = limits.load_voltage.upper
    voltage = controls.kind == ControlKind.VOLTAGE
    vm_min[controls.row[voltage]] = controls.lower[voltage]
    vm_max[controls.row[voltage]] = controls.upper[voltage]

    def summed(held: Bools, column: str, otherwise: float) -> Floats:
        return np.where(held, topology.by_bus(grid.generators[column]), otherwise)

    q_held = topology.holds_voltage & (limits.generator_q is not GeneratorQ.NONE)
    if limits.generator_q is GeneratorQ.EXCEPT_SLACK:
        q_held &= ~topology.slack
    p_held = topology.slack & limits.slack_p

    def rated(rating: Floats) -> Floats:
        return np.where(topology.live_branch & (rating > 0) & limits.branch_flow, rating, np.inf)

    security = study.security or Security("all")
    normal, emergency = grid.branches["rating_mva"], grid.branches["emergency_rating_mva"]
    band = security.voltage
    return Bounds(
        vm_min_pu=vm_min,
        vm_max_pu=vm_max,
        q_min_mvar=summed(q_held, "q_min_mvar", -np.inf),
        q_max_mvar=summed(q_held, "q_max_mvar", np.inf),
        p_min_mw=summed(p_held, "p_min_mw", -np.inf),
        p_max_mw=summed(p_held, "p_max_mw", np.inf),
        rating_mva=rated(normal),
        emergency_vm_min_pu=np.full_like(vm_min, band.lower) if band else vm_min,
        emergency_vm_max_pu=np.full_like(vm_max, band.upper) if band else vm_max,
        emergency_rating_mva=rated(np.where(emergency, emergency, normal)) * security.rating_scale,
    )
