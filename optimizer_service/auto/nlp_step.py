"""The step for free moves: Ipopt on the exact base case, with cuts for every other state."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from optimizer_service.auto.candidates import direction
from optimizer_service.auto.loop import Loop, Proposal, StepModel
from optimizer_service.nlp.nlp import LinearRows, Nlp, NlpSolution
from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.points import Point
from optimizer_service.problem.quantities import largest
from optimizer_service.problem.table import SATISFIED_PU
from optimizer_service.problem.targets import Hinges, Targets
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.limits import ViolationKind

_REACH_PU = 0.1
"""An outage's limit that is further away is left to the exact check."""
_MARGIN_PU = 2e-5
"""How far inside a satisfied limit a cut aims."""
_OVERSHOOT = 0.3
"""A correction aims this share of a violation inside the limit."""
_CORRECTION_RADIUS = 0.3
"""Each correction keeps this much nearer to its point than the one before."""
_SETTLING_RADIUS = 0.1
"""For steps from near the optimum, where the cuts must stay accurate."""
_LEAST_RADIUS = 1e-3
_STATIONARY = 2e-6
"""A share of the objective that is not worth another step."""
_MOST_SLOPES, _NEGLIGIBLE_SLOPE = 100, 2e-3
"""A cut keeps its largest slopes, down to this share of the first: dense rows slow Ipopt."""
_BASE_CASE_CUTS = 30
"""At one point."""


