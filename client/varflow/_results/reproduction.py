"""What a reproduction finds."""

from dataclasses import dataclass

from varflow_api.bound import Bound
from varflow_api.dispatch import DispatchResult
from varflow_api.search import Result
from varflow_api.solution import Solution


@dataclass(frozen=True)
class OutOfRange:
    """A printed setting, or a unit's printed output, that the study does not allow."""

    name: str
    value: float
    limit: float


@dataclass(frozen=True)
class Margins:
    """The whole load of one bus at the nose of its PV curve."""

    bus: int
    claimed_before_mw: float
    claimed_after_mw: float
    before_mw: float
    loose_mw: float
    full_mw: float


@dataclass(frozen=True, eq=False)
class GridExperiment:
    study: str
    method: str
    load_scale: float
    claimed_loss_mw: float | None
    printed: Solution | None
    """The paper's settings, solved again under the full limits."""
    out_of_range: tuple[OutOfRange, ...]
    loose: Result
    """Under limits as loose as the paper evidently used."""
    full: Result
    margins: Margins | None
    loose_bound: Bound
    full_bound: Bound


@dataclass(frozen=True)
class PrintedDispatch:
    objective: float
    cost: float
    emission: float
    loss_mw: float
    surplus_mw: float
    """Over the demand and the losses."""
    out_of_range: tuple[OutOfRange, ...]


@dataclass(frozen=True, eq=False)
class DispatchExperiment:
    units: str
    method: str
    weight: float
    claimed_objective: float
    printed: PrintedDispatch | None
    result: DispatchResult


@dataclass(frozen=True, eq=False)
class Reproduction:
    """One paper's experiments."""

    paper: str
    citation: str
    note: str
    seed: int
    trials: int
    grids: tuple[GridExperiment, ...]
    dispatches: tuple[DispatchExperiment, ...]
