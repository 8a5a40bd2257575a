"""The continuous relaxation of a study, solved by Ipopt for any bounds on the controls."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optimizer_service.auto.cuts import Cut, CuttingPlaneModel
from optimizer_service.auto.outage_limits import OutageLimits
from optimizer_service.formulations.ipopt import Ipopt
from optimizer_service.formulations.polar import PolarAc
from optimizer_service.formulations.program import Program
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind
from varflow_model.objective import Term

PENALTY = 1e3
"""The exact penalty on a violation of 1 p.u. The objective is scaled to about 1 a p.u."""
HIGH_PENALTY = 100 * PENALTY
MENDING_PENALTY = PENALTY / 10
"""On what remains of a present violation. It is the lower, so that none is traded for a new one."""
REDISPATCH_PENALTY = 1.0
"""On an overload that real power alone causes. It is worth at most 1 MW of losses for each MVA."""
OUTAGE_PENALTY = PENALTY / 5
"""On an outage that is worse than now. Securing one that is insecure now is worth a tenth."""
HELD_PU = 1e-6
_SHORTFALL_COST = 30.0
"""Far above what reactive power saves in losses, which stay in the objective to regularise it."""
_USUAL_ITERATIONS = 20
_SMALL_BUSES = 200
_FEW_FREED = 3
"""With more controls unfixed than this, the old multipliers are a poor warm start."""
_COLD = {
    "ipopt.max_iter": 300,
    "ipopt.tol": 1e-8,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.nlp_scaling_method": "none",
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-2,
}
# One nonconvex loop of transformers can shorten every step over a whole grid. Ipopt's
# inertia-free curvature test passes over it, which is many times faster but less robust.
_INERTIA_FREE = _COLD | {"ipopt.max_iter": 150, "ipopt.neg_curv_test_tol": 1e-11}
_WARM = _INERTIA_FREE | {
    "ipopt.max_iter": 70,
    "ipopt.mu_init": 1e-7,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}
_MODES = {"cold": _COLD, "inertia-free": _INERTIA_FREE, "warm": _WARM}


@dataclass(frozen=True, eq=False)
class NlpSolution:
    """The NLP solution for given bounds on the controls."""

    vector: Floats
    lower: Floats
    upper: Floats
    merit: float
    """The objective plus the penalty on violations. Infinite if Ipopt did not converge."""
    objective: float
    """Without the penalties on violations."""
    excess_pu: float
    """The worst violation that is new, or larger than it may be."""
    unmended_pu: float
    """The most that remains of a present violation that was to be mended."""
    slope: Floats
    """Of the merit, for each control that is at a bound. A gang's is its leader's."""
    predicted: dict[Hashable, float]
    """The value of each cutting-plane model."""
    after_outages: Floats
    """How far each row of the relaxation's `outage_limits` is beyond its aim."""
    program: Program = field(repr=False)
    shared: int = field(repr=False)
    """How many of its variables, from the first, do not belong to cuts."""
    state: dict[str, Floats] = field(repr=False)


