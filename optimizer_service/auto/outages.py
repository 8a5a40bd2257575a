"""Securing a dispatch: the outages that bind join the model a few at a time.

The evaluator solves each outage, and each limit that it breaks enters the model as a plane in the
controls. So Q limits, islands and a lost slack are the evaluator's own, and the model stays the
size of one grid.
"""

import dataclasses

import numpy as np

from optimizer_service.auto.after_outage import AfterOutage
from optimizer_service.auto.relaxation import HIGH_PRICE, PRICE, Estimate, Plane, Point
from optimizer_service.auto.workspace import Workspace
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.arrays import Bools, Floats
from varflow_api.controls import ControlKind
from varflow_api.study import LIMIT_TOLERANCE_PU

_HELD_PU = LIMIT_TOLERANCE_PU / 4
_INSIDE_PU = 2e-5
_ROUNDS = 60
_OUTAGES_A_ROUND = 12
_PLANES_A_ROUND = 50
_NEGLIGIBLE = 1e-3
# A plane that stays this far below its outage's violation for this many rounds is dropped.
_IDLE_PU = 2e-3
_IDLE_ROUNDS = 6
_HOPELESS_PU = 1e-2
_LOOSENINGS_PU = (1e-2, 3e-3, 1e-3)


class Outages:
    def __init__(self, space: Workspace, problem: ReactiveProblem) -> None:
        self._space, self._problem = space, problem
        self._names = [outage.name for outage in problem.resolved.outages]
        self._kept = np.ones(len(self._names), np.bool_)
        self._checked = problem
        self._alone: dict[int, ReactiveProblem] = {}
        self._dropped: dict[int, Estimate] = {}
        space.relaxation.price = HIGH_PRICE  # The limits with nothing out come first.

    def considered(self) -> tuple[str, ...]:
        """The outages that the model has had to take in."""
        taken = {n for n, _ in self._estimates()} | self._dropped.keys()
        return tuple(self._names[n] for n in sorted(taken))

    def worst_pu(self, vector: Floats) -> float:
        return float(self._violations(vector).max())

    def names(self, only_binding: bool = False) -> list[str]:
        """The outages not set aside."""
        chosen = np.flatnonzero(self._kept).tolist()
        return [self._names[n] for n in chosen if n in self._space.estimates or not only_binding]

    def secure(self, point: Point) -> Point:
        """The optimum under every outage that it can secure. The others are set aside."""
        point = self.refine(point, give_up=True)
        while True:
            if self.worst_pu(point.vector) > _HELD_PU:
                point = self._loosen(point, _LOOSENINGS_PU[0])
            if (worst := self.worst_pu(point.vector)) <= _HELD_PU:
                break
            self.set_aside(point.vector, worst)
            point = self.refine(self._space.relearn(point, point.lower, point.upper))
        for n in reversed(list(self._dropped)):
            point = self._readmit(n, point)
        for amount_pu in _LOOSENINGS_PU:
            other = self._loosen(point, amount_pu)
            if other.merit < point.merit and self.worst_pu(other.vector) <= _HELD_PU:
                point = other
        return point

    def set_aside(self, vector: Floats, worst_pu: float) -> None:
        """Give up the worst outages. Lesser violations may come from trying to mend those."""
        self._drop(self._violations(vector) >= worst_pu / 2)

    def refine(self, point: Point, give_up: bool = False) -> Point:
        """Add planes until the model knows of every violation at its optimum.

        With `give_up`, set aside on the way the outages that are clearly beyond help. They would
        pull the search about for many rounds.
        """
        doubted = np.zeros(len(self._names), np.bool_)
        for _ in range(_ROUNDS):
            violation = self._violations(point.vector)
            expected = np.array([point.estimates.get(n, 0.0) for n in range(len(violation))])
            unmended = np.minimum(violation, expected)
            far_off = unmended > max(_HOPELESS_PU, unmended.max() / 4)
            hopeless, doubted = far_off & doubted & give_up, far_off
            self._drop(hopeless)
            known_pu = 1.25 * expected + _HELD_PU  # What the model cannot mend need not be exact.
            news = np.flatnonzero((violation > known_pu) & ~hopeless)
            # Many outages can break one limit alike. Only the worst of them gets a plane for it.
            covered: dict[int, float] = {}
            added = 0
            for n in news[np.argsort(-violation[news], stable=True)].tolist():
                added += self._add_planes(n, point.vector, known_pu[n], covered)
                if added == _OUTAGES_A_ROUND:
                    break
            if not added and not hopeless.any():
                break
            point = self._space.relearn(point, point.lower, point.upper)
            self._forget_idle_planes(point)
        return point

    def _drop(self, chosen: Bools) -> None:
        for n in np.flatnonzero(chosen).tolist():
            self._kept[n] = False
            if n in self._space.estimates:
                self._dropped[n] = self._space.estimates.pop(n)

    def _readmit(self, n: int, point: Point) -> Point:
        """An outage may have clashed only with others that are now set aside too."""
        space = self._space
        before = {key: dataclasses.replace(each) for key, each in space.estimates.items()}
        self._kept[n], space.estimates[n] = True, self._dropped[n]
        other = space.relearn(point, point.lower, point.upper)
        if other.estimates.get(n, 0.0) < _LOOSENINGS_PU[0]:
            other = self.refine(other)
            if self.worst_pu(other.vector) <= _HELD_PU:
                return other
        self._kept[n] = False
        del space.estimates[n]
        for key, estimate in space.estimates.items():
            estimate.planes = before[key].planes if key in before else []
        space.relaxation.use(space.estimates)
        return point

    def _loosen(self, point: Point, amount_pu: float) -> Point:
        """A plane drawn far away can rule out secure settings. Lower them all, and draw again."""
        for _, estimate in self._estimates():
            estimate.planes = [p._replace(height=p.height - amount_pu) for p in estimate.planes]
        return self.refine(self._space.relearn(point, point.lower, point.upper))

    def _violations(self, vector: Floats) -> Floats:
        """After each outage that is kept. All 0 if even the whole grid has no solution."""
        violation, names = np.zeros(len(self._names)), self.names()
        if names != [outage.name for outage in self._checked.resolved.outages]:
            self._checked = self._problem.with_outages(names)
        if names:
            details = self._space.judge.evaluate(self._checked, vector[None], True).details
            assert details is not None
            assert details.outage_violation_pu is not None
            violation[self._kept] = details.outage_violation_pu[0]
        return np.where(np.isnan(violation), 0.0, violation)

    def _add_planes(self, n: int, at: Floats, above_pu: float, covered: dict[int, float]) -> bool:
        space, outage = self._space, self._problem.resolved.outages[n]
        if n not in self._alone:
            self._alone[n] = self._problem.with_outages([outage.name])
        space.trial.spend(1)
        solution = self._alone[n].solve_outages(at)
        if solution.converged and solution.outages[0].worst_violation_pu == np.inf:
            at = self._nearest_solved(n, at)
            solution = self._alone[n].solve_outages(at)
        if not solution.converged or solution.outages[0].worst_violation_pu == np.inf:
            # With no solution anywhere to learn from, it would only slow every later check.
            self._kept[n] = n in space.estimates
            return False

        after = AfterOutage(space.relaxation.model, self._problem.resolved, outage, at, solution)
        limits = np.argsort(-after.excess_pu, stable=True)[:_PLANES_A_ROUND].tolist()
        limits = [i for i in limits if after.excess_pu[i] > max(above_pu, covered.get(i, 0.0))]
        if not limits or (slopes := after.slopes(limits)) is None:
            return False
        # Far controls hardly matter, and dense planes are slow to solve.
        effect = abs(slopes) * (space.moves.upper - space.moves.lower)
        slopes[effect < _NEGLIGIBLE * effect.max(axis=1, keepdims=True)] = 0.0
        heights = after.excess_pu[limits] + _INSIDE_PU - slopes @ at
        estimate = space.estimates.setdefault(n, Estimate(PRICE, floor=0.0))
        estimate.planes = [*estimate.planes, *map(Plane, slopes, heights)]
        covered |= {i: after.excess_pu[i] for i in limits}
        return True

    def _forget_idle_planes(self, point: Point) -> None:
        for n, estimate in self._estimates():
            top = point.estimates.get(n, 0.0) - _IDLE_PU
            aged = [
                plane._replace(idle=0 if plane.at(point.vector) > top else plane.idle + 1)
                for plane in estimate.planes
            ]
            estimate.planes = [plane for plane in aged if plane.idle < _IDLE_ROUNDS]

    def _estimates(self) -> list[tuple[int, Estimate]]:
        return [(n, each) for n, each in self._space.estimates.items() if isinstance(n, int)]

    def _nearest_solved(self, n: int, vector: Floats) -> Floats:
        """Where the outage first solves, on the way to the present or the strongest settings."""
        moves = self._space.moves
        strongest = np.where(moves.controls.kind == ControlKind.TAP, moves.idle, moves.upper)
        shares = np.linspace(0, 1, 17)[1:, None, None]
        vectors = (vector + shares * ([moves.idle, strongest] - vector)).reshape(-1, len(vector))
        violation = self._space.judge.evaluate(self._alone[n], vectors).outage_violation_pu
        assert violation is not None
        return np.asarray(vectors[np.argmax(np.isfinite(violation))])
