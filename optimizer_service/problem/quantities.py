"""Every quantity that a study limits, as one vector, and the bounds on those quantities."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.kinds import KINDS
from optimizer_service.problem.kinds.base import LimitKind
from varflow_api.batch import Batch
from varflow_api.solution import Violation
from varflow_api.sweep import ENVELOPE, Indexes, Sweep, envelope_starts
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.bounds import Band, Bounds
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
        decides_verdict, only_for_search: By side. A neighbour's limit is neither.
        emergency_sides: The bounds after an outage, in the order of a sweep's envelope.
        is_neighbours: By emergency side: it is outside the scope.
        details: The details of a batch that `values` reads.
        present_details: Those that the limit table also needs of the present settings.
    """

    def __init__(self, resolved: ResolvedStudy) -> None:
        every = {each.kind: each(resolved) for each in KINDS}
        elements = {name: kind.elements() for name, kind in every.items()}
        self._kinds = [kind for name, kind in every.items() if len(elements[name])]
        self.element = np.concatenate(list(elements.values()))
        self._starts = np.cumsum([0, *(len(elements[kind.kind]) for kind in self._kinds)])
        self.details = list(dict.fromkeys(name for kind in self._kinds for name in kind.details))
        self.present_details = [name for kind in self._kinds for name in kind.present_details]

        band = np.hstack([kind.band()[:, elements[kind.kind]] for kind in self._kinds])
        quantity, side = np.nonzero(np.isfinite(band.T))
        self.sides = Sides(quantity, 2.0 * side - 1, band[side, quantity])

        self.decides_verdict, self.only_for_search = np.zeros((2, len(quantity)), np.bool_)
        for kind, places, own in self.by_kind(quantity):
            self.decides_verdict[places] = resolved.decides_verdict(kind.kind, own)
            self.only_for_search[places] = kind.kind.rules.only_for_search

        parts = ENVELOPE if resolved.limits_drops else ENVELOPE[:-1]
        sides = (self._emergency_sides(every[name], sign) for name, sign in parts)
        self.emergency_sides = Sides(*map(np.concatenate, zip(*sides, strict=True)))
        within = [resolved.scope.contains(name.rules.table) for name, _ in parts]
        self.is_neighbours: Bools = ~np.concatenate(within)
        self._envelope_starts = envelope_starts(resolved.grid)

    def _emergency_sides(self, kind: LimitKind, sign: float) -> Sides:
        """One for each element of the grid. One with no limit has an infinite bound."""
        lower, upper = kind.emergency_band()
        own = np.flatnonzero(self.is_kind(np.arange(len(self)), kind.kind))
        quantity = np.zeros(len(lower), np.int64)
        quantity[self.element[own]] = own
        return Sides(quantity, np.full(len(lower), sign), upper if sign > 0 else lower)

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
        parts = zip(self._envelope_starts, sweep.worst_limits(), strict=False)
        found = [(start + places, sizes) for start, (_, _, sizes, places) in parts]
        if len(sweep.neighbour_pu):
            found.append((sweep.neighbour_limit, sweep.neighbour_pu))
        return found

    def values(self, batch: Batch, vectors: Floats) -> Floats:
        """A row for each power flow, which is of one of these vectors. NaN if it did not solve."""
        parts = []
        for kind, own in zip(self._kinds, np.split(self.element, self._starts[1:-1]), strict=True):
            values, released = kind.values(batch, own), kind.released(vectors, own)
            parts.append(values if released is None else values + released)
        return np.hstack(parts)

    def slopes(self, at: Derivatives, quantities: Ints) -> Floats:
        """A row for each of these quantities. NaN if the state has no slopes."""
        slopes = np.empty((len(quantities), len(at.vector)))
        for kind, places, elements in self.by_kind(quantities):
            slopes[places] = kind.slopes(at, elements)
        return slopes

    def bounds_with(self, bound: Floats) -> Bounds:
        """Each kind's bounds in its own unit, with this one in place of that of each of `sides`."""
        found = {}
        for kind, places, elements in self.by_kind(self.sides.quantity):
            band = kind.band()
            band[(self.sides.sign[places] > 0).astype(np.int64), elements] = bound[places]
            found[kind.kind] = Band(*band * kind.base)
        return found

    def violation(self, side: int, excess_pu: float) -> Violation:
        kind, _, elements = next(self.by_kind(self.sides.quantity[[side]]))
        return kind.describe(int(elements[0]), float(self.sides.sign[side] * excess_pu))

    def violations(self, excess_pu: Floats, most: int | None = None) -> tuple[Violation, ...]:
        """Those that decide a verdict, worst first, given the excess of each of `sides`."""
        sides = worst_first(np.where(self.decides_verdict, excess_pu, 0.0))[:most]
        return tuple(self.violation(side, excess_pu[side]) for side in sides)


def largest(values: Floats, most: int | None = None, above: float = 0.0) -> Ints:
    """The places of the values that are above a threshold, from the largest."""
    places = np.flatnonzero(values > above)
    return places[np.argsort(-values[places], stable=True)][:most]


def worst_first(excess_pu: Floats) -> Ints:
    """The places of the excesses that are violations."""
    return largest(excess_pu, above=LIMIT_TOLERANCE_PU)
