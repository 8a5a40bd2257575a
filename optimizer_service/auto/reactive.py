"""`auto` for a grid: the order of its phases."""

import numpy as np

from optimizer_service.advice.choice import Ranking
from optimizer_service.auto.answer import Answer
from optimizer_service.auto.exchange import Exchange
from optimizer_service.auto.findings import Findings
from optimizer_service.auto.method import Auto
from optimizer_service.auto.nlp_search import NlpSearch
from optimizer_service.auto.security import SecureSearch
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.problems.start import start_vector
from optimizer_service.trials import Stop, Trial
from varflow_model.arrays import Floats
from varflow_runtime.interruption import Interrupted

_LARGE_BUSES = 600
"""From here up the NLP takes seconds, and too few sets of moves could be tried with it."""
_LARGE_BUSES_WITH_Q_LIMITS = 200
"""The same where generators switch, which takes many more iterations."""
_ROUNDS = 60


class ReactiveSearch:
    def __init__(self, problem: ReactiveProblem, trial: Trial) -> None:
        self._problem, self._trial, self._findings = problem, trial, Findings(problem)
        self._answer = Answer(problem, trial)
        self._start = start_vector(problem, trial.options.start)
        buses, counted = len(problem.resolved.grid.buses), problem.moves.counted
        switching = counted and problem.resolved.study.q_limits
        large = buses >= (_LARGE_BUSES_WITH_Q_LIMITS if switching else _LARGE_BUSES)
        rounds = min(_ROUNDS, problem.dimension) * Auto(**trial.options.parameters).effort
        self._exchanges = max(round(rounds * counted), 1)
        """With no cap or cost on moves, one round gives an answer before the NLP has any."""
        self._uses_exchange = problem.baseline.applies and (large or counted)
        self._uses_nlp = not (problem.baseline.applies and large and counted)
        self._nlp: NlpSearch | None = None
        self._exchange: Exchange | None = None

    def run(self) -> Findings:
        try:
            self._search()
        except (Stop, Interrupted):
            self._trial.should_stop()
            self._answer.finish(self._unfinished())
        else:
            self._answer.finish([])
        if self._nlp:
            self._nlp.close()
        return self._findings

    def _search(self) -> None:
        problem, trial, answer = self._problem, self._trial, self._answer
        # Under a penalty, points rank by the objective alone, which outages do not change.
        if not problem.resolved.outages or problem.resolved.study.objective.penalty:
            if self._start is not None:
                answer.offer([self._start])
            answer.offer(self._plain())
        else:
            self._secure()
        trial.advance(0.9)
        self._findings.check_trade_off(answer.best, trial)
        if self._nlp:
            trial.enter("finding what stands in the way")
            self._nlp.explain(answer.best)

    def _plain(self) -> list[Floats]:
        """The best settings of each search, with outages ignored."""
        problem, trial, found = self._problem, self._trial, []
        if self._uses_exchange:
            trial.enter("choosing the moves")
            self._exchange = Exchange(problem, trial, self._keep)
            found.append(self._exchange.run(self._first(), self._exchanges))
            trial.advance(0.2)
        if self._uses_nlp:
            nlp = self._begin_nlp()
            trial.advance(0.4)
            nlp.settle()
            found = [nlp.best, *nlp.candidates, *found]
        return found

    def _first(self) -> Floats:
        return self._problem.moves.present if self._start is None else self._start

    def _keep(self, vector: Floats) -> None:
        self._findings.by_count.append(vector)
        if not self._problem.resolved.outages:
            self._answer.offer([vector])

    def _begin_nlp(self) -> NlpSearch:
        if self._nlp is None:
            self._nlp = NlpSearch(self._problem, self._trial, self._findings)
            self._nlp.begin(self._start)
        return self._nlp

    def _secure(self) -> None:
        problem, findings, answer = self._problem, self._findings, self._answer
        secure = SecureSearch(problem, self._trial, answer, self._uses_nlp)
        findings.binding = secure.checks.model.binding
        if self._start is not None:
            secure.begin_from(self._start)
        if self._uses_exchange:
            self._exchange = Exchange(problem, self._trial, self._keep)
            secure.exchange(self._exchange, self._first(), self._exchanges)
        if self._uses_nlp:
            secure.solve(nlp := self._begin_nlp())
            nlp.limit_outages(None)
            nlp.free = nlp.solve_free()

        self._trial.advance(0.8)
        secured, continuous = list(findings.by_count), findings.continuous
        try:
            plain = best_in_base_case(problem, [answer.best, *self._plain()])
        finally:
            findings.by_count, findings.continuous = secured, continuous
        secure.checks.check(plain, is_answer=True)
        findings.plain_loss_mw = float(problem.base_case.evaluate(plain[None]).loss_mw[0])

    def _unfinished(self) -> list[Floats]:
        nlp, exchange = self._nlp, self._exchange
        found = [nlp.best, *nlp.candidates, nlp.latest] if nlp else []
        return found + ([exchange.best] if exchange else [])


def best_in_base_case(problem: ReactiveProblem, vectors: list[Floats]) -> Floats:
    return vectors[Ranking(problem, np.array(vectors)).scores.best()]