class NlpStep(StepModel):
    """`solution` is the NLP's last, within the bounds `lower` and `upper` of the controls."""

    kind, patience, needs_fresh_cuts = "NLP", 2, True

    def __init__(self, loop: Loop, free: Bools) -> None:
        """`free` controls always move at no cost."""
        self._loop, self.problem, moves = loop, loop.problem, loop.problem.moves
        loop.trial.spend(0)
        self.nlp = Nlp(self.problem, free, lambda: loop.trial.should_stop())
        self.solution: NlpSolution | None = None
        self.latest = moves.idle
        """Where Ipopt last ended, or was stopped."""
        self._cuts, self._anchor = Cuts.none(self.problem.dimension), self.problem.present
        """For the rows of the base case that have no formula, and for the objective's costly terms.
        Those terms are numbered as further rows of the table."""
        self.is_exact = True
        """The NLP needs no cuts, so its optimum is the problem's."""
        self.confine([moves.lower, moves.upper])

    def confine(self, bounds: ArrayLike, gives_settings: bool = False) -> None:
        (self.lower, self.upper), self.gives_settings = np.asarray(bounds), gives_settings
        self.first_radius, self.attempts = (_SETTLING_RADIUS, 2) if gives_settings else (1.0, 5)

    def begin(self, centre: Point, targets: Targets) -> None:
        self._centre, self._targets = centre, targets

    def propose(self, radius: float) -> Proposal | None:
        self._shrinkage, centre = 1.0, self._centre
        proposal = self._step_from(centre, radius, 0.0)
        gain = self._targets.merit(centre) - proposal.merit if proposal else 0.0
        self._is_stationary = (
            bool(gain < _STATIONARY * abs(centre.objective) < np.inf) or not proposal
        )
        return proposal

    def correct(self, rejected: Point, radius: float) -> Proposal | None:
        if rejected.swept is None:
            rejected = self._loop.check(rejected)
        self._shrinkage *= _CORRECTION_RADIUS
        return self._step_from(rejected, radius * self._shrinkage, _OVERSHOOT)

    def has_converged(self, radius: float) -> bool:
        """Also once it has solved an NLP that needs no cuts, before or after."""
        if radius < _LEAST_RADIUS or self._is_stationary:
            return True
        point = self.problem.point(self._proposed) if self.is_exact else None
        return bool(point and not (point.is_solved and len(self._rows_to_cut(point))))

    def solve(
        self, lower: Floats, upper: Floats, near: NlpSolution | Floats, warm: bool = True
    ) -> NlpSolution:
        """With the cuts as they are."""
        self._loop.trial.spend(0)
        return self._noted(self.nlp.solve(lower, upper, near, warm))

    def root_near(self, point: Point, margin_pu: float) -> NlpSolution:
        """The optimum to round: with any cuts made at `point`, within a few steps of that."""
        assert self.solution
        if not self.is_exact and point.is_solved:
            self.linearise(point := self._loop.check(point), self._loop.targets, 0.0, margin_pu)
            positions, (lower, upper) = (
                self.problem.moves.positions,
                self._box(point, _SETTLING_RADIUS),
            )
            steps = np.array([positions.floor(lower), positions.ceiling(upper)])
            lower, upper = steps.clip(self.lower, self.upper)
            self.solution = self.solve(lower, upper, self.solution)
        return self.solution

    def keeps_base_case(self, vector: Floats) -> bool:
        self._loop.trial.spend(1)
        point = self.problem.point(vector)
        return point.is_solved and not self._loop.is_unmet(point)

    def linearise(
        self, point: Point, targets: Targets, overshoot: float = 0.0, margin_pu: float = 0.0
    ) -> None:
        """Give the NLP its targets, and cuts at the point that the loop last checked."""
        self._targets, cuts = targets, Cuts.none(self.problem.dimension)
        self.nlp.aim_at(targets)
        if point.is_solved:
            self._update_cuts(point)
            cuts = self._cuts.joined(self._outage_cuts()) if self._loop.active else self._cuts
        self._used, self.is_exact = cuts, not len(cuts.row) and not self._loop.active
        rows = self._linear_rows(cuts, point, overshoot, margin_pu) if len(cuts.row) else None
        is_restoring = self.gives_settings and self._loop.is_unmet(point)
        self.nlp.use(rows, point.vector if is_restoring else None)

    def _box(self, point: Point, radius: float) -> tuple[Floats, Floats]:
        """The trust region: this share of each control's range, where the NLP has cuts."""
        if self.is_exact:
            return self.lower, self.upper
        moves = self.problem.moves
        centre = moves.groups.followed(self.problem.reached(point.vector, point.values))
        reach = radius * (moves.upper - moves.lower)
        centre = centre.clip(self.lower, self.upper)
        return np.maximum(centre - reach, self.lower), np.minimum(centre + reach, self.upper)

    def _step_from(self, point: Point, radius: float, overshoot: float) -> Proposal | None:
        self.linearise(point, self._targets, overshoot)
        self._loop.trial.spend(0)
        near = self.solution or point.vector.clip(self.lower, self.upper)
        self.solution = self._noted(self.nlp.solve_exactly(*self._box(point, radius), near))
        self._proposed = vector = self.solution.vector
        if len(prices := self.solution.prices):
            self._loop.note_prices(self._used, prices)
        if self.solution.merit == np.inf:
            return None
        if self.gives_settings:
            self._proposed = vector = np.where(
                self.lower < self.upper, self.problem.moves.nearest(vector), vector
            )
        return Proposal(vector, self.solution.merit + float(self.problem.moves.price(vector)))

    def _noted(self, solution: NlpSolution) -> NlpSolution:
        self.latest = solution.vector
        self._loop.trial.spend(0)
        return solution

    def _outage_cuts(self) -> Cuts:
        """Without the back-offs that the base case's own limits imply, or that are of flows."""
        assert self._loop.active
        table, targets, values = self.problem.table, self._targets, self._anchor.values
        cuts, sides = self._loop.active.rows(targets, _REACH_PU), self.problem.quantities.sides
        room = np.full((2, len(values)), np.inf)
        left = targets.ceiling[table.stated] - sides.excess(values)
        room[direction(sides.sign), sides.quantity] = left
        furthest = cuts.value + room[direction(cuts.sign), cuts.quantity]
        is_voltage = self.problem.quantities.is_kind(cuts.quantity, ViolationKind.VOLTAGE)
        needed = is_voltage & (furthest > targets.aim[cuts.row] + _MARGIN_PU / 10)
        return cuts.take(needed | cuts.slopes.any(axis=1))

    def _rows_to_cut(self, point: Point) -> Ints:
        """The rows with no formula that miss their aims, worst first, and the costly terms."""
        table = self.problem.table
        missed = self._targets.missed(point)[table.base_case]
        missed[table.stated][self.nlp.has_formula] = 0.0
        if table.has_saturated_state and not self._targets.aim[self.problem.saturable].any():
            missed[table.real] = 0.0  # The aim is that no generator saturates.
        terms = len(table) + np.arange(len(self.problem.costly_terms))
        return np.append(largest(missed, _BASE_CASE_CUTS, SATISFIED_PU), terms)

    def _update_cuts(self, point: Point) -> None:
        problem, table, cuts = self.problem, self.problem.table, self._cuts
        exact = np.append(table.excess(point), point.costly_terms)
        if len(cuts.row):
            cuts = cuts._replace(value=cuts.value + cuts.change(problem, self._anchor, point))
            # The quantities are not convex, so a cut that passes above the truth goes as far below.
            cuts = cuts._replace(value=exact[cuts.row] - abs(exact[cuts.row] - cuts.value))
        is_new, self._anchor = not np.array_equal(point.vector, self._anchor.vector), point
        if (is_new or not len(cuts.row)) and len(rows := self._rows_to_cut(point)):
            slopes = self._slopes(point, rows)
            new = Cuts(rows, rows, 0 * rows, np.zeros(len(rows)), exact[rows], slopes)
            cuts = cuts.added(new)
        self._cuts = cuts

    def _slopes(self, point: Point, rows: Ints) -> Floats:
        problem, table = self.problem, self.problem.table
        base_mva = problem.resolved.grid.base_mva
        slopes, at = np.empty((len(rows), problem.dimension)), problem.derivatives(point.vector)
        is_stated = rows < table.stated.stop
        for chosen, state in (
            (is_stated, at),
            (~is_stated & (rows < len(table)), problem.derivatives(point.vector, q_limits=True)),
        ):
            sides = problem.quantities.sides.take(table.limit[rows[chosen]])
            slopes[chosen] = sides.sign[:, None] * problem.quantities.slopes(state, sides.quantity)
        for row, term in enumerate(problem.costly_terms, len(table)):
            slopes[rows == row] = term.sign * at.differences(term.column) / term.base(base_mva)
        return slopes

    def _linear_rows(
        self, cuts: Cuts, anchor: Point, overshoot: float, margin_pu: float
    ) -> LinearRows:
        problem, targets = self.problem, self._targets
        weights = np.array([*problem.costly_terms.values()])
        endless = np.full(len(weights), np.inf)
        rows, hinge = np.unique(cuts.row, return_inverse=True)
        hinges = Hinges(
            np.append(targets.aim, -endless)[rows],
            np.append(targets.ceiling, endless)[rows],
            np.append(targets.aim_weight, weights)[rows],
            np.append(targets.harm_weight, 2 * weights)[rows],
        )
        aim = hinges.aim[hinge]
        missed = np.append(targets.unmet(anchor) > 0, np.zeros(len(weights), np.bool_))[cuts.row]
        beyond = np.where(missed, cuts.value - aim, 0.0).clip(0, _REACH_PU / 10)
        # A limit that is violated now has no room, and may have no control that could make any.
        value = (
            cuts.value
            + overshoot * beyond
            + np.where((aim == 0) | (beyond > 0), _MARGIN_PU + margin_pu, 0)
        )

        effect = abs(cuts.slopes) * (self.upper - self.lower)
        largest = -np.sort(-effect, axis=1)[:, [0, min(_MOST_SLOPES, problem.dimension) - 1]]
        least = np.maximum(
            _NEGLIGIBLE_SLOPE * largest[:, :1] * (cuts.sign != 0)[:, None], largest[:, 1:]
        )
        slopes = csr_array(np.where((effect >= least) & (effect > 0), cuts.slopes, 0.0))
        reached = problem.reached(anchor.vector, anchor.values)
        offset = value - cuts.sign * anchor.values[cuts.quantity] - slopes @ reached
        return LinearRows(cuts.quantity, cuts.sign, slopes, offset, hinge, hinges)
