"""Every quantity that a study limits, as one vector, and the bounds on those quantities."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds import KINDS
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_api.solution import Violation
from varflow_api.sweep import Indexes, Sweep
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.resolved import ResolvedStudy


class Sides(NamedTuple):
    """Some lower and upper bounds. Their excess is in per unit, and negative within them."""

    quantity: Ints
    sign: Floats
    """-1 for a lower bound, and 1 for an upper one."""
    bound: Floats

    def excess(self, values: Floats) -> Floats:
        """Given the values of all quantities, or rows of them."""
        return np.asarray(self.sign * (values.take(self.quantity, axis=-1) - self.bound))

    def take(self, chosen: Ints) -> "Sides":
        return Sides._make(column[chosen] for column in self)


class Quantities:
    """The limited quantities of one state of the grid, kind after kind.

    Attributes:
        element: By quantity: its bus or branch.
        sides: The finite bounds of the base case.
        emergency_sides: The bounds after an outage, in the order of a sweep's envelope.
        details: The details of a batch that `values` reads.
    """

    def __init__(self, resolved: ResolvedStudy) -> None:
        every = {each.kind: each(resolved) for each in KINDS}
        elements = {name: kind.elements() for name, kind in every.items()}
        self._kinds = [kind for name, kind in every.items() if len(elements[name])]
        self.element = np.concatenate(list(elements.values()))
        self._starts = np.cumsum([0, *(len(elements[kind.kind]) for kind in self._kinds)])
        self.details = list(dict.fromkeys(name for kind in self._kinds for name in kind.details))

        band = np.hstack([kind.band()[:, elements[kind.kind]] for kind in self._kinds])
        quantity, side = np.nonzero(np.isfinite(band.T))
        self.sides = Sides(quantity, 2.0 * side - 1, band[side, quantity])

        lower, upper = every[ViolationKind.VOLTAGE].emergency_band()
        ratings = every[ViolationKind.BRANCH_FLOW].emergency_band()[1]
        self._buses = len(lower)
        buses, flows = np.arange(len(lower)), np.zeros(len(ratings), np.int64)
        rated = np.flatnonzero(self.is_kind(np.arange(len(self)), ViolationKind.BRANCH_FLOW))
        flows[self.element[rated]] = rated
        self.emergency_sides = Sides(
            np.concatenate([buses, buses, flows]),
            np.repeat([-1.0, 1.0, 1.0], [len(buses), len(buses), len(flows)]),
            np.concatenate([lower, upper, ratings]),
        )

    def __len__(self) -> int:
        return len(self.element)

    def by_kind(self, quantities: Ints) -> Iterator[tuple[LimitKind, Ints, Ints]]:
        """For each kind among some quantities: the places of its own, and their elements."""
        numbers = np.searchsorted(self._starts, quantities, side="right") - 1
        for number, kind in enumerate(self._kinds):
            if len(places := np.flatnonzero(numbers == number)):
                yield kind, places, self.element[quantities[places]]

    def is_kind(self, quantities: Ints, *kinds: ViolationKind) -> Bools:
        chosen = np.array([kind.kind in kinds for kind in self._kinds])
        return np.asarray(chosen[np.searchsorted(self._starts, quantities, side="right") - 1])

    def worst_sides(self, sweep: Sweep) -> list[tuple[Indexes, Floats]]:
        """By outage: which of `emergency_sides` it passes most of each sort, and by how much."""
        return [
            (sweep.low_bus, sweep.low_pu),
            (self._buses + sweep.high_bus, sweep.high_pu),
            (2 * self._buses + sweep.overload_branch, sweep.overload_pu),
        ]

    def values(self, batch: Batch) -> Floats:
        """A row for each power flow. NaN where it did not solve."""
        parts = zip(self._kinds, np.split(self.element, self._starts[1:-1]), strict=True)
        return np.hstack([kind.values(batch, elements) for kind, elements in parts])

    def slopes(self, at: Derivatives, quantities: Ints) -> Floats:
        """A row for each of these quantities. NaN if the state has no slopes."""
        slopes = np.empty((len(quantities), len(at.vector)))
        for kind, places, elements in self.by_kind(quantities):
            slopes[places] = kind.slopes(at, elements)
        return slopes

    def violation(self, side: int, excess_pu: float) -> Violation:
        kind, _, elements = next(self.by_kind(self.sides.quantity[[side]]))
        return kind.describe(int(elements[0]), float(self.sides.sign[side] * excess_pu))

    def violations(self, excess_pu: Floats) -> tuple[Violation, ...]:
        """Worst first, given the excess of each of `sides`."""
        return tuple(self.violation(side, excess_pu[side]) for side in worst_first(excess_pu))


def largest(values: Floats, most: int | None = None, above: float = 0.0) -> Ints:
    """The places of the values that are above a threshold, from the largest."""
    places = np.flatnonzero(values > above)
    return places[np.argsort(-values[places], stable=True)][:most]


def worst_first(excess_pu: Floats) -> Ints:
    """The places of the excesses that are violations."""
    return largest(excess_pu, above=LIMIT_TOLERANCE_PU)
