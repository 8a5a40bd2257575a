"""Which present violations a population method tries to mend, and which it only holds."""

from optimizer_service.problems.base import Problem
from optimizer_service.problems.baseline import violated
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trials

# Shares of the budget. Most searches are within all limits well before the first.
_ASK_THE_NLP_AT = 0.1
_HOLD_THE_REST_AT = 0.5


class Targets:
    """A search first aims to mend everything. While no trial has, the aim is lowered twice.

    First the NLP says which violations no settings can mend. It knows nothing of a cap on moves
    or of outages, so with those, whatever the best trial still violates is later held too.
    """

    def __init__(self, problem: Problem, trials: Trials) -> None:
        self._problem, self._trials = problem, trials
        self._stages: list[float] = []
        if isinstance(problem, ReactiveProblem) and problem.baseline.inherited.any():
            self._problem = problem.holding(problem.baseline.never_mended)
            beyond_the_nlp = problem.moves.counted or bool(problem.resolved.outages)
            self._stages = [_ASK_THE_NLP_AT, *[_HOLD_THE_REST_AT] * beyond_the_nlp]

    def at(self, fraction: float) -> Problem:
        """The problem to search once this share of the budget is spent."""
        problem, trials = self._problem, self._trials
        if self._stages and fraction >= self._stages[0]:
            stage = self._stages.pop(0)
            assert isinstance(problem, ReactiveProblem)
            if trials.scores.violation.min() > 0:
                if stage == _ASK_THE_NLP_AT:
                    from optimizer_service.auto.mending import find_unmendable  # Loads CasADi.

                    held = find_unmendable(problem, trials.should_stop)
                else:
                    batch = problem.whole.evaluate(trials.leaders(1), details=True)
                    held = violated(problem.baseline.limits.excess(batch)[0]) != 0
                self._problem = problem.holding(problem.held | held)
        return self._problem
