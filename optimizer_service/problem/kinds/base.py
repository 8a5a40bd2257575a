"""What a kind of limit provides: its bounds, its exact value and its linear row."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from varflow_api.batch import Batch
from varflow_api.solution import Violation, describe_violation
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind
from varflow_model.resolved import ResolvedStudy


class AfterOutage(NamedTuple):
    """How a batch is asked for some elements' values after its outages, and where it has them."""

    request: str
    detail: str


class LimitKind(ABC):
    """Values are in per unit. An element is the index of a bus, a branch or a sum of its kind."""

    kind: ClassVar[ViolationKind]
    details: ClassVar[tuple[str, ...]] = ()
    """The details of a batch that `values` reads."""
    present_details: ClassVar[tuple[str, ...]] = ()
    """Those that `needs_redispatch` reads too."""
    after_outage: ClassVar[AfterOutage]
    """Only for a kind that has an emergency band."""

    def __init__(self, resolved: ResolvedStudy) -> None:
        self.resolved = resolved
        self.base = self.kind.base(resolved.grid.base_mva)
        """What 1 p.u. is in the limit's own unit."""

    def band(self) -> Floats:
        """A row of lower bounds and a row of upper bounds, by element. Infinite where free."""
        return np.array(self.resolved.bounds[self.kind]) / self.base

    def emergency_band(self) -> Floats:
        """The same after an outage."""
        if (band := self.resolved.emergency_bounds.get(self.kind)) is None:
            return np.outer([-np.inf, np.inf], np.ones(self.band().shape[1]))
        return np.array(band) / self.base

    def elements(self) -> Ints:
        """The elements whose values are needed, in ascending order."""
        return np.flatnonzero(np.isfinite([*self.band(), *self.emergency_band()]).any(axis=0))

    @abstractmethod
    def values(self, batch: Batch, elements: Ints) -> Floats:
        """The exact values: a row for each power flow, and a column for each element."""

    def released(self, vectors: Floats, elements: Ints) -> Floats | None:
        """What to add to `values`, for a limit that some move lifts altogether."""
        return None

    @abstractmethod
    def slopes(self, at: Derivatives, elements: Ints) -> Floats:
        """The linear rows: one for each element, with a column for each control."""

    def saturates(self, elements: Ints) -> Bools:
        """Whether a power flow with Q limits on keeps each element within its bounds."""
        return np.zeros(len(elements), np.bool_)

    def is_worth_correcting(self, signs: Floats) -> Bools:
        """Whether a violation of each lower (-1) or upper (1) bound goes before the objective."""
        return np.ones(len(signs), np.bool_)

    def reserve_pu(self, elements: Ints) -> Floats:
        """How far each bound may be passed where that corrects the violation of another kind."""
        return np.zeros(len(elements))

    def tolerance_pu(self, elements: Ints, present: Floats) -> Floats:
        """How far the `present` excess over a bound of each element may always grow."""
        return np.zeros(len(elements))

    def needs_redispatch(self, batch: Batch, elements: Ints) -> Bools:
        """Whether real power alone violates each element's limit in the first power flow."""
        return np.zeros(len(elements), np.bool_)

    def describe(self, element: int, excess_pu: float) -> Violation:
        """`excess_pu` is negative below a lower bound."""
        return describe_violation(self.resolved, self.kind, element, excess_pu * self.base, None)
