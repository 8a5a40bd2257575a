"""A study over consecutive periods, and its result, as `v1/schedule.proto` defines them."""

from dataclasses import dataclass, field

from varflow_api.advice import PlanStep
from varflow_api.display import Displayed
from varflow_api.search import SearchRecord, Setting
from varflow_api.solution import ActionCard, Violation
from varflow_model.arrays import Floats
from varflow_model.row_injections import RowInjections
from varflow_model.skipping import Skipped

_MOST_PERIODS, _MOST_BUS_PERIODS = 1_000, 250_000
"""Each period keeps a problem of its own in memory."""


def most_periods(buses: int) -> int:
    return min(_MOST_PERIODS, _MOST_BUS_PERIODS // buses)


@dataclass(frozen=True, eq=False)
class Profile:
    """A `Schedule` without its studies."""

    times: tuple[str, ...]
    hours: Floats
    injections: RowInjections = field(default_factory=RowInjections)


@dataclass(frozen=True)
class Period:
    time: str
    hours: float
    settings: dict[str, float]
    """By name. The order is not that of the study's controls."""
    positions: dict[str, int]
    loss_mw: float
    unchanged_loss_mw: float
    feasible: bool
    least_vm_pu: float
    most_vm_pu: float
    violations: tuple[Violation, ...] = ()
    scope_loss_mw: float | None = None
    unchanged_scope_loss_mw: float | None = None
    no_worse: bool = False
    outages_unchecked: bool = False
    moves: tuple[Setting, ...] = ()
    plan: tuple[PlanStep, ...] = ()
    targets: dict[str, float] = field(default_factory=dict)
    corrective: tuple[ActionCard, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class ScheduleResult(Displayed):
    """Settings for every period, each solved by the evaluator."""

    controls: tuple[Setting, ...]
    periods: tuple[Period, ...]
    feasible: bool
    loss_mwh: float
    unchanged_loss_mwh: float
    operations: dict[str, int]
    move_cost: float
    evaluations: int
    seconds: float
    search: SearchRecord
    unbudgeted_loss_mwh: float | None = None
    skipped: tuple[Skipped, ...] = ()
    tolerance_pu: float = 0.0
    """The study's `security.tolerance`."""
    scope_loss_mwh: float | None = None
    unchanged_scope_loss_mwh: float | None = None
    changes: dict[str, int] = field(default_factory=dict)
    over_budget: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<ScheduleResult: feasible={self.feasible}, losses {self.unchanged_loss_mwh:.4f} -> "
            f"{self.loss_mwh:.4f} MWh, {len(self.periods)} periods>"
        )
