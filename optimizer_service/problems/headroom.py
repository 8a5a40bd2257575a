"""How far each base-case limit is from being violated, as well as how far beyond."""

import numpy as np

from varflow_api.batch import Batch
from varflow_model.arrays import Floats
from varflow_model.limits import ELEMENT_LIMITS, ViolationKind
from varflow_model.resolved import ResolvedStudy

_FLOWS = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"
_DETAILS = {
    ViolationKind.VOLTAGE: (),
    ViolationKind.GENERATOR_Q: ("generator_q_mvar",),
    ViolationKind.SLACK_P: ("generator_p_mw",),
    ViolationKind.BRANCH_FLOW: _FLOWS,
}


class Sides:
    """A column for each finite side of each limit, with its excess in p.u.: negative within it.

    Attributes:
        entries: Each column's entry of the `LimitVector`.
        signs: -1 for a lower limit, and 1 for an upper one.
        details: Those of a batch that `excess` reads.
    """

    def __init__(self, resolved: ResolvedStudy) -> None:
        self._resolved, base_mva = resolved, resolved.grid.base_mva
        bands = [np.array(resolved.bounds[kind]) / kind.base(base_mva) for kind in ELEMENT_LIMITS]
        least = resolved.least_margin_mw
        limits = np.hstack([*bands, [[-np.inf if least is None else least / base_mva], [np.inf]]])
        self.entries, side = np.nonzero(np.isfinite(limits.T))
        self.signs, self._limits = 2.0 * side - 1, limits[side, self.entries]
        held = [kind for kind, band in resolved.bounds.items() if np.isfinite(band).any()]
        self.details = ["vm_pu", *(name for kind in held for name in _DETAILS[kind])]
        self._entries_of = np.cumsum([0, *(band.shape[1] for band in bands)])

    def excess(self, batch: Batch) -> Floats:
        details, resolved = batch.details, self._resolved
        assert details is not None
        values = np.empty((len(batch), len(self.entries)))
        for kind, first, end in zip(
            ELEMENT_LIMITS, self._entries_of, self._entries_of[1:], strict=False
        ):
            if len(
                rows := self.entries[own := slice(*np.searchsorted(self.entries, [first, end]))]
            ):
                quantity = self._quantity(kind, batch).take(rows - first, axis=1)
                values[:, own] = quantity / kind.base(resolved.grid.base_mva)
        if resolved.least_margin_mw is not None and batch.margin_mw is not None:
            values[:, self.entries == self._entries_of[-1]] = (
                batch.margin_mw[:, None] / resolved.grid.base_mva
            )
        return np.asarray(self.signs * (values - self._limits))

    def _quantity(self, kind: ViolationKind, batch: Batch) -> Floats:
        details, topology, ratings = batch.details, self._resolved.topology, self._resolved.ratings
        assert details is not None
        if kind is ViolationKind.VOLTAGE:
            return details.vm_pu
        if kind is ViolationKind.BRANCH_FLOW:
            p_from, q_from, p_to, q_to = (getattr(details, name) for name in _FLOWS)
            mva = np.array([np.hypot(p_from, q_from), np.hypot(p_to, q_to)])
            vm = np.array([details.vm_pu[:, end] for end in (topology.from_bus, topology.to_bus)])
            scale = ratings.weights[:, None] / np.where(ratings.by_current & (vm > 0), vm, 1.0)
            return np.asarray((mva * scale).max(axis=0))
        output = (
            details.generator_p_mw if kind is ViolationKind.SLACK_P else details.generator_q_mvar
        )
        return np.array([topology.by_bus(row) for row in output])
