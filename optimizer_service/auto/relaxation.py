"""A study with its steps left out, solved by Ipopt within any bounds on the controls."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from optimizer_service.auto.grid_model import GridModel
from optimizer_service.auto.ipopt import Ipopt
from optimizer_service.auto.program import Program
from optimizer_service.moves import Moves
from varflow_api.arrays import Floats, Ints
from varflow_api.solution import Solution, ViolationKind
from varflow_api.study import ResolvedStudy

PRICE = 1e3
"""Of breaking a limit by 1 p.u., where the objective is scaled to about 1 for each p.u."""
HIGH_PRICE = 100 * PRICE
HELD_PU = 1e-6
_USUAL_ITERATIONS = 20
_FEW_FREED = 3
"""With more controls let go than this, old multipliers only mislead."""
_COLD = {
    "ipopt.max_iter": 300,
    "ipopt.tol": 1e-8,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.nlp_scaling_method": "none",
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-2,
}
# One nonconvex loop of transformers can shorten every step over a whole grid. This lets Ipopt
# pass over it, which is many times faster but less sure.
_BOLD = _COLD | {"ipopt.max_iter": 150, "ipopt.neg_curv_test_tol": 1e-11}
_WARM = _BOLD | {
    "ipopt.max_iter": 70,
    "ipopt.mu_init": 1e-7,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
}


@dataclass(frozen=True, eq=False)
class Point:
    """What the model makes of some bounds."""

    vector: Floats
    lower: Floats
    upper: Floats
    merit: float
    """The objective plus the price of broken limits. Infinite if Ipopt did not converge."""
    excess_pu: float
    slope: Floats
    """Of the merit, for each control that its bounds hold back. A gang's is its leader's."""
    estimates: dict[Hashable, float]
    program: Program = field(repr=False)
    state: dict[str, Floats] = field(repr=False)


class Plane(NamedTuple):
    slopes: Floats
    height: float
    """Where the controls are 0."""
    idle: int = 0
    """The solves since it last mattered."""

    def at(self, vector: Floats) -> float:
        return float(self.slopes @ vector + self.height)


@dataclass(eq=False)
class Estimate:
    """A figure that only the evaluator knows, as the highest of some planes in the controls."""

    cost: float
    """For each unit, in the scaled objective."""
    floor: float = -np.inf
    planes: list[Plane] = field(default_factory=list)


class Relaxation:
    def __init__(
        self,
        resolved: ResolvedStudy,
        moves: Moves,
        start: Solution,
        should_stop: Callable[[], object],
    ) -> None:
        self.moves, self._should_stop = moves, should_stop
        self.model = model = GridModel(resolved, moves, start)
        self.solves = 0.0
        """The work done so far. A long solve counts as several."""
        self.price = PRICE
        self._solvers: dict[str, Ipopt] = {}

        weights, base = resolved.study.objective, resolved.study.grid.base_mva
        per_pu = weights.voltage_deviation + weights.voltage_profile + weights.l_index
        self.scale = (weights.loss + weights.loadability) * base + per_pu
        """What 1 of the program's objective is in the study's."""
        program, loss = model.program, weights.loss * base / self.scale
        program.cost[model.slack_p] = loss
        program.curvature[model.vm] = -loss * model.shunt_g
        self._constant = loss * model.loss_constant
        ceiling = resolved.bounds.vm_max_pu[model.buses]
        for weight, chosen, target in (
            (weights.voltage_deviation, resolved.topology.load_bus[model.buses], 1 + 0 * model.vm),
            (weights.voltage_profile, np.isfinite(ceiling), ceiling),
        ):
            if weight:
                distances = self._distances(model.vm[chosen], target[chosen])
                program.cost[distances] = weight / self.scale

        self._excess = np.concatenate(list(model.excess.values()))
        if weights.penalty:
            for kind, variables in model.excess.items():
                program.curvature[variables] = getattr(weights.penalty, kind.value) / self.scale
            self._excess = self._excess[:0]
        counted = slice(None if moves.counted else 0)
        self._changes = self._distances(
            model.controls[counted], (moves.present / model.unit)[counted]
        )
        self.use({})

    def use(self, estimates: dict[Hashable, Estimate]) -> None:
        """From now on, add these to the objective."""
        self._program = program = copy.copy(self.model.program)
        self._figures: dict[Hashable, tuple[int, list[Plane]]] = {}
        for key, estimate in estimates.items():
            if estimate.planes:
                slopes, heights, _ = map(np.array, zip(*estimate.planes, strict=True))
                (figure,) = program.variables([0.0], estimate.floor, cost=estimate.cost)
                rows = program.rows(heights, np.inf)
                program.add_linear(rows, figure, 1.0)
                plane, control = np.nonzero(slopes)
                factors = -(slopes * self.model.unit)[plane, control]
                program.add_linear(rows[plane], self.model.controls[control], factors)
                self._figures[key] = figure, estimate.planes
        self._compiled = program.compile()
        self._solvers.clear()

    def solve(
        self,
        lower: Floats,
        upper: Floats,
        near: Point | Floats,
        change_cost: Floats | None = None,
    ) -> Point:
        """The optimum from an earlier one, or from a vector. `change_cost` is for each unit."""
        model, program, unit = self.model, self._program, self.model.unit
        low, high, cost = program.lower.copy(), program.upper.copy(), program.cost.copy()
        low[model.controls], high[model.controls] = lower / unit, upper / unit
        cost[self._excess] = self.price
        cost[self._changes] = 1e-7
        if change_cost is not None:
            cost[self._changes] += change_cost * unit / self.scale
        row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
        idle = model.gang_rows[(lower == upper)[model.followers]]
        row_lower[idle], row_upper[idle] = -np.inf, np.inf
        bounds = {"lbx": low, "ubx": high, "lbg": row_lower, "ubg": row_upper, "p": cost}

        start, solved = program.start.copy(), False
        if not isinstance(near, Point):
            start[model.controls] = near / unit
        elif near.merit < np.inf:
            shared = len(model.program.start)
            start[:shared] = near.state["x"][:shared]
            alike = near.program is program and change_cost is None
            if alike and _freed(near, lower, upper) <= _FEW_FREED:
                resumed = {f"{key}0": near.state[key] for key in ("x", "lam_x", "lam_g")}
                state, solved = self._run("warm", bounds, resumed)
        if not solved:
            vector = start[model.controls] * unit
            for figure, planes in self._figures.values():
                start[figure] = max(plane.at(vector) for plane in planes)
            duals = -cost * (low > -np.inf)
            for mode in ("cold",) if self._figures else ("bold", "cold"):
                state, solved = self._run(mode, bounds, {"x0": start, "lam_x0": duals})
                if solved or self._should_stop():
                    break

        x = state["x"]
        slope = np.bincount(self.moves.leader, -state["lam_x"][model.controls] / unit, len(unit))
        vector = np.nan_to_num(x[model.controls] * unit)[self.moves.leader].clip(lower, upper)
        return Point(
            vector=vector,
            lower=lower,
            upper=upper,
            merit=(state["f"][0] + self._constant) * self.scale if solved else np.inf,
            excess_pu=float(x[self._excess].max(initial=0.0)),
            slope=np.asarray(slope * self.scale, np.float64),
            estimates={key: float(x[figure]) for key, (figure, _) in self._figures.items()},
            program=program,
            state=state,
        )

    def missing_pu(self, lower: Floats, upper: Floats, near: Floats) -> Floats | None:
        """The least reactive power, by live bus, with which the limits could hold.

        Real power is left out of it, and an overload counts only where reactive power helps.
        """
        model = copy.copy(self.model)
        model.program = program = copy.copy(model.program)
        supplied, absorbed = model.elastic(model.q_rows, 1), model.elastic(model.q_rows, -1)
        program.cost *= 1e-3
        program.curvature[:] = 0.0
        program.cost[supplied] = program.cost[absorbed] = 1.0
        prices = {ViolationKind.SLACK_P: 1e-3, ViolationKind.BRANCH_FLOW: 5.0}
        for kind, variables in model.excess.items():
            program.cost[variables] = prices.get(kind, PRICE)
        other = copy.copy(self)
        other.model, other._excess, other._solvers = model, self._excess[:0], {}
        other.use({})
        point = other.solve(lower, upper, near)
        x = point.state["x"]
        return x[supplied] - x[absorbed] if point.merit < np.inf else None

    def _distances(self, variables: Ints, targets: Floats) -> Ints:
        """Two rows of variables that, if they have a cost, add up to |variable - target|."""
        rows = self.model.program.rows(targets, targets)
        self.model.program.add_linear(rows, variables, 1.0)
        return np.array([self.model.elastic(rows, sign) for sign in (1, -1)])

    def _run(
        self, mode: str, bounds: dict[str, Floats], start: dict[str, Floats]
    ) -> tuple[dict[str, Any], bool]:
        if mode not in self._solvers:
            problem, derivatives = self._compiled
            options = derivatives | {"warm": _WARM, "bold": _BOLD, "cold": _COLD}[mode]
            self._solvers[mode] = Ipopt(problem, options, self._should_stop)
        answer = self._solvers[mode].solve(**bounds, **start)
        self.solves += max(1.0, self._solvers[mode].iterations / _USUAL_ITERATIONS)
        return answer


def _freed(near: Point, lower: Floats, upper: Floats) -> int:
    return int(np.count_nonzero((near.lower == near.upper) & (lower < upper)))
