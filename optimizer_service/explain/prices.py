"""What `auto` can add to a finished result, by solving variants of its problem.

None changes the answer, and any that there is no time for is named in `unexplained`.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from optimizer_service.auto.milp_step import MilpStep
from optimizer_service.auto.nlp_step import NlpStep
from optimizer_service.auto.search import Search
from optimizer_service.explain.trade_off import trade_off
from optimizer_service.nlp.nlp import NlpSolution
from optimizer_service.problem.choice import Answer
from optimizer_service.problem.points import UNSOLVED_OUTAGE_PU
from optimizer_service.problem.targets import Targets
from optimizer_service.trials import Stop, Trials
from varflow_api.advice import NeighbourBlock, OutageBlock, Shortfall, ViolationGrowth
from varflow_api.batch import own_losses
from varflow_api.search import Continuous, Result, SecurityRecord
from varflow_model.arrays import Bools, Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_runtime.interruption import Interrupted

_TRIED_TOLERANCE_PU = 1e-3
"""About the least increase in a violation that control rooms report."""
_TOLERANT_ROUNDS = 12
_NOTABLE_SAVING = 1e-4
"""A share of the losses."""
_AT_CEILING_PU = 2e-4

Fields = dict[str, Any]


def explain(search: Search, result: Result, trials: Trials) -> Result:
    prices, unexplained = _Prices(search, result, trials), []
    result = dataclasses.replace(result, **prices.known())
    for name, compute in prices.wanted() if trials.options.explain else ():
        try:
            trials.enter(f"finding {name}")
            prices.trial.spend(0)
            result = dataclasses.replace(result, **compute())
        except (Stop, Interrupted):
            unexplained.append(name)
    return dataclasses.replace(result, unexplained=tuple(unexplained))


class _Prices:
    def __init__(self, search: Search, result: Result, trials: Trials) -> None:
        self._problem, self._result, self._trials = search.problem, result, trials
        self._search, self._loop, self._answer = search, search.loop, search.answer.best
        self._excess = self._problem.table.excess(self._answer)
        self.trial = trials.aside()
        self.trial.spend(1)
        search.carry_on(self.trial, Answer(self._problem, first=self._answer))
        self._targets = search.loop.targets.at_answer(self._answer)
        self._last: NlpSolution | None = None

    def known(self) -> Fields:
        """What takes no further search."""
        if not (active := self._loop.active) or not (outages := self._result.after.outages):
            return {}
        self._security = SecurityRecord(
            plain_loss_mw=np.nan,
            price_mw=np.nan,
            considered=tuple(outages[number].name for number in np.flatnonzero(active.binding)),
            set_aside=tuple(outage.name for outage in outages if not outage.secure),
        )
        blocking = self._blocking_outages
        return {
            "security": self._security,
            "outage_block": OutageBlock(blocking) if blocking else None,
        }

    def wanted(self) -> list[tuple[str, Callable[[], Fields]]]:
        """The quickest first."""
        problem, table, result = self._problem, self._problem.table, self._result
        reactive = problem.quantities.is_kind(
            problem.quantities.sides.quantity, ViolationKind.VOLTAGE, ViolationKind.GENERATOR_Q
        )
        reactive &= problem.quantities.decides_verdict
        lacks_q = not (self._excess[table.stated][reactive] <= LIMIT_TOLERANCE_PU).all()
        corrects = any(setting.mends for setting in result.controls)
        explanations = [
            (problem.controls.stepped.any(), "the optimum with no steps", self._continuous),
            (lacks_q and table.is_enforced, "the missing reactive power", self._shortfalls),
            (corrects, "the cost of correcting violations", self._cost_of_correcting),
            (
                result.slack_block and table.is_enforced,
                "the saving that the slack blocks",
                self._slack_block,
            ),
            (
                self._blocking_outages,
                "the saving that existing violations block",
                self._outage_block,
            ),
            (
                self._neighbours_violated.any() and self._violations_left(self._excess),
                "the corrections that the neighbours block",
                self._neighbour_block,
            ),
            (problem.moves.limited, "the trade-off curve", self._trade_off),
            (
                self._loop.active and result.after.outages,
                "the price of security",
                self._price_of_security,
            ),
        ]
        return [(name, compute) for applies, name, compute in explanations if applies]

    @cached_property
    def _blocking_outages(self) -> tuple[str, ...]:
        """Those that are insecure now, are at their ceiling, and had a multiplier in a step."""
        table = self._problem.table
        blocking = self._loop.priced & table.existing & (table.present < UNSOLVED_OUTAGE_PU)
        blocking &= self._excess > table.ceiling - _AT_CEILING_PU
        numbers = np.flatnonzero(table.by_outage(blocking[table.outages]))
        return tuple(self._problem.resolved.outages[number].name for number in numbers)

    @cached_property
    def _neighbours_violated(self) -> Bools:
        """The rows of the base case that are outside the scope, and violated now."""
        table = self._problem.table
        rows = table.existing & ~table.is_outage & ~table.decides_verdict
        rows[rows] = ~self._problem.quantities.only_for_search[table.limit[rows]]
        return rows

    def _violations_left(self, excess: Floats) -> int:
        """How many of the scope's existing base-case violations remain at this excess."""
        table = self._problem.table
        rows = table.to_correct & ~table.is_outage & ~table.is_reserve
        return len(np.unique(table.limit[rows & (excess > LIMIT_TOLERANCE_PU)]))

    @cached_property
    def _step(self) -> NlpStep:
        """The NLP in which the answer's controls are free: all, unless its moves were chosen."""
        search, moves, vector = self._search, self._problem.moves, self._answer.vector
        if search.chooses_moves:
            return search.confine_to(moves.in_group(vector != moves.present), vector)
        return search.step or search.confine_to(moves.movable, vector)

    @property
    def _stepless(self) -> Floats:
        """The bounds of the free controls if they had no steps. A range can pass its last step."""
        step = self._step
        stepless = self._problem.moves.stepless
        return np.where(step.lower < step.upper, stepless, [step.lower, step.upper])

    def _optimum(self, targets: Targets) -> NlpSolution:
        step, loop, (lower, upper) = self._step, self._loop, self._stepless
        loop.targets = self._targets
        step.linearise(loop.check(self._answer), targets)
        near = step.solution or self._last or self._answer.vector
        self._last = step.solve(lower, upper, near, warm=False)
        return self._last

    @cached_property
    def _root(self) -> NlpSolution:
        step, root = self._step, self._search.root
        is_same = np.allclose(self._stepless, [step.lower, step.upper])
        if root and step.solution and step.is_exact and is_same and not self._search.chooses_moves:
            return root
        return self._optimum(self._targets)

    def _saving_mw(self, first: NlpSolution, other: NlpSolution) -> float | None:
        """How far the losses fall from one optimum to another."""
        root, variant = (self._problem.point(each.vector) for each in (first, other))
        saving_mw = float(root.loss_mw - variant.loss_mw)
        return max(saving_mw, 0.0) if other.merit < np.inf and np.isfinite(saving_mw) else None

    def _continuous(self) -> Fields:
        result, moves, vector = self._result, self._problem.moves, self._root.vector
        if (point := self._problem.checked(vector)) is None:
            raise Stop
        objective = float(point.objective - moves.price(vector))
        if result.feasible and result.objective < objective:  # Steps cost nothing.
            return {"continuous": Continuous(result.objective, own_losses(result.after), True)}
        return {"continuous": Continuous(objective, float(point.loss_mw), bool(point.feasible))}

    def _shortfalls(self) -> Fields:
        step, grid, vector = self._step, self._problem.resolved.grid, self._answer.vector
        step.nlp.aim_at(self._targets)
        # Stepped devices stay where the answer has them, so that their steps count too.
        lower, upper = np.where(self._problem.controls.stepped, vector, [step.lower, step.upper])
        missing = step.nlp.missing_pu(lower, upper, step.solution or self._last or vector)
        self.trial.spend(0)
        if missing is None:
            return {}
        numbers = grid.buses["number"][step.nlp.model.buses]
        shortfalls = tuple(
            Shortfall(int(numbers[row]), float(missing[row] * grid.base_mva))
            for row in np.argsort(-abs(missing), stable=True)
            if abs(missing[row]) > LIMIT_TOLERANCE_PU
        )
        return {"shortfalls": shortfalls}

    def _cost_of_correcting(self) -> Fields:
        """Generators that are beyond their Q limits would saturate, so they stay corrected."""
        problem, table = self._problem, self._problem.table
        rows = table.existing & ~table.is_outage & ~np.isin(table.limit, problem.saturable)
        rows &= table.decides_verdict
        at_limit = self._problem.table.excess(problem.point(self._root.vector)) > -_AT_CEILING_PU
        if not (rows & at_limit & (self._targets.aim < table.ceiling)).any():
            return {}
        saving_mw = self._saving_mw(self._root, self._optimum(self._targets.relaxing(rows))) or 0.0
        return {"mending_cost_mw": max(self._result.mending_cost_mw, saving_mw)}

    def _slack_block(self) -> Fields:
        nlp, block = self._step.nlp, self._result.slack_block
        assert block
        root, nlp.lifted = self._root, nlp.model.below[ViolationKind.SLACK_P]
        saving_mw = self._saving_mw(root, self._optimum(self._targets))
        nlp.lifted = nlp.lifted[:0]
        return {"slack_block": dataclasses.replace(block, saving_mw=saving_mw)}

    def _outage_block(self) -> Fields:
        """A short search from the answer with a wider tolerance, confirmed under every outage."""
        problem, table, loop = self._problem, self._problem.table, self._loop
        assert problem.resolved.study.security
        tolerance_pu = problem.resolved.study.security.tolerance
        wider_pu = max(2 * tolerance_pu, _TRIED_TOLERANCE_PU)
        added = np.where(table.is_outage & table.existing, wider_pu - tolerance_pu, 0.0)
        loop.targets = self._targets.with_ceiling(self._targets.ceiling + added)
        step = MilpStep(loop, problem.moves.cap)
        point = loop.descend(step, self._answer, _TOLERANT_ROUNDS, publishes=False)
        saving_mw = float(self._answer.loss_mw - point.loss_mw)
        if loop.is_unmet(point):
            return {}
        if saving_mw < _NOTABLE_SAVING * point.loss_mw:
            return {"outage_block": None}
        return {"outage_block": OutageBlock(self._blocking_outages, wider_pu, saving_mw)}

    def _neighbour_block(self) -> Fields:
        """A short search from the answer, in which the neighbours' violations may grow a little."""
        problem, table, loop = self._problem, self._problem.table, self._loop
        targets, neighbours = self._search.first_targets, self._neighbours_violated
        added = np.where(neighbours, _TRIED_TOLERANCE_PU, 0.0)
        loop.targets = targets.with_ceiling(targets.ceiling + added).securing(self._answer)
        step = MilpStep(loop, problem.moves.cap)
        point = loop.descend(step, self._answer, _TOLERANT_ROUNDS, publishes=False)
        excess = table.excess(point)
        corrected = self._violations_left(self._excess) - self._violations_left(excess)
        grown = np.where(neighbours, table.beyond(excess, table.ceiling), 0.0)
        if loop.is_unmet(point) or corrected <= 0 or not grown.any():
            return {}
        row = int(grown.argmax())
        violation = problem.quantities.violation(int(table.limit[row]), excess[row])
        growth = ViolationGrowth(violation, float(excess[row] - table.ceiling[row]))
        return {"neighbour_block": NeighbourBlock(corrected, growth)}

    def _trade_off(self) -> Fields:
        self._loop.targets = self._targets
        return {"trade_off": trade_off(self._search, self._answer)}

    def _price_of_security(self) -> Fields:
        problem, trial = self._problem, self._trials.aside()
        trial.spend(1)
        plain = Answer(problem, first=problem.point(problem.present.vector))
        Search(problem, trial, plain, with_outages=False).search()
        if (best := problem.checked(plain.best.vector)) is None:
            raise Stop
        scores = problem.table.score(best), problem.table.score(self._answer)
        is_free = scores[0].violation[0] <= scores[1].violation[0]  # It is as secure anyway.
        is_better = problem.beats(plain.best, problem.point(self._answer.vector))
        price_mw = float(self._answer.loss_mw - best.loss_mw) if is_better and not is_free else 0.0
        plain_mw = own_losses(self._result.after) - price_mw
        prices: Fields = {"plain_loss_mw": plain_mw, "price_mw": price_mw}
        return {"security": dataclasses.replace(self._security, **prices)}
