"""A search's options, progress and result, as `v1/search.proto` defines them."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from varflow_api.advice import (
    Inherited,
    LoadSample,
    NeighbourBlock,
    Omission,
    OutageBlock,
    PlanStep,
    RegulatorCheck,
    Saturated,
    Shortfall,
    SlackBlock,
    TargetChange,
    ViolationGrowth,
)
from varflow_api.bound import Bound
from varflow_api.display import Displayed
from varflow_api.solution import ActionCard, Solution, Violation
from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode
from varflow_model.digest import ControlRange, control_ranges, has_same_controls, study_digest
from varflow_model.limits import ExistingViolations
from varflow_model.resolved import ResolvedStudy
from varflow_model.skipping import Skipped


@dataclass(frozen=True)
class WarmStart:
    settings: dict[str, float] = field(default_factory=dict, hash=False, repr=False)
    outages: tuple[str, ...] = ()
    objective: float | None = None
    violations: int = 0
    study_digest: str = ""
    control_ranges: tuple[ControlRange, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, result: "Result") -> "WarmStart":
        """It has an objective only if the result may stand in for a new search."""
        search = result.search
        finished = search.stop_reason is StopReason.COMPLETED and not search.cut_short
        checked = result.after.converged and not result.outages_unchecked
        return cls(
            {setting.name: setting.after for setting in result.controls},
            result.security.considered if result.security else (),
            result.objective if finished and checked and result.study_digest else None,
            len(result.violations),
            result.study_digest,
            result.control_ranges,
        )


def is_same_problem(resolved: ResolvedStudy, method: str, start: WarmStart) -> bool:
    """Whether `start` came from this method and study, apart from the present settings and state.

    One with no digest is taken at its word.
    """
    if not start.study_digest:
        return True
    return start.study_digest == study_digest(resolved, method) and has_same_controls(
        resolved, start.control_ranges, start.settings
    )


@dataclass(frozen=True)
class Restraint:
    lowest: dict[str, float] = field(default_factory=dict, hash=False)
    highest: dict[str, float] = field(default_factory=dict, hash=False)
    tolerances_pu: dict[str, float] = field(default_factory=dict, hash=False)
    keeps_margins: bool = False


@dataclass(frozen=True)
class SearchOptions:
    method: str = ""
    seed: int = 0
    trials: int = 1
    population: int | None = None
    iterations: int | None = None
    max_evaluations: int | None = None
    time_limit_s: float | None = None
    parameters: dict[str, str] = field(default_factory=dict, hash=False)
    start: WarmStart | None = None
    bound: bool = False
    explain: bool = True
    repair: bool = True
    verbose: bool = False
    restraint: Restraint | None = None


@dataclass(frozen=True)
class Progress:
    """How far a search has come, and its best point so far."""

    fraction: float = 0.0
    evaluations: int = 0
    objective: float | None = None
    feasible: bool = False
    # Left out of ==, which an array cannot join: a new point comes with more evaluations anyway.
    best_vector: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    phase: str = ""
    insecure_outages: int | None = None


class StopReason(StrEnum):
    COMPLETED = "completed"
    TIME_LIMIT = "time_limit"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class TrialResult:
    objective: float
    feasible: bool


@dataclass(frozen=True)
class Statistics:
    """The objective over the trials that ended feasible. NaN if none did."""

    feasible_trials: int
    best: float
    mean: float
    worst: float
    deviation: float


@dataclass(frozen=True)
class SearchStep:
    """One step that `auto` tried. Gains are in the objective's unit, penalties included."""

    kind: str
    predicted_gain: float
    true_gain: float
    worst_row: str
    worst_excess_pu: float
    radius: float
    seconds: float
    verdict: str