class Relaxation:
    def __init__(self, problem: ReactiveProblem, should_stop: Callable[[], object]) -> None:
        resolved, moves = problem.resolved, problem.moves
        start = (
            problem.base_case.solve(moves.idle) if moves.count(moves.idle) else problem.whole.before
        )
        self.moves, self._should_stop, self._base = moves, should_stop, resolved.control_base
        self._baseline = baseline = problem.baseline
        self.program = program = Program()
        self.model = model = PolarAc(program, resolved, moves, start)
        self.solves = 0.0
        """The work done so far. A long solve counts as several."""
        self.penalty, self.mending_penalty = PENALTY, MENDING_PENALTY
        self.lifted: Ints = np.empty(0, np.int64)
        """Elastic variables that cost nothing, so that their limits are not held."""
        self.outage_limits: OutageLimits | None = None
        """They count from the next call of `use`."""
        self._solvers: dict[str, Ipopt] = {}

        objective, base_mva = resolved.study.objective, resolved.grid.base_mva
        weights = {term: w * term.base(base_mva) for term, w in objective.terms.items()}
        self.scale = sum(weights.values())
        """What 1 of the program's objective is in the study's."""
        self.other_terms: dict[Term, float] = {}
        """The scaled weights of the terms that have no formula, and so need cuts."""
        for term, weight in weights.items():
            if not model.add_term(term, weight / self.scale):
                self.other_terms[term] = weight / self.scale

        self._excess = np.concatenate(list(model.excess.values()))
        if objective.penalty:
            for kind, variables in model.excess.items():
                program.curvature[variables] = getattr(objective.penalty, kind) / self.scale
            self._excess = self._excess[:0]
        counted = slice(None if moves.counted else 0)
        self._changes = program.distances(
            model.controls[counted], (moves.present / self._base)[counted]
        )
        signs = np.sign(np.where(baseline.stated, baseline.stated, baseline.now))
        self._inherited = [
            (kind, entries, rows, model.add_allowances(kind, rows, signs[entries]))
            for kind, entries, rows in baseline.limits.by_kind(np.flatnonzero(baseline.inherited))
        ]
        self.hold(problem.held)
        self.use({})

    def hold(self, held: Bools) -> None:
        """From now on, these present violations may stay. The others may too, at a penalty."""
        ceiling = abs(self._baseline.ceiling(held))
        parts = [
            (variables, entries, self.model.elastic_size(kind, rows, ceiling[entries]))
            for kind, entries, rows, variables in self._inherited
        ]
        nothing = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        self._allowances, entries, self._ceilings = map(
            np.concatenate, zip(nothing, *parts, strict=True)
        )
        self._to_mend = self._allowances[~held[entries]]
        self._real_overloads = self._baseline.real_overloads[entries][~held[entries]]

    def use(self, cut_models: dict[Hashable, CuttingPlaneModel]) -> None:
        """From now on, add these to the objective, each through an epigraph variable."""
        self._with_cuts = program = copy.copy(self.program)
        self._epigraphs: dict[Hashable, tuple[int, list[Cut]]] = {}
        for key, cut_model in cut_models.items():
            if cut_model.cuts:
                slopes, offsets = map(np.array, zip(*cut_model.cuts, strict=True))
                (epigraph,) = program.variables([0.0], cut_model.floor, cost=cut_model.cost)
                constraints = program.constraints(offsets, np.inf)
                program.add_linear(constraints, epigraph, 1.0)
                cut, control = np.nonzero(slopes)
                factors = -(slopes * self._base)[cut, control]
                program.add_linear(constraints[cut], self.model.controls[control], factors)
                self._epigraphs[key] = epigraph, cut_model.cuts
        self._outage_excess = self._add_outage_limits(program)
        self._compiled = program.compile()
        self._solvers.clear()

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        near: NlpSolution | Floats,
        change_cost: Floats | None = None,
        warm: bool = True,
    ) -> NlpSolution:
        """The optimum from an earlier one, or from a vector. `change_cost` is for each unit.

        `warm` is False after a change of penalties, which leaves the old multipliers useless.
        """
        model, program, base = self.model, self._with_cuts, self._base
        low, high, cost = program.lower.copy(), program.upper.copy(), program.cost.copy()
        low[model.controls], high[model.controls] = lower / base, upper / base
        cost[self._excess] = self.penalty
        cost[self.lifted] = 0.0
        high[self._allowances], cost[self._allowances] = self._ceilings, 0.0
        cost[self._to_mend] = np.where(
            self._real_overloads, REDISPATCH_PENALTY, self.mending_penalty
        )
        cost[self._changes] = 1e-7
        if change_cost is not None:
            cost[self._changes] += change_cost * base / self.scale
        least, most = program.constraint_lower.copy(), program.constraint_upper.copy()
        fixed_gangs = model.gangs[(lower == upper)[model.followers]]
        least[fixed_gangs], most[fixed_gangs] = -np.inf, np.inf
        bounds = {"lbx": low, "ubx": high, "lbg": least, "ubg": most, "p": cost}

        start, solved = program.start.copy(), False
        if not isinstance(near, NlpSolution):
            start[model.controls] = near / base
        elif near.merit < np.inf:
            shared = min(len(self.program.start), near.shared)
            start[:shared] = near.state["x"][:shared]
            alike = warm and near.program is program and change_cost is None
            if alike and _freed(near, lower, upper) <= _FEW_FREED:
                resumed = {f"{key}0": near.state[key] for key in ("x", "lam_x", "lam_g")}
                state, solved = self._run("warm", bounds, resumed)
        if not solved:
            vector = start[model.controls] * base
            for epigraph, cuts in self._epigraphs.values():
                start[epigraph] = max(cut.at(vector) for cut in cuts)
            cold = {"x0": start, "lam_x0": -cost * (low > -np.inf), "lam_g0": program.start_duals}
            for mode in ("cold",) if self._epigraphs else ("inertia-free", "cold"):
                state, solved = self._run(mode, bounds, cold)
                if solved or self._should_stop():
                    break

        x = state["x"]
        penalised = np.concatenate([self._excess, self._to_mend, self._outage_excess.ravel()])
        slope = np.bincount(self.moves.leader, -state["lam_x"][model.controls] / base, len(base))
        vector = np.nan_to_num(x[model.controls] * base)[self.moves.leader].clip(lower, upper)
        return NlpSolution(
            vector=vector,
            lower=lower,
            upper=upper,
            merit=state["f"][0] * self.scale if solved else np.inf,
            objective=(state["f"][0] - cost[penalised] @ x[penalised]) * self.scale,
            excess_pu=float(x[self._excess].max(initial=0.0)),
            unmended_pu=float(x[self._to_mend].max(initial=0.0)),
            slope=np.asarray(slope * self.scale, np.float64),
            predicted={key: float(x[epigraph]) for key, (epigraph, _) in self._epigraphs.items()},
            after_outages=x[self._outage_excess].sum(axis=0),
            program=program,
            shared=len(self.program.start),
            state=state,
        )

    def release(self) -> None:
        """Free a large grid's solvers, which hold most of its memory, until it is solved again."""
        if len(self.model.buses) > _SMALL_BUSES:
            self._solvers.clear()

    def missing_pu(self, lower: Floats, upper: Floats, near: NlpSolution) -> Floats | None:
        """The least reactive power, by energised bus, with which voltage and Q limits could hold.

        Real power is left out of it, and overloads are only held.
        """
        program, balances = copy.copy(self.program), self.model.q_balances
        supplied, absorbed = program.elastic(balances, 1), program.elastic(balances, -1)
        program.cost[supplied] = program.cost[absorbed] = _SHORTFALL_COST
        for kind, variables in self.model.excess.items():
            program.cost[variables] = 1e-3 if kind is ViolationKind.SLACK_P else PENALTY * 10
        other = copy.copy(self)
        other.program, other._excess, other._solvers = program, self._excess[:0], {}
        other.hold(self._baseline.limits.mask(ViolationKind.BRANCH_FLOW, ViolationKind.SLACK_P))
        other._ceilings = np.where(np.isin(other._allowances, other._to_mend), 0.0, other._ceilings)
        other.outage_limits = None
        other.use({})
        solution = other.solve(lower, upper, near)
        x = solution.state["x"]
        return x[supplied] - x[absorbed] if solution.merit < np.inf else None

    def _add_outage_limits(self, program: Program) -> Ints:
        """Returns two elastic variables for each: as far as the present violation, and beyond."""
        if (limits := self.outage_limits) is None:
            return np.empty((2, 0), np.int64)
        rows = program.constraints(-np.inf, limits.aimed - limits.offset)
        voltages = limits.sign != 0
        vm = self.model.vm[np.searchsorted(self.model.buses, limits.bus[voltages])]
        program.add_linear(rows[voltages], vm, limits.sign[voltages])
        slopes = limits.slopes.tocoo()
        factors = slopes.data * self._base[slopes.col]
        program.add_linear(rows[slopes.row], self.model.controls[slopes.col], factors)
        unsecured, harm = program.elastic(rows, 1), program.elastic(rows, 1)
        program.upper[unsecured] = limits.allowed - limits.aimed
        program.cost[unsecured], program.cost[harm] = OUTAGE_PENALTY / 10, OUTAGE_PENALTY
        return np.array([unsecured, harm])

    def _run(
        self, mode: str, bounds: dict[str, Floats], start: dict[str, Floats]
    ) -> tuple[dict[str, Any], bool]:
        if mode not in self._solvers:
            problem, derivatives = self._compiled
            self._solvers[mode] = Ipopt(problem, derivatives | _MODES[mode], self._should_stop)
        answer = self._solvers[mode].solve(**bounds, **start)
        self.solves += max(1.0, self._solvers[mode].iterations / _USUAL_ITERATIONS)
        return answer


def _freed(near: NlpSolution, lower: Floats, upper: Floats) -> int:
    return int(np.count_nonzero((near.lower == near.upper) & (lower < upper)))
