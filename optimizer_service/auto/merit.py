"""One number that ranks settings by the rule against harm, as a sum over limits.

It is an exact penalty function. Each term is a hinge on one quantity, so the effects of several
moves can be added up before any power flow is solved.
"""

from typing import NamedTuple

import numpy as np

from optimizer_service.auto.outage_limits import OutageLimits
from optimizer_service.formulations.sensitivities import Sensitivities
from optimizer_service.problems.headroom import Sides
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import LIMIT_TOLERANCE_PU

# As shares of the objective, in the order of the rule: for each p.u. of harm in the base case, each
# present violation of it, each p.u. of harm after outages, and each outage that is insecure now.
_HARM, _UNMENDED, _OUTAGE_HARM, _UNSECURED = 1e9, 1e4, 1e4, 1.0
_SURPLUS_MOVE = 1e4
_WITHIN_PU = LIMIT_TOLERANCE_PU / 5
_BUSES_A_CALL = 1_000_000


class Measured(NamedTuple):
    """A row for each vector. Both are infinite where it does not solve."""

    objective: Floats
    excess: Floats
    """Of each term, beyond where its penalty begins."""


class Merit:
    """`to_mend` is by limit. `weights`, and `entries`, are by term."""

    def __init__(self, problem: ReactiveProblem, trial: Trial) -> None:
        self._problem, self._trial, baseline = problem, trial, problem.baseline
        self.sides = Sides(problem.resolved)
        self.scale = max(abs(baseline.objective), 1e-6)
        self.surplus_move = _SURPLUS_MOVE * self.scale
        self.to_mend: Bools = baseline.inherited & ~baseline.never_mended & ~baseline.real_overloads
        self.mended = np.zeros(len(self.to_mend), np.bool_)
        self._now = self._states(problem.moves.present[None])[1][0].clip(min=0)
        self.use(None)

    def use(self, outage_limits: OutageLimits | None) -> None:
        """Make the terms again, after a change to these limits or to what is to be mended."""
        self.outage_limits, now = outage_limits, self._now
        entries = np.resize(self.sides.entries, len(now))
        violated = now > LIMIT_TOLERANCE_PU
        soft = np.flatnonzero(violated & self.to_mend[entries])
        ceiling = np.where(violated & self.mended[entries], 0.0, now)
        parts: list[tuple[Ints, Floats | float, Floats | float]] = [
            (np.arange(len(now)), ceiling + _WITHIN_PU, _HARM),
            (soft, 0.0, _UNMENDED / now[soft]),
        ]
        if outage_limits:
            allowed, aimed = outage_limits.allowed, outage_limits.aimed
            held, hoped = np.flatnonzero(allowed < np.inf), np.flatnonzero(aimed < allowed)
            parts.append((len(now) + held, allowed[held] + _WITHIN_PU, _OUTAGE_HARM))
            parts.append(
                (len(now) + hoped, aimed[hoped], _UNSECURED / allowed[hoped].clip(1e-3, 0.1))
            )
        columns, begins, weights = map(
            np.concatenate, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
        )
        self.columns: Ints = columns
        self._begins, self.weights = begins, weights * self.scale
        self._soft = entries[soft], slice(len(now), len(now) + len(soft))

    @property
    def mends(self) -> bool:
        return bool(len(self._soft[0]))

    def hold_the_rest(self, excess: Floats) -> None:
        """Keep what is mended at these terms mended, and stop trying to mend the rest."""
        entries, terms = self._soft
        self.to_mend[entries[excess[terms] > LIMIT_TOLERANCE_PU / 2]] = False
        self.mended |= self.to_mend
        self.to_mend[:] = False
        self.use(self.outage_limits)

    def measure(self, vectors: Floats, near: Floats | None = None) -> Measured:
        """From `near` it is quicker, but not quite as the answer will be checked."""
        size = max(8, _BUSES_A_CALL // self._problem.buses_a_row)
        parts = [
            self._measure(vectors[first : first + size], near)
            for first in range(0, len(vectors), size)
        ]
        return Measured(*map(np.concatenate, zip(*parts, strict=True)))

    def of(self, measured: Measured, weights: Floats | None = None) -> Floats:
        weights = self.weights if weights is None else weights
        return np.asarray(measured.objective + measured.excess.clip(min=0) @ weights)

    def beyond_aim(self, vector: Floats) -> Floats:
        """By outage: what its limits predict."""
        beyond, limits = np.zeros(len(self._problem.resolved.outages)), self.outage_limits
        details = self._states(vector[None])[0].details
        assert details is not None
        assert limits is not None
        np.maximum.at(
            beyond, limits.outage, limits.excess(details.vm_pu, vector[None])[0] - limits.aimed
        )
        return beyond

    def slope(self, at: Sensitivities, terms: Ints, weights: Floats) -> Floats:
        """Of the sum of some terms, as if each were violated."""
        slope, sides = np.zeros(self._problem.dimension), self.sides
        for column, weight in zip(self.columns[terms].tolist(), weights[terms], strict=True):
            if (row := column - len(self._now)) >= 0:
                assert self.outage_limits
                entry, sign = self.outage_limits.bus[row], self.outage_limits.sign[row]
                slope += weight * self.outage_limits.slopes[[row]].toarray()[0]
            else:
                entry, sign = (each[column % len(each)] for each in (sides.entries, sides.signs))
            for kind, _, rows in self._problem.baseline.limits.by_kind(np.array([entry])):
                if (own := at.of_limited(kind, rows)) is not None:
                    slope += weight * sign * own[0]
        return slope

    def _measure(self, vectors: Floats, near: Floats | None) -> Measured:
        batch, values = self._states(vectors, near)
        if self.outage_limits and batch.details:
            values = np.hstack([values, self.outage_limits.excess(batch.details.vm_pu, vectors)])
        objective = batch.objective + self._problem.moves.price(vectors)
        excess = values[:, self.columns] - self._begins
        failed = np.isnan(objective) | np.isnan(excess).any(axis=1)
        objective[failed] = excess[failed] = np.inf
        return Measured(objective, excess)

    def _states(self, vectors: Floats, near: Floats | None = None) -> tuple[Batch, Floats]:
        """As the study states it and, if generators are beyond their Q limits, saturated too."""
        batches = []
        for q_limits in [None, True][: 1 + self._problem.baseline.saturates]:
            self._trial.spend(len(vectors))
            batches.append(
                self._problem.base_case.evaluate(vectors, self.sides.details, q_limits, near)
            )
        return batches[-1], np.hstack([self.sides.excess(batch) for batch in batches])
