"""Control vectors together with what the evaluator found at them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optimizer_service.problem.evaluations import Swept
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU

UNSOLVED_OUTAGE_PU = 100.0
"""The violation that stands for an outage with no solution."""


@dataclass(frozen=True, eq=False)
class Point:
    """One vector or, if each array has a first axis more, a batch of them."""

    vector: Floats
    objective: Floats
    """With the cost of the moves. Infinite if the base case does not solve."""
    loss_mw: Floats
    """Of the scope."""
    feasible: Bools
    values: Floats
    """Of the limited quantities in the base case, and then in the saturated one if it counts."""
    costly_terms: Floats
    """The terms of the objective that only the evaluator can compute, in per unit."""
    outages_pu: Floats | None = None
    """The worst violation after each outage, and then, with a scope, the neighbours' worst after
    each. An outage that was not solved counts as secure."""
    swept: Swept | None = None

    def __getitem__(self, rows: int | Ints) -> "Point":
        """One or some of a batch, as a copy that does not keep the whole batch in memory."""
        return replace(self, **{name: each.take(rows, 0) for name, each in self._arrays().items()})

    @staticmethod
    def joined(batches: Sequence["Point"]) -> "Point":
        if len(batches) == 1:
            return batches[0]
        names = batches[0]._arrays()
        arrays: dict[str, Any] = {k: np.concatenate([vars(b)[k] for b in batches]) for k in names}
        return Point(**arrays)

    def _arrays(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}

    @property
    def is_solved(self) -> bool:
        return bool(self.objective < np.inf)

    def with_sweep(self, swept: Swept) -> "Point":
        sweep, worst = swept.sweep, np.zeros(swept.allowance_pu.shape)
        worst[0, sweep.outages] = sweep.worst_pu
        if len(sweep.neighbour_pu):
            worst[1, sweep.outages] = np.where(np.isinf(sweep.worst_pu), np.inf, sweep.neighbour_pu)
        feasible = self.feasible & (worst[0].max() <= LIMIT_TOLERANCE_PU)
        feasible &= not sweep.loses_too_much_load.any()
        outages_pu = worst.ravel().clip(max=UNSOLVED_OUTAGE_PU)
        return replace(self, feasible=feasible, outages_pu=outages_pu, swept=swept)
