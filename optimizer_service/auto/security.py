"""Security-constrained dispatch by contingency filtering.

A search keeps to an `OutageModel`, and each check of its settings improves that model. The first
pass only holds every outage at its present violation, for an early answer. Later ones also try to
secure the outages that are insecure now.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from optimizer_service.auto.answer import Answer
from optimizer_service.auto.exchange import Exchange
from optimizer_service.auto.nlp_search import NlpSearch
from optimizer_service.auto.outage_checks import Check, OutageChecks
from optimizer_service.auto.outage_model import HELD_PU
from optimizer_service.auto.relaxation import NlpSolution
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial
from varflow_model.arrays import Floats

_REPAIRS = 6
_FIRST_EXCHANGES, _REPAIR_EXCHANGES = 4, 4
_BUS_ROUNDS, _ROUNDS = 10_000, (5, 18)
"""Rounds of cuts for a continuous optimum: fewer on a larger grid, within these bounds."""
_FIRST_ROUNDS, _SOLVES_A_ROUND = 4, 3
_SETTLED, _LEAST_RADIUS, _NEAR_RADIUS = 2e-6, 5e-3, 0.1
_HOPELESS_PU, _SLIGHT_PU, _UNSOLVED_PU = 1e-2, 1e-4, 0.3
_VIOLATION_PRICE = 10.0
"""In judging a step: what 1 p.u. beyond the aims costs, as a share of the objective."""


class SecureSearch:
    def __init__(
        self, problem: ReactiveProblem, trial: Trial, answer: Answer, uses_nlp: bool
    ) -> None:
        self._problem, self._trial, self._answer = problem, trial, answer
        self.checks = OutageChecks(problem, trial, answer, sparse=uses_nlp)
        self._model = self.checks.model

    def begin_from(self, start: Floats) -> None:
        if check := self.checks.check(start, is_answer=True):
            self.checks.learn(check)

    def exchange(self, search: Exchange, start: Floats, rounds: int) -> None:
        """A short search for an early answer and then, if there are rounds left, longer ones."""

        def run(start: Floats, rounds: int, only_repair: bool = False) -> Floats:
            self._trial.enter("choosing moves that keep to the outages' limits")
            search.merit.use(self._model.limits())
            vector = search.run(start, rounds, only_repair)
            self._model.hold(search.merit.beyond_aim(vector) > _SLIGHT_PU)
            return vector

        def repair(vector: Floats, _: float) -> Floats | None:
            repaired = run(vector, _REPAIR_EXCHANGES, only_repair=True)
            return None if np.array_equal(repaired, vector) else repaired

        lengths = [min(rounds, _FIRST_EXCHANGES)] + [rounds // 4] * 4 * (rounds > _FIRST_EXCHANGES)
        for number, length in enumerate(lengths):
            if number == 2:
                self._aim_to_secure()
            self._confirm(run(start, length), repair)
            self._trial.advance(0.7 * sum(lengths[: number + 1]) / max(sum(lengths), 20))
            start = self._answer.best

    def solve(self, nlp: NlpSearch) -> None:
        model = self._model
        rounds = int(np.clip(_BUS_ROUNDS // len(self._problem.resolved.grid.buses), *_ROUNDS))
        # The first choice of moves is made before the model knows what binds there.
        passes = 3 + self._problem.moves.counted
        for number in range(passes):
            if number == 1:
                self._aim_to_secure()
            self._approach(nlp, (_FIRST_ROUNDS, rounds, rounds // 3, rounds // 3)[number])
            nlp.limit_outages(model.limits().firm())
            nlp.settle(0 < number < passes - 1, _NEAR_RADIUS)
            beyond = self._confirm(nlp.best, partial(self._repair, nlp))[1]
            self._trial.advance(0.3 + 0.12 * number)
            if number and not beyond.any():
                return
            # Steps, or a cap on moves, can put more outages out of reach.
            model.hold((beyond > _SLIGHT_PU) & (number >= passes - 2))

    def constrain(self, nlp: NlpSearch) -> None:
        """Leave the NLP with the limits that bind at its continuous optimum."""
        self._approach(nlp, _FIRST_ROUNDS)
        self._aim_to_secure()
        self._approach(nlp, 2 * _FIRST_ROUNDS)
        nlp.limit_outages(self._model.limits())
        nlp.free = nlp.solve_free(_NEAR_RADIUS)

    def confirm(self, nlp: NlpSearch) -> Floats:
        """The NLP's settings, repaired as far as they can be."""
        vector, beyond = self._confirm(nlp.best, partial(self._repair, nlp))
        if beyond.any() and self._model.hoped.any():
            self._model.hold(beyond > 0)
            return self._confirm(vector, partial(self._repair, nlp))[0]
        return vector

    def _repair(self, nlp: NlpSearch, vector: Floats, radius: float) -> Floats | None:
        nlp.limit_outages(self._model.limits().firm())
        point = nlp.repair(vector, radius)
        failed = point.merit == np.inf or point.excess_pu > _SLIGHT_PU
        return None if failed or point.after_outages.max(initial=0) > _HOPELESS_PU else nlp.best

    def _approach(self, nlp: NlpSearch, rounds: int) -> None:
        """Bring the continuous optimum within the outages' limits, by a trust-region method.

        Outages that stay beyond them are only held from then on.
        """
        model, moves = self._model, self._problem.moves
        centre: tuple[NlpSolution, Check] | None = None
        radius, doubted = (
            1.0 if not model.hoped.any() else 0.25,
            np.zeros(len(model.aimed_pu), np.bool_),
        )
        end = nlp.solves + rounds * _SOLVES_A_ROUND
        for left in reversed(range(rounds)):
            if (left := min(left, int((end - nlp.solves) / _SOLVES_A_ROUND))) < 0:
                return
            self._trial.enter("adding the outages that bind")
            nlp.limit_outages(limits := model.limits())
            point = nlp.solve_free(radius)
            step = (
                abs(point.vector - nlp.free.vector) / (moves.upper - moves.lower).clip(1e-9)
            ).max()
            check = self.checks.check(point.vector) if point.merit < np.inf else None
            gain = -np.inf
            if check:
                self.checks.learn(check)
                gain = self._merit(*centre) - self._merit(point, check) if centre else np.inf
            if check and gain > 0:
                centre, nlp.free, radius = (point, check), point, min(2 * radius, 1.0)
            elif centre:
                model.learn(*centre[1])
                radius = min(radius, step) / 3
            if not centre:
                return
            beyond, foreseen = model.beyond_aim(centre[1].sweep), np.zeros(len(doubted))
            np.maximum.at(foreseen, limits.outage, point.after_outages)
            settled = abs(gain) < _SETTLED or radius < _LEAST_RADIUS
            explained = (beyond <= 1.25 * foreseen + _SLIGHT_PU).all()
            # Lesser violations may come from trying to secure the worst, so those are held first.
            unsecured = np.minimum(beyond, foreseen) * model.hoped
            worst = unsecured > max(HELD_PU if explained else _HOPELESS_PU, unsecured.max() / 4)
            given_up = (
                unsecured > HELD_PU
                if settled or left < rounds / 2
                else worst & (doubted | explained)
            )
            model.hold(given_up)
            if settled and not given_up.any():
                return
            doubted, radius = worst, max(radius, 0.1 * given_up.any())

    def _merit(self, point: NlpSolution, check: Check) -> float:
        """With the violations that were found, and as a share of the present objective."""
        violation = _total(self._model.beyond_aim(check.sweep)) + 100 * (
            point.excess_pu + point.unmended_pu
        )
        return point.objective / max(
            abs(self._problem.baseline.objective), 1e-6
        ) + _VIOLATION_PRICE * float(violation)

    def _confirm(
        self, vector: Floats, repair: Callable[[Floats, float], Floats | None]
    ) -> tuple[Floats, Floats]:
        """Check and repair settings, ever more cautiously. Returns them, and what is left to do."""
        least, radius = np.full(len(self._model.aimed_pu), np.inf), _NEAR_RADIUS
        best: Check | None = None
        for number in range(1, _REPAIRS + 1):
            if check := self.checks.check(vector, is_answer=True):
                beyond = self._model.beyond_aim(check.sweep)
                self.checks.learn(check, caution=0.2 * number * beyond.any())
            # A whole sweep may find more than the screen did, without the point being worse.
            wider = check and best and len(check.sweep.outages) > len(best.sweep.outages)
            if check and (not best or wider or _total(beyond) < 2 * _total(least)):
                best, least = check, beyond
            else:
                radius /= 3
            if not best or not least.any() or number == _REPAIRS:
                break
            if (repaired := repair(best.vector, radius)) is None:
                break
            vector = repaired
        return best.vector if best else vector, least

    def _aim_to_secure(self) -> None:
        self._model.aimed_pu[:] = 0.0
        if self._model.allowed_pu.any() and (check := self.checks.check(self._answer.best)):
            # The sweep that was kept may hide the insecure outages behind their allowances.
            hoped = np.flatnonzero(self._model.hoped)
            sweep = self._problem.sweeps.some(check.vector, hoped, self._model.aimed_pu)
            self.checks.learn(Check(check.vector, check.vm_pu, sweep, self._model.aimed_pu.copy()))


def _total(beyond_pu: Floats) -> float:
    return float(beyond_pu.clip(max=_UNSOLVED_PU).sum())
