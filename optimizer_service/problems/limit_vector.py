"""All of a study's limits as the entries of one vector, so that states can be compared."""

import numpy as np

from varflow_api.batch import Batch
from varflow_api.solution import Violation, describe_violation
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ELEMENT_LIMITS, Allowance, ViolationKind
from varflow_model.resolved import ResolvedStudy


class LimitVector:
    """The entries are each element's limits, the loadability margin, and then each outage.

    An excess is in per unit: positive above an upper limit, negative below a lower one, and 0
    within them. An outage's is its worst violation.
    """

    def __init__(self, resolved: ResolvedStudy) -> None:
        self._resolved, grid = resolved, resolved.grid
        sizes = {kind: len(getattr(grid, kind.rules.table)) for kind in ELEMENT_LIMITS}
        sizes[ViolationKind.MARGIN] = 1
        ends = np.cumsum(list(sizes.values())).tolist()
        self.parts = {k: slice(end - sizes[k], end) for k, end in zip(sizes, ends, strict=True)}
        self.outages = slice(ends[-1], ends[-1] + len(resolved.outages))
        self.size: int = self.outages.stop

    def mask(self, *kinds: ViolationKind) -> Bools:
        mask = np.zeros(self.size, np.bool_)
        for kind in kinds:
            mask[self.parts[kind]] = True
        return mask

    @property
    def base_case(self) -> Bools:
        return self.mask(*self.parts)

    def excess(self, batch: Batch) -> Floats:
        """A row for each power flow of a batch with details. NaN where it did not solve."""
        details, base_mva = batch.details, self._resolved.grid.base_mva
        assert details is not None
        excess = np.zeros((len(batch), self.size))
        for kind in ELEMENT_LIMITS:
            excess[:, self.parts[kind]] = getattr(details, kind.rules.column) / kind.base(base_mva)
        if (least := self._resolved.least_margin_mw) is not None and batch.margin_mw is not None:
            short = np.minimum(batch.margin_mw - least, 0) / base_mva
            excess[:, self.parts[ViolationKind.MARGIN]] = short[:, None]
        if details.outage_violation_pu is not None:
            excess[:, self.outages] = details.outage_violation_pu
        return excess

    def by_kind(self, entries: Ints) -> list[tuple[ViolationKind, Ints, Ints]]:
        """For each kind of element limit among some entries: its entries, and their elements."""
        found = []
        for kind in ELEMENT_LIMITS:
            part = self.parts[kind]
            if len(own := entries[(part.start <= entries) & (entries < part.stop)]):
                found.append((kind, own, own - part.start))
        return found

    def violation(self, entry: int, excess: float) -> Violation:
        """Describe an entry of the base case."""
        kind, row, amount = self._locate(entry, excess)
        if kind is ViolationKind.MARGIN:
            least = self._resolved.least_margin_mw or 0.0
            return Violation(kind, "", least + amount, least, kind.rules.unit)
        return describe_violation(self._resolved, kind, row, amount, None)

    def violations(self, excess: Floats, most: int | None = None) -> tuple[Violation, ...]:
        """Those of the base case, worst first."""
        return tuple(
            self.violation(i, excess[i])
            for i in worst_first(np.where(self.base_case, excess, 0))[:most]
        )

    def allowances(self, excess: Floats) -> list[Allowance]:
        found = []
        for entry in np.flatnonzero(excess).tolist():
            if entry < self.outages.start:
                kind, row, amount = self._locate(entry, excess[entry])
                found.append(Allowance(amount, kind, row))
            else:
                name = self._resolved.outages[entry - self.outages.start].name
                found.append(Allowance(float(excess[entry]), outage=name))
        return found

    def _locate(self, entry: int, excess: float) -> tuple[ViolationKind, int, float]:
        """Its kind, its element, and the excess in the limit's own unit."""
        kind, part = next((k, part) for k, part in self.parts.items() if entry < part.stop)
        return kind, entry - part.start, float(excess) * kind.base(self._resolved.grid.base_mva)


def worst_first(excess: Floats) -> list[int]:
    """The entries that are not 0."""
    entries = np.flatnonzero(np.nan_to_num(excess))
    return list(entries[np.argsort(-abs(excess[entries]), stable=True)].tolist())


def beyond(excess: Floats, *allowed: Floats) -> Floats:
    """The part of each excess that is more than any of these, with its sign."""
    lower, upper = np.min(allowed, axis=0).clip(max=0), np.max(allowed, axis=0).clip(min=0)
    within = excess.clip(lower, upper)
    return np.asarray(
        np.subtract(excess, within, out=np.zeros_like(excess), where=excess != within)
    )
