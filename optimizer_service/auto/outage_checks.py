"""Checking settings against the outages, and improving the `OutageModel` with what that shows."""

from typing import NamedTuple

import numpy as np

from optimizer_service.auto.answer import Answer
from optimizer_service.auto.outage_model import HELD_PU, OutageModel
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial
from varflow_api.sweep import Sweep
from varflow_model.arrays import Floats

_FIRST_ROUNDS_OF_CUTS = 6
_FEW_OUTAGES = 4_000
"""Solving this many costs about as much as one step of a search, so screening them saves little."""


class Check(NamedTuple):
    vector: Floats
    vm_pu: Floats
    """In the base case."""
    sweep: Sweep
    allowance_pu: Floats
    """Of the sweep's envelope."""


class OutageChecks:
    def __init__(
        self, problem: ReactiveProblem, trial: Trial, answer: Answer, sparse: bool
    ) -> None:
        self._problem, self._trial, self._answer = problem, trial, answer
        self.model = model = OutageModel(problem, sparse)
        if problem.before.converged:
            present, vm_pu = problem.moves.present, problem.before.buses["vm_pu"]
            model.learn(present, vm_pu, *problem.sweeps.whole(present))
            if not sparse and len(held := np.flatnonzero(model.allowed_pu > 0)):
                # Any move may make these worse, so their slopes are needed from the first.
                sweep = problem.sweeps.some(present, held, model.aimed_pu)
                model.learn(present, vm_pu, sweep, model.aimed_pu)
                model.add_cuts(present, sweep, rounds=_FIRST_ROUNDS_OF_CUTS)
        if earlier := trial.options.start:
            names = set(earlier.outages)
            model.screened |= [outage.name in names for outage in problem.resolved.outages]

    def check(self, vector: Floats, is_answer: bool = False) -> Check | None:
        """Against the screened outages and, if it could then be the answer, against all.

        None if its base case has no solution.
        """
        problem, trial = self._problem, self._trial
        trial.enter("checking outages")
        trial.spend(1)
        base = problem.base_case.evaluate(vector[None], ["vm_pu"])
        assert base.details is not None
        if not base.converged[0]:
            return None
        sweep, allowance_pu = self._sweep(vector, is_answer)
        if is_answer and problem.sweeps.kept(vector):
            self._answer.offer([vector])
        return Check(vector, base.details.vm_pu[0], sweep, allowance_pu)

    def learn(self, check: Check, caution: float = 0.0) -> None:
        self.model.learn(*check, caution)
        self._trial.spend(0)
        self.model.add_cuts(check.vector, check.sweep, caution)

    def _sweep(self, vector: Floats, is_answer: bool) -> tuple[Sweep, Floats]:
        sweeps, model = self._problem.sweeps, self.model
        screened, aimed = np.flatnonzero(model.screened | model.hoped), model.aimed_pu.copy()
        if (
            len(aimed) > max(_FEW_OUTAGES, 2 * len(screened))
            and len(screened)
            and not sweeps.kept(vector)
        ):
            sweep = sweeps.some(vector, screened, aimed)
            harmless = (sweep.worst_pu <= model.aimed_pu[screened] + HELD_PU).all()
            if not (is_answer and (harmless or self._answer.mends_more(vector))):
                return sweep, aimed
        return sweeps.whole(vector, aimed)
