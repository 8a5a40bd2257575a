"""A study with its steps left out, solved by Ipopt for any bounds on the controls."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from optimizer_service.nlp.ipopt import Ipopt
from optimizer_service.nlp.polar import PolarAc
from optimizer_service.nlp.program import Program
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.problem.targets import REDISPATCH_WEIGHT, Hinges, Targets
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import SUM_LIMITS, ViolationKind

_SOFTENING = 1e-2
"""Ipopt is quicker with lower penalties, which are raised only if they prove not to be exact."""
_SATISFIED_PU = 1e-6
_SHORTFALL_COST = 30.0
"""Far above what reactive power saves in losses, which stay in the objective to regularise it."""
_PROXIMAL_WEIGHT = 1.0
"""For a change of a whole range: enough that only a limit, and not the losses, moves a control."""
_USUAL_ITERATIONS = 20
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


class LinearRows(NamedTuple):
    """What the NLP has no formula for. A row is sign * (voltage at bus) + slopes . u + offset.

    Each hinge penalises the largest of its rows.
    """

    bus: Ints
    sign: Floats
    slopes: Any
    """A sparse matrix."""
    offset: Floats
    hinge: Ints
    hinges: Hinges


@dataclass(frozen=True, eq=False)
class NlpSolution:
    vector: Floats
    lower: Floats
    upper: Floats
    merit: float
    """The objective plus the penalties. Infinite if Ipopt did not converge."""
    slope: Floats
    """Of the merit, for each control that is at a bound. A parallel group's is its master's."""
    prices: Floats
    """What 1 p.u. more of each linear row would add to the merit."""
    program: Program = field(repr=False)
    state: dict[str, Floats] = field(repr=False)


class Nlp:
    def __init__(
        self, problem: ReactiveProblem, free: Bools, should_stop: Callable[[], object]
    ) -> None:
        """`free` controls always move at no cost, so their generators need never saturate."""
        resolved, moves, table = problem.resolved, problem.moves, problem.table
        self._problem, self._should_stop, self._base = problem, should_stop, resolved.control_base
        self.program = program = Program()
        start = problem.evaluations.solution(moves.idle)
        self.model = model = PolarAc(program, resolved, moves, free, start)
        self.work = 0.0
        """The solves so far. A long one counts as several."""
        # Softer penalties would change how reserves and outages rank against the other limits.
        self.penalty_scale = 1.0 if problem.has_outages or table.is_reserve.any() else _SOFTENING
        self._solvers: dict[str, Ipopt] = {}

        objective = resolved.study.objective
        for term, weight in objective.terms.items():
            if term not in problem.costly_terms:
                model.add_term(term, weight * term.base(resolved.grid.base_mva) / problem.scale)
        self._harm = np.concatenate(list(model.excess.values()))
        if objective.penalty:
            for kind, variables in model.excess.items():
                weight = getattr(objective.penalty, kind, 0.0)
                program.curvature[variables] = weight / problem.scale
            self._harm = self._harm[:0]
        self.lifted: Ints = self._harm[:0]
        """Elastic variables that cost nothing, so that their limits are not enforced."""

        sides, quantities = problem.quantities.sides, problem.quantities
        self.has_formula = quantities.is_kind(sides.quantity, *model.excess)
        """By row of the table's first state."""
        existing = np.flatnonzero((table.furthest[table.stated] > 0) & self.has_formula)
        self._existing = np.append(existing, existing[table.is_reserve[existing]])
        self._is_free = np.arange(len(self._existing)) >= len(existing)
        """A reserve has a second allowance, for the part up to its aim, which costs nothing."""
        self._allowances = np.zeros(len(self._existing), np.int64)
        for limit, places, elements in quantities.by_kind(sides.quantity[self._existing]):
            signs = sides.sign[self._existing[places]]
            self._allowances[places] = model.add_allowances(limit.kind, elements, signs)
        self._rows: LinearRows | None = None
        self._with_rows, self._compiled = program, program.compile()

    def aim_at(self, targets: Targets) -> None:
        """From now on, each existing violation may stay up to its ceiling, at its weight."""
        table, rows = targets.table, self._existing
        ceiling, saturable = targets.ceiling[table.stated], self._problem.saturable
        if not targets.aim[saturable].any():
            # With no generator beyond its range, the saturated state is this one.
            real = targets.ceiling[table.real].copy()
            real[saturable] = ceiling[saturable]
            ceiling = np.minimum(ceiling, real)
        free = np.where(table.is_reserve[rows], np.minimum(targets.aim[rows], ceiling[rows]), 0.0)
        self._ceilings = np.where(self._is_free, free, ceiling[rows] - free)
        quantities = self._problem.quantities
        for kind, places, elements in quantities.by_kind(quantities.sides.quantity[rows]):
            self._ceilings[places] = self.model.elastic_size(
                kind.kind, elements, self._ceilings[places]
            )
        is_relaxed = (targets.aim[rows] == targets.ceiling[rows]) | self._is_free
        self._weights = np.where(is_relaxed, 0.0, targets.aim_weight[rows]) / self._problem.scale
        self._harm_weight = targets.harm_weight[table.stated].max(initial=0) / self._problem.scale

    def use(self, rows: LinearRows | None, stay_near: Floats | None = None) -> None:
        """From now on, with these rows in place of any earlier ones.

        With them, a proximal term can keep the controls near a vector, where the rows are accurate.
        """
        if rows is None and self._rows is None:
            return
        self._rows, self._with_rows = rows, copy.copy(self.program)
        if rows is not None:
            program, model, scale, hinges = (
                self._with_rows,
                self.model,
                self._problem.scale,
                rows.hinges,
            )
            self._constraints = constraints = program.constraints(-np.inf, -rows.offset)
            coupled, slopes = rows.sign != 0, rows.slopes.tocoo()
            vm = model.vm[np.searchsorted(model.buses, rows.bus[coupled])]
            program.add_linear(constraints[coupled], vm, rows.sign[coupled])
            factors = slopes.data * self._base[slopes.col]
            program.add_linear(constraints[slopes.row], model.controls[slopes.col], factors)
            zero = np.zeros(len(hinges.aim))
            self._within = program.variables(
                zero.clip(hinges.aim), hinges.aim, hinges.ceiling, hinges.aim_weight / scale
            )
            beyond = program.variables(zero, 0.0, np.inf, hinges.harm_weight / scale)
            for variables in self._within, beyond:
                program.add_linear(constraints, variables[rows.hinge], -1.0)
        self._proximal_offset = 0.0
        if rows is not None and stay_near is not None:
            self._add_proximal_term(stay_near / self._base)
        self._compiled = self._with_rows.compile()
        self.release()

    def solve(
        self, lower: Floats, upper: Floats, near: NlpSolution | Floats, warm: bool = True
    ) -> NlpSolution:
        """The optimum from an earlier one, or from a vector.

        `warm` is False after a change of penalties, which leaves the old multipliers useless.
        """
        model, program, base = self.model, self._with_rows, self._base
        bounds = self._bounds(lower, upper)
        start, solved = program.start.copy(), False
        if not isinstance(near, NlpSolution):
            start[model.controls] = near / base
        elif near.merit < np.inf:
            shared = min(len(self.program.start), len(near.state["x"]))
            start[:shared] = near.state["x"][:shared]
            freed = np.count_nonzero((near.lower == near.upper) & (lower < upper))
            if warm and near.program is program and freed <= _FEW_FREED:
                resumed = {f"{key}0": near.state[key] for key in ("x", "lam_x", "lam_g")}
                state, solved = self._run("warm", bounds, resumed)
        duals = -bounds["p"] * (bounds["lbx"] > -np.inf)
        cold = {"x0": start, "lam_x0": duals, "lam_g0": program.start_duals}
        for mode in "inertia-free", "cold":
            if not (solved or (mode == "cold" and self._should_stop())):
                state, solved = self._run(mode, bounds, cold)
        return self._solution(state, solved, lower, upper, bounds["p"])

    def solve_exactly(
        self, lower: Floats, upper: Floats, near: NlpSolution | Floats
    ) -> NlpSolution:
        """`solve` from cold, and again with the full penalties if the soft ones allowed harm."""
        solution = self.solve(lower, upper, near, warm=False)
        harm_pu = solution.state["x"][self._harm].max(initial=0.0)
        if harm_pu > _SATISFIED_PU + self.model.back_off_pu and self.penalty_scale < 1:
            self.penalty_scale = 1.0
            if (dearer := self.solve(lower, upper, solution, warm=False)).merit < np.inf:
                return dearer
            self.penalty_scale = _SOFTENING
        return solution

    def release(self) -> None:
        """Free the solvers, which hold most of the memory, until the NLP is solved again."""
        self._solvers.clear()

    def missing_pu(self, lower: Floats, upper: Floats, near: NlpSolution | Floats) -> Floats | None:
        """The least reactive power, by energised bus, with which voltage and Q limits could hold.

        Real power and reactive sums are left out of it, and overloads are only kept from growing.
        """
        other, balances = copy.copy(self), self.model.q_balances
        other.program = program = copy.copy(self.program)
        supplied, absorbed = program.elastic(balances, 1), program.elastic(balances, -1)
        program.cost[supplied] = program.cost[absorbed] = _SHORTFALL_COST
        for kind, variables in self.model.excess.items():
            is_left_out = kind is ViolationKind.SLACK_P or kind in SUM_LIMITS
            program.cost[variables] = 1e-3 if is_left_out else 1e4
        quantities = self._problem.quantities
        is_reactive = quantities.is_kind(
            quantities.sides.quantity[self._existing],
            ViolationKind.VOLTAGE,
            ViolationKind.GENERATOR_Q,
        )
        is_reactive &= quantities.decides_verdict[self._existing]
        other._ceilings, other._weights = (
            np.where(is_reactive, 0.0, self._ceilings),
            0 * self._weights,
        )
        other._harm, other._solvers, other._rows = self._harm[:0], {}, None
        other._with_rows, other._compiled = program, program.compile()
        solution = other.solve(lower, upper, near)
        x = solution.state["x"]
        return x[supplied] - x[absorbed] if solution.merit < np.inf else None

    def _add_proximal_term(self, centre: Floats) -> None:
        moves, controls = self._problem.moves, self.model.controls
        weight = _PROXIMAL_WEIGHT / ((moves.upper - moves.lower) / self._base).clip(min=1e-2) ** 2
        self._with_rows.curvature[controls] += weight
        self._with_rows.cost[controls] -= 2 * weight * centre
        self._proximal_offset = float(weight @ centre**2)

    def _bounds(self, lower: Floats, upper: Floats) -> dict[str, Floats]:
        """Ipopt's arguments but for its start. `p` is the linear cost."""
        model, program = self.model, self._with_rows
        low, high, cost = program.lower.copy(), program.upper.copy(), program.cost.copy()
        low[model.controls], high[model.controls] = lower / self._base, upper / self._base
        # A follower that is not fixed goes with its master, which may take it past its last step.
        follows = model.controls[model.followers[(lower < upper)[model.followers]]]
        low[follows], high[follows] = -np.inf, np.inf
        cost[self._harm] = self.penalty_scale * self._harm_weight
        cost[self.lifted] = 0.0
        high[self._allowances] = self._ceilings
        softened = self.penalty_scale * self._weights
        cost[self._allowances] = np.maximum(softened, self._weights.clip(max=REDISPATCH_WEIGHT))
        least, most = program.constraint_lower.copy(), program.constraint_upper.copy()
        fixed_groups = model.groups[(lower == upper)[model.followers]]
        least[fixed_groups], most[fixed_groups] = -np.inf, np.inf
        return {"lbx": low, "ubx": high, "lbg": least, "ubg": most, "p": cost}

    def _solution(
        self, state: dict[str, Floats], solved: bool, lower: Floats, upper: Floats, cost: Floats
    ) -> NlpSolution:
        controls, master, scale = (
            self.model.controls,
            self._problem.moves.master,
            self._problem.scale,
        )
        merit, prices = float(state["f"][0]), np.empty(0)
        if rows := self._rows:
            aim, merit = rows.hinges.aim, merit + self._proximal_offset
            merit -= float(cost[self._within] @ np.where(np.isfinite(aim), aim, 0.0))
            prices = state["lam_g"][self._constraints]
        slope = np.bincount(master, -state["lam_x"][controls] / self._base, len(master))
        settings = np.nan_to_num(state["x"][controls] * self._base)
        return NlpSolution(
            vector=self._problem.moves.groups.followed(settings).clip(lower, upper),
            lower=lower,
            upper=upper,
            merit=merit * scale if solved else np.inf,
            slope=np.asarray(slope * scale, np.float64),
            prices=np.asarray(prices * scale, np.float64),
            program=self._with_rows,
            state=state,
        )

    def _run(
        self, mode: str, bounds: dict[str, Floats], start: dict[str, Floats]
    ) -> tuple[dict[str, Any], bool]:
        if mode not in self._solvers:
            problem, derivatives = self._compiled
            self._solvers[mode] = Ipopt(problem, derivatives | _MODES[mode], self._should_stop)
        answer = self._solvers[mode].solve(**bounds, **start)
        self.work += max(1.0, self._solvers[mode].iterations / _USUAL_ITERATIONS)
        return answer
