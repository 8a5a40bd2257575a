"""What `auto` learns beyond its best settings, and how that is added to a result."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from optimizer_service.advice.choice import Ranking
from optimizer_service.advice.remedies import find_slack_block
from optimizer_service.auto.incumbent import as_good
from optimizer_service.auto.mending import Mending
from optimizer_service.auto.relaxation import NlpSolution
from optimizer_service.auto.workspace import Workspace
from optimizer_service.problems.baseline import violated
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.ranking import Scores
from optimizer_service.trials import Trial
from varflow_api.advice import Shortfall
from varflow_api.search import Continuous, Result, SecurityRecord, TradeOff
from varflow_model.arrays import Bools, Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind

_BUSES_SWEPT, _MOST_SWEPT = 20_000_000, 24


@dataclass(eq=False)
class Findings:
    problem: ReactiveProblem
    continuous: Continuous | None = None
    by_count: list[Floats] = field(default_factory=list)
    """Settings that were the best with their number of moves, the latest last."""
    shortfalls: tuple[Shortfall, ...] = ()
    mending_cost_mw: float = 0.0
    blocked_saving_mw: float | None = None
    plain_loss_mw: float = np.nan
    binding: Bools = field(default_factory=lambda: np.zeros(0, np.bool_))
    """By outage: it has reached a limit."""
    _checked: list[Floats] = field(default_factory=list)

    def explain(self, space: Workspace, mending: Mending, root: NlpSolution, best: Floats) -> None:
        """Solve the NLP a few more times, for what mending costs and for what stands in the way."""
        base_case = self.problem.base_case
        batch = space.incumbent.evaluate(base_case, best[None], details=True)
        assert batch.details is not None
        if self.problem.resolved.study.objective.penalty:
            return
        if find_slack_block(self.problem, batch.details.generator_p_mw[0]):
            space.relaxation.lifted = space.relaxation.model.below[ViolationKind.SLACK_P]
            self.blocked_saving_mw = self._saving(space, root, None)
            space.relaxation.lifted = space.relaxation.lifted[:0]
        held = mending.problem.held
        if (mending.holding_all & ~held).any():
            space.relaxation.hold(held | mending.holding_all)
            same_setting = not (
                space.moves.counted
                or space.cut_models
                or self.problem.baseline.leaves_saturation(held)
            )
            self.mending_cost_mw = (
                self._saving(space, root, mending.unmended_optimum if same_setting else None) or 0.0
            )
        limits = self.problem.baseline.limits
        reactive = limits.mask(ViolationKind.VOLTAGE, ViolationKind.GENERATOR_Q)
        if not batch.converged[0] or violated(limits.excess(batch)[0, reactive]).any():
            self._find_shortfalls(space, root, best)

    def check_trade_off(self, answer: Floats, trial: Trial) -> None:
        """Keep the best of `by_count` for each number of moves, and as many as can be swept."""
        problem, moves = self.problem, self.problem.moves
        if not (moves.counted and self.by_count):
            return
        ranking = Ranking(problem, np.array(self.by_count))
        rows = {int(moves.count(self.by_count[row])): row for row in ranking.scores.order()[::-1]}
        kept = [row for count, row in sorted(rows.items()) if 0 < count < moves.count(answer)]
        if work := problem.buses_a_row * len(problem.resolved.outages):
            most = min(_BUSES_SWEPT // work, _MOST_SWEPT)
            kept = kept[:: math.ceil(len(kept) / most) or 1] if most else []
        for row in kept:
            trial.spend(0)
            ranking.checked(row)
            self._checked.append(self.by_count[row])

    def add_to(self, result: Result) -> Result:
        continuous, security, block = self.continuous, None, result.slack_block
        if continuous and result.feasible and result.objective < continuous.objective:
            continuous = Continuous(result.objective, result.loss_mw, True)  # Steps gain nothing.
        if result.after.outages and not self.problem.resolved.study.objective.penalty:
            security = SecurityRecord(
                plain_loss_mw=self.plain_loss_mw,
                price_mw=result.loss_mw - self.plain_loss_mw,
                considered=tuple(
                    result.after.outages[n].name for n in np.flatnonzero(self.binding)
                ),
                set_aside=tuple(o.name for o in result.after.outages if not o.secure),
            )
        mends = any(setting.mends for setting in result.controls)
        return dataclasses.replace(
            result,
            continuous=continuous,
            trade_off=self._trade_off(result.vector),
            shortfalls=self.shortfalls,
            security=security,
            mending_cost_mw=max(result.mending_cost_mw, self.mending_cost_mw * mends),
            slack_block=block and dataclasses.replace(block, saving_mw=self.blocked_saving_mw),
        )

    def _saving(
        self, space: Workspace, root: NlpSolution, known: NlpSolution | None
    ) -> float | None:
        """How far the losses fall from `root` to the optimum of the relaxation as it now stands."""
        other = known or space.solve(root.lower, root.upper, root, warm=False)
        if other is root:
            return 0.0
        vectors = np.array([root.vector, other.vector])
        saving = -float(
            np.diff(space.incumbent.evaluate(self.problem.base_case, vectors).loss_mw)[0]
        )
        return max(saving, 0.0) if other.merit < np.inf and np.isfinite(saving) else None

    def _find_shortfalls(self, space: Workspace, root: NlpSolution, best: Floats) -> None:
        # Stepped devices stay where the answer has them, so that their steps count too.
        stepped = space.moves.controls.stepped
        lower, upper = (np.where(stepped, best, side) for side in (root.lower, root.upper))
        if (missing := space.relaxation.missing_pu(lower, upper, root)) is None:
            return
        grid = self.problem.resolved.grid
        numbers = grid.buses["number"][space.relaxation.model.buses]
        self.shortfalls = tuple(
            Shortfall(int(numbers[row]), float(missing[row] * grid.base_mva))
            for row in np.argsort(-abs(missing), stable=True)
            if abs(missing[row]) > LIMIT_TOLERANCE_PU
        )

    def _trade_off(self, answer: Floats) -> tuple[TradeOff, ...]:
        """Each number of moves that does no harm, and does better than every smaller one."""
        problem, moves = self.problem, self.problem.moves
        if not moves.counted:
            return ()
        best = {int(moves.count(v)): v for v in (*self._checked, moves.present, answer)}
        vectors = np.array([best[count] for count in sorted(best)])
        batch, ranking = problem.base_case.evaluate(vectors), Ranking(problem, vectors)
        scores = reduce(Scores.joined, map(ranking.checked, range(len(vectors))))
        scores.objective[:] -= moves.price(vectors)
        rows = [0]
        for row in range(1, len(vectors)):
            last, this = scores[rows[-1:]], scores[[row]]
            if last.violation == this.violation:
                last.violation[:] = this.violation[:] = 0.0
            if not as_good(last, this)[0] or np.array_equal(vectors[row], answer):
                rows.append(row)
        names = np.array(moves.controls.names)
        return tuple(
            TradeOff(
                moves=int(moves.count(vectors[row])),
                objective=float(batch.objective[row]),
                loss_mw=float(batch.loss_mw[row]),
                saved_mw=float(batch.loss_mw[0] - batch.loss_mw[row]),
                feasible=bool(scores.feasible[row]),
                controls=tuple(names[vectors[row] != moves.present].tolist()),
            )
            for row in rows
        )
