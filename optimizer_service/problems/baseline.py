"""The grid as it is now, and the rule that an answer must never be worse than that."""

from collections.abc import Callable

import numpy as np

from optimizer_service.problems.limit_vector import LimitVector, beyond
from optimizer_service.problems.sweeps import Sweeps
from optimizer_service.ranking import Scores
from varflow_api.batch import Batch
from varflow_model.arrays import Bools, Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.resolved import ResolvedStudy

Evaluate = Callable[[Floats, bool | None], Batch]
"""Solves the base case in detail, with Q limits on or off or, given None, as the study has them."""


class Baseline:
    """Arrays have an entry for each limit of `limits`.

    A study without Q limits lets a generator pass its range, but a real one saturates. If any
    does at the present settings, the saturated state is "now", and an answer that leaves some
    beyond their range must do no harm in either state.

    Attributes:
        stated: The present excess of each limit, solved as the study states it.
        now: The same with generators saturated, if any are beyond their Q limits.
        inherited: The limits that are violated in either.
        saturable: Those among them that are Q limits at which a generator would saturate.
        real_overloads: The branches whose real flow alone is above their rating, at any voltage.
        never_mended: A slack below its minimum, since only burning power would mend that.
        applies: The rule is in force. It is not if the grid does not solve as it is, or if the
            study's penalty ranks points by their objective alone.
    """

    def __init__(self, resolved: ResolvedStudy, evaluate: Evaluate) -> None:
        self._evaluate, self._present = evaluate, resolved.controls.present
        self.insecure_outages: int | None = None
        present = self._present[None]
        self.limits = limits = LimitVector(resolved)
        batch = evaluate(present, None)
        self.applies = bool(batch.converged[0]) and not resolved.study.objective.penalty
        self.stated = self.now = (
            violated(limits.excess(batch)[0]) if self.applies else np.zeros(limits.size)
        )
        self.saturable = np.zeros(limits.size, np.bool_)
        q = limits.parts[ViolationKind.GENERATOR_Q]
        beyond_q = (self.stated[q] != 0) & ~resolved.topology.slack
        if not resolved.study.q_limits and beyond_q.any():
            saturated = evaluate(present, True)
            if saturated.converged[0]:
                batch, self.now = saturated, violated(limits.excess(saturated)[0])
                self.saturable[q] = beyond_q
        self.loss_mw, self.objective = float(batch.loss_mw[0]), float(batch.objective[0])
        self.inherited: Bools = (self.stated != 0) | (self.now != 0)
        self.real_overloads = np.zeros(limits.size, np.bool_)
        assert batch.details is not None
        real_mw = abs(np.array([batch.details.p_from_mw[0], batch.details.p_to_mw[0]]))
        most = resolved.allowed_mva(resolved.bounds[ViolationKind.VOLTAGE].upper)
        self.real_overloads[limits.parts[ViolationKind.BRANCH_FLOW]] = (real_mw > most).any(axis=0)
        slack = limits.mask(ViolationKind.SLACK_P)
        self.never_mended: Bools = slack & ((self.stated < 0) | (self.now < 0))

    def add_outages(self, sweeps: Sweeps) -> None:
        """Take in what each outage does now, if there is time to find out."""
        if (sweep := sweeps.in_time(self._present)) is None:
            return
        self.insecure_outages = int(np.count_nonzero(worst := violated(sweep.worst_pu)))
        if self.applies:
            self.stated[self.limits.outages] = self.now[self.limits.outages] = worst
            self.inherited[self.limits.outages] = worst != 0

    @property
    def saturates(self) -> bool:
        return bool(self.saturable.any())

    def leaves_saturation(self, held: Bools) -> bool:
        """Whether holding these violations lets generators stay beyond their Q limits."""
        return bool((held & self.saturable).any())

    def ceiling(self, held: Bools) -> Floats:
        """The excess that each limit may keep, solved as the study states it."""
        larger = self.saturable | (
            self.leaves_saturation(held) & (abs(self.stated) > abs(self.now))
        )
        return np.where(larger, self.stated, self.now)

    def excess(self, vectors: Floats, q_limits: bool | None = None) -> Floats:
        """In the base case."""
        return self.limits.excess(self._evaluate(vectors, q_limits))

    def rank(self, vectors: Floats) -> tuple[Scores, Floats]:
        """Scores by the rule in the base case, and the harm: the worst new or larger violation.

        A harmless vector's violation counts the present violations that it leaves unmended. Any
        harm counts for more than all of those.
        """
        batch = self._evaluate(vectors, None)
        stated = real = self.limits.excess(batch)
        objective = batch.objective.copy()
        if self.saturates and (again := violated(stated[:, self.saturable]).any(axis=1)).any():
            saturated, real = self._evaluate(vectors[again], True), stated.copy()
            real[again], objective[again] = self.limits.excess(saturated), saturated.objective
        harm = np.maximum(abs(beyond(stated, self.stated, self.now)), abs(beyond(real, self.now)))
        harm = np.nan_to_num(harm.max(axis=1), nan=np.inf, posinf=np.inf)
        remaining = (violated(stated) != 0) | (violated(real) != 0)
        unmended = (remaining & self.inherited & ~self.never_mended).sum(axis=1)
        harmful = harm > LIMIT_TOLERANCE_PU
        violation = np.where(harmful, self.inherited.sum() + 1 + harm, unmended)
        return Scores(violation, np.nan_to_num(objective, nan=np.inf), batch.feasible), harm

    def rank_outages(self, worst_pu: Floats) -> tuple[float, float]:
        """The same for one sweep, as a share below 1, so that the base case comes first."""
        now = self.stated[self.limits.outages]
        harm = violated(beyond(worst_pu, now))
        if total := float(harm.clip(max=1.0).sum()):
            return 0.5 + 0.4 * total / (1 + total), float(harm.max())
        return 0.5 * np.count_nonzero(violated(worst_pu)) / (np.count_nonzero(now) + 1), 0.0


def violated(excess: Floats) -> Floats:
    """With 0 for each limit that holds within the tolerance."""
    return np.where(abs(excess) <= LIMIT_TOLERANCE_PU, 0.0, excess)
