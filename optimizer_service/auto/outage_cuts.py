"""Security-constrained dispatch by contingency filtering: binding outages join the NLP as cuts.

The evaluator solves each outage, and each limit that it violates is linearised in the controls. So
Q limits, islands and a lost slack are treated as the evaluator treats them, and the NLP stays the
size of one grid.
"""

import dataclasses

import numpy as np

from optimizer_service.auto.cuts import Cut, CuttingPlaneModel
from optimizer_service.auto.relaxation import HIGH_PENALTY, PENALTY, NlpSolution
from optimizer_service.auto.workspace import Workspace
from optimizer_service.formulations.sensitivities import Sensitivities
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.resolved import ResolvedStudy

_HELD_PU = LIMIT_TOLERANCE_PU / 4
_BACK_OFF_PU = 2e-5
_ROUNDS = 60
_OUTAGES_A_ROUND = 12
_CUTS_A_ROUND = 50
_NEGLIGIBLE = 1e-3
# A cut that stays this far below its outage's violation for this many rounds is dropped.
_INACTIVE_PU = 2e-3
_INACTIVE_ROUNDS = 6
_HOPELESS_PU = 1e-2
_LOOSENINGS_PU = (1e-2, 3e-3, 1e-3)


class OutageCuts:
    """An outage that cannot be secured is set aside: it is only held at its present violation."""

    def __init__(self, space: Workspace, problem: ReactiveProblem) -> None:
        self._space, self._problem, baseline = space, problem.whole, problem.baseline
        self._names = [outage.name for outage in problem.resolved.outages]
        self._present_pu = baseline.stated[baseline.limits.outages]
        if not baseline.applies:
            self._present_pu = np.full(len(self._names), np.inf)
        self._allowed_pu = np.zeros(len(self._names))
        self._checked = self._problem
        self._alone: dict[int, ReactiveProblem] = {}
        self._dropped: dict[int, CuttingPlaneModel] = {}
        # Base-case limits come first.
        space.relaxation.penalty, space.relaxation.mending_penalty = HIGH_PENALTY, HIGH_PENALTY / 10

    def considered(self) -> tuple[str, ...]:
        """The outages that have joined the NLP."""
        taken = {n for n, _ in self._cut_models()} | self._dropped.keys()
        return tuple(self._names[n] for n in sorted(taken))

    @property
    def held(self) -> Bools:
        """By limit: the outages that are set aside."""
        limits = self._problem.baseline.limits
        held = np.zeros(limits.size, np.bool_)
        held[limits.outages] = self._allowed_pu > 0
        return held

    def worst_pu(self, vector: Floats) -> float:
        return float(self._violations(vector).max())

    def names(self, only_binding: bool = False) -> list[str]:
        """The outages that still limit the settings."""
        chosen = np.flatnonzero(self._allowed_pu < np.inf).tolist()
        return [self._names[n] for n in chosen if n in self._space.cut_models or not only_binding]

    def secure(self, point: NlpSolution) -> NlpSolution:
        """The optimum under every outage that it can secure. The others are set aside."""
        point = self.refine(point, give_up=True)
        while True:
            if self.worst_pu(point.vector) > _HELD_PU:
                point = self._loosen(point, _LOOSENINGS_PU[0])
            if self.worst_pu(point.vector) <= _HELD_PU or not self.set_aside(point.vector):
                break
            point = self.refine(self._space.solve_with_new_cuts(point, point.lower, point.upper))
        for n in reversed(list(self._dropped)):
            point = self._readmit(n, point)
        for amount_pu in _LOOSENINGS_PU:
            other = self._loosen(point, amount_pu)
            if other.merit < point.merit and self.worst_pu(other.vector) <= _HELD_PU:
                point = other
        return point

    def set_aside(self, vector: Floats) -> bool:
        """Give up the worst of those that are insecure now, and say whether there were any.

        Lesser violations may come from trying to mend those.
        """
        open_to_it = self._allowed_pu < self._present_pu
        violation = np.where(open_to_it, self._violations(vector), 0.0)
        self._drop(open_to_it & (violation >= violation.max() / 2))
        return bool(open_to_it.any())

    def refine(self, point: NlpSolution, give_up: bool = False) -> NlpSolution:
        """Add cuts until the NLP predicts every violation at its optimum.

        With `give_up`, set aside on the way the outages that are clearly beyond help. They would
        pull the search about for many rounds.
        """
        doubted = np.zeros(len(self._names), np.bool_)
        for _ in range(_ROUNDS):
            violation = self._violations(point.vector)
            expected = np.array([point.predicted.get(n, 0.0) for n in range(len(violation))])
            unmended = np.minimum(violation, expected)
            far_off = unmended > max(_HOPELESS_PU, unmended.max() / 4)
            hopeless = far_off & doubted & give_up & (self._allowed_pu < self._present_pu)
            doubted = far_off
            self._drop(hopeless)
            known_pu = 1.25 * expected + _HELD_PU  # What cannot be mended need not be exact.
            unforeseen = np.flatnonzero((violation > known_pu) & ~hopeless)
            # Many outages can violate one limit alike. Only the worst of them gets a cut for it.
            covered: dict[int, float] = {}
            added = 0
            for n in unforeseen[np.argsort(-violation[unforeseen], stable=True)].tolist():
                added += self._add_cuts(n, point.vector, known_pu[n], covered)
                if added == _OUTAGES_A_ROUND:
                    break
            if not added and not hopeless.any():
                break
            point = self._space.solve_with_new_cuts(point, point.lower, point.upper)
            self._drop_inactive_cuts(point)
        return point

    def _drop(self, chosen: Bools) -> None:
        for n in np.flatnonzero(chosen).tolist():
            self._allowed_pu[n] = self._present_pu[n]
            if n in self._space.cut_models:
                self._dropped[n] = self._space.cut_models.pop(n)

    def _readmit(self, n: int, point: NlpSolution) -> NlpSolution:
        """An outage may have clashed only with others that are now set aside too."""
        space = self._space
        before = {key: dataclasses.replace(each) for key, each in space.cut_models.items()}
        self._allowed_pu[n], space.cut_models[n] = 0.0, self._dropped[n]
        other = space.solve_with_new_cuts(point, point.lower, point.upper)
        if other.predicted.get(n, 0.0) < _LOOSENINGS_PU[0]:
            other = self.refine(other)
            if self.worst_pu(other.vector) <= _HELD_PU:
                return other
        self._allowed_pu[n] = self._present_pu[n]
        for key, cut_model in space.cut_models.items():
            cut_model.cuts = before[key].cuts if key in before else []
        space.relaxation.use(space.cut_models)
        return point

    def _loosen(self, point: NlpSolution, amount_pu: float) -> NlpSolution:
        """A cut made far away can exclude secure settings. Lower them all, and add new ones."""
        for _, cut_model in self._cut_models():
            cut_model.cuts = [p._replace(offset=p.offset - amount_pu) for p in cut_model.cuts]
        return self.refine(self._space.solve_with_new_cuts(point, point.lower, point.upper))

    def _violations(self, vector: Floats) -> Floats:
        """After each outage, beyond what it is allowed. All 0 if the base case has no solution."""
        violation, names = np.zeros(len(self._names)), self.names()
        if names != [outage.name for outage in self._checked.resolved.outages]:
            self._checked = self._problem.with_outages(names)
        if names:
            details = self._space.incumbent.evaluate(self._checked, vector[None], True).details
            assert details is not None
            assert details.outage_violation_pu is not None
            kept = self._allowed_pu < np.inf
            violation[kept] = details.outage_violation_pu[0] - self._allowed_pu[kept]
        return np.where(violation > 0, violation, 0.0)

    def _add_cuts(self, n: int, at: Floats, above_pu: float, covered: dict[int, float]) -> bool:
        space, outage = self._space, self._problem.resolved.outages[n]
        if n not in self._alone:
            self._alone[n] = self._problem.with_outages([outage.name])
        space.trial.spend(1)
        solution = self._alone[n].solve(at, outage_voltages=True)
        if solution.converged and solution.outages[0].worst_violation_pu == np.inf:
            at = self._nearest_solved(n, at)
            solution = self._alone[n].solve(at, outage_voltages=True)
        if not solution.converged or solution.outages[0].worst_violation_pu == np.inf:
            # With no solution anywhere to learn from, it would only slow every later check.
            if n not in space.cut_models:
                self._allowed_pu[n] = self._present_pu[n]
            return False

        resolved = self._alone[n].resolved
        after = Sensitivities.after_outage(resolved, at, solution, 0)
        excess = emergency_excess(resolved, after) - self._allowed_pu[n]
        limits = np.argsort(-excess, stable=True)[:_CUTS_A_ROUND].tolist()
        limits = sorted(i for i in limits if excess[i] > max(above_pu, covered.get(i, 0.0)))
        if not limits or (slopes := emergency_slopes(after, np.array(limits))) is None:
            return False
        # Distant controls hardly matter, and dense cuts are slow to solve.
        effect = abs(slopes) * (space.moves.upper - space.moves.lower)
        slopes[effect < _NEGLIGIBLE * effect.max(axis=1, keepdims=True)] = 0.0
        offsets = excess[limits] + _BACK_OFF_PU - slopes @ at
        cut_model = space.cut_models.setdefault(n, CuttingPlaneModel(PENALTY, floor=0.0))
        cut_model.cuts = [*cut_model.cuts, *map(Cut, slopes, offsets)]
        covered |= {i: excess[i] for i in limits}
        return True

    def _drop_inactive_cuts(self, point: NlpSolution) -> None:
        for n, cut_model in self._cut_models():
            top = point.predicted.get(n, 0.0) - _INACTIVE_PU
            aged = [
                cut._replace(
                    inactive_rounds=(cut.at(point.vector) <= top) * (cut.inactive_rounds + 1)
                )
                for cut in cut_model.cuts
            ]
            cut_model.cuts = [cut for cut in aged if cut.inactive_rounds < _INACTIVE_ROUNDS]

    def _cut_models(self) -> list[tuple[int, CuttingPlaneModel]]:
        return [(n, each) for n, each in self._space.cut_models.items() if isinstance(n, int)]

    def _nearest_solved(self, n: int, vector: Floats) -> Floats:
        """Where the outage first solves, on the way to the present or the strongest settings."""
        moves = self._space.moves
        strongest = np.where(moves.controls.kind == ControlKind.TAP, moves.idle, moves.upper)
        shares = np.linspace(0, 1, 17)[1:, None, None]
        vectors = (vector + shares * ([moves.idle, strongest] - vector)).reshape(-1, len(vector))
        violation = self._space.incumbent.evaluate(self._alone[n], vectors).outage_violation_pu
        assert violation is not None
        return np.asarray(vectors[np.argmax(np.isfinite(violation))])


def emergency_excess(resolved: ResolvedStudy, after: Sensitivities) -> Floats:
    """In p.u.: of each bus's lower voltage limit, then each upper one, then each rating."""
    voltage = resolved.emergency_bounds[ViolationKind.VOLTAGE]
    rating = resolved.emergency_bounds[ViolationKind.BRANCH_FLOW].upper / resolved.grid.base_mva
    parts = voltage.lower - after.voltages, after.voltages - voltage.upper, after.flows - rating
    return np.nan_to_num(np.concatenate(parts), nan=0.0, neginf=-np.inf)


def emergency_slopes(after: Sensitivities, limits: Ints) -> Floats | None:
    """Of some entries of `emergency_excess`, in ascending order."""
    size = len(after.voltages)
    of_buses = limits[limits < 2 * size]
    voltages = after.of_limited(ViolationKind.VOLTAGE, of_buses % size)
    flows = after.of_limited(ViolationKind.BRANCH_FLOW, limits[len(of_buses) :] - 2 * size)
    if voltages is None or flows is None:
        return None
    return np.vstack([voltages * np.where(of_buses < size, -1, 1)[:, None], flows])