@dataclass(frozen=True, eq=False)
class SearchRecord:
    options: SearchOptions
    stop_reason: StopReason
    trials: tuple[TrialResult, ...]
    statistics: Statistics
    history: Floats = field(repr=False)
    history_evaluations: Floats = field(repr=False)
    cut_short: bool = False
    repaired: bool = False
    """Whether repair really applied. `options.repair` only asks for it."""
    stop_detail: str = ""
    steps: tuple[SearchStep, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class BankSetting:
    """The old and new position of one of several switched shunts at a bus."""

    id: str
    position_before: int
    position_after: int


@dataclass(frozen=True)
class Setting:
    """The old and new setting of one control. Positions are None if it is not stepped."""

    name: str
    before: float
    after: float
    kind: ControlKind | None = None
    id: str = ""
    device_name: str = ""
    position_before: int | None = None
    position_after: int | None = None
    off_position: bool = False
    base_kv: float = 0.0
    banks: tuple[BankSetting, ...] = ()
    worth_mw: float | None = None
    mends: tuple[Violation, ...] = ()
    station: str = ""
    group: str = ""
    q_before_mvar: float | None = None
    q_after_mvar: float | None = None
    q_limit: BusMode | None = None
    omission: Omission | None = field(default=None, compare=False)
    """It explains the setting, and a search may leave it out."""
    target: TargetChange | None = None


def describe_settings(study: ResolvedStudy, vector: Floats) -> tuple[Setting, ...]:
    """Each control with its device, from its present setting to that in `vector`."""
    controls, settings = study.controls, []
    off_position = controls.stepped & (
        abs(controls.snap(controls.present) - controls.present) > 1e-9
    )
    before, after = controls.positions(controls.present), controls.positions(vector)
    for i, device in enumerate(study.devices):
        old, new, banks = float(controls.present[i]), float(vector[i]), []
        if device.banks and len(device.banks.banks) > 1 and before[i] is not None:
            for bank, position in zip(device.banks.banks, device.banks.positions(new), strict=True):
                banks.append(BankSetting(bank.id, bank.position, position))
        settings.append(
            Setting(
                name=controls.names[i],
                before=old,
                after=new,
                kind=ControlKind(controls.kind[i]),
                id=device.id,
                device_name=device.name,
                position_before=before[i],
                position_after=after[i],
                off_position=bool(off_position[i]),
                base_kv=device.base_kv,
                banks=tuple(banks),
                station=study.names.station(
                    "branches" if controls.kind[i] == ControlKind.TAP else "buses", device.row
                ),
            )
        )
    return tuple(settings)


@dataclass(frozen=True)
class Continuous:
    """The optimum if the controls that may move had no steps."""

    objective: float
    loss_mw: float
    feasible: bool


@dataclass(frozen=True)
class TradeOff:
    """The best settings found with some number of moves."""

    moves: int
    objective: float
    loss_mw: float
    saved_mw: float
    feasible: bool
    controls: tuple[str, ...]


@dataclass(frozen=True)
class SecurityRecord:
    plain_loss_mw: float
    price_mw: float
    considered: tuple[str, ...]
    set_aside: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed):
    """The best settings found, and the grid solved before and after applying them."""

    controls: tuple[Setting, ...]
    before: Solution
    after: Solution
    evaluations: int
    seconds: float
    search: SearchRecord
    move_cost: float = 0.0
    continuous: Continuous | None = None
    trade_off: tuple[TradeOff, ...] = ()
    shortfalls: tuple[Shortfall, ...] = ()
    security: SecurityRecord | None = None
    plan: tuple[PlanStep, ...] = ()
    saturated: Saturated | None = None
    inherited: tuple[Inherited, ...] = ()
    mending_cost_mw: float = 0.0
    slack_block: SlackBlock | None = None
    worsened_outages: tuple[str, ...] = ()
    outages_unchecked: bool = False
    bound: Bound | None = None
    skipped: tuple[Skipped, ...] = ()
    largest_growth: ViolationGrowth | None = None
    outage_block: OutageBlock | None = None
    unexplained: tuple[str, ...] = ()
    study_digest: str = ""
    control_ranges: tuple[ControlRange, ...] = ()
    tolerance_pu: float = 0.0
    existing_violations: ExistingViolations = ExistingViolations.CORRECT
    move_count: int | None = None
    regulator_check: RegulatorCheck | None = None
    load_sample: LoadSample | None = None
    neighbour_block: NeighbourBlock | None = None

    @property
    def feasible(self) -> bool:
        return self.after.feasible

    @property
    def objective(self) -> float:
        return self.after.objective

    @property
    def loss_mw(self) -> float:
        return self.after.loss_mw

    @property
    def scope_loss_mw(self) -> float | None:
        """None unless the study has a scope."""
        return self.after.scope_loss_mw

    @property
    def violations(self) -> tuple[Violation, ...]:
        return self.after.violations

    @property
    def corrective(self) -> tuple[ActionCard, ...]:
        """An action card for each outage that needs corrective moves at the new settings."""
        return self.after.corrective

    @property
    def moves(self) -> tuple[Setting, ...]:
        """The controls whose setting changes, or whose regulator gets a new target."""
        return tuple(each for each in self.controls if each.after != each.before or each.target)

    @property
    def vector(self) -> Floats:
        """The new settings as a control vector."""
        return np.array([setting.after for setting in self.controls])

    def __repr__(self) -> str:
        return (
            f"<Result: feasible={self.feasible}, losses {self.before.loss_mw:.4f} -> "
            f"{self.loss_mw:.4f} MW, {len(self.controls)} controls>"
        )


def with_problem(result: Result, resolved: ResolvedStudy) -> Result:
    """The result with what it records of its study, for `is_same_problem` and for its verdict."""
    if security := resolved.study.security:
        result = replace(
            result,
            tolerance_pu=security.tolerance,
            existing_violations=security.existing_violations,
        )
    return replace(
        result,
        study_digest=study_digest(resolved, result.search.options.method),
        control_ranges=control_ranges(resolved),
    )
