"""Metrics with no formula in the NLP, such as the L-index, as linear cuts in a trust region."""

import dataclasses

import numpy as np

from optimizer_service.auto.cuts import Cut, CuttingPlaneModel
from optimizer_service.auto.relaxation import PENALTY, NlpSolution
from optimizer_service.auto.workspace import Workspace
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.batch import Batch
from varflow_model.arrays import Floats
from varflow_model.limits import ViolationKind
from varflow_model.objective import Term

_ROUNDS = 40
_CUTS = 16
_FIRST_RADIUS = 0.25
"""Of each control's range."""
_LEAST_RADIUS = 1e-4
_BACK_OFF_PU = 2e-5
_GAIN = 1e-6


class MetricCuts:
    def __init__(self, space: Workspace, problem: ReactiveProblem) -> None:
        self._space, self._problem = space, problem
        self._base_mva = problem.resolved.grid.base_mva
        self.cut_models: dict[Term | ViolationKind, CuttingPlaneModel] = {
            term: CuttingPlaneModel(cost) for term, cost in space.relaxation.other_terms.items()
        }
        if problem.resolved.least_margin_mw is not None:
            self.cut_models[ViolationKind.MARGIN] = CuttingPlaneModel(PENALTY / 10, floor=0.0)
        space.cut_models.update(self.cut_models.items())

    def refine(self, point: NlpSolution) -> NlpSolution:
        """Step while the evaluator confirms the gain, and shrink the trust region otherwise."""
        space, lower, upper = self._space, point.lower, point.upper
        radius, best, least = _FIRST_RADIUS, point, np.inf
        for _ in range(_ROUNDS):
            metrics = self._read(space.incumbent.evaluate(self._problem, point.vector[None]))[:, 0]
            if (merit := self._merit(point, metrics)) < least:
                best, least, at_best = point, merit, metrics
            else:
                radius /= 2
            if least == np.inf or radius < _LEAST_RADIUS:
                break
            if np.isfinite(metrics).all():
                self._add_cuts(point.vector, metrics, best.vector, at_best)
            box = best.vector + np.outer([-radius, radius], upper - lower)
            point = space.solve_with_new_cuts(best, *box.clip(lower, upper))
            if least - point.merit < _GAIN * abs(least):
                break
        return dataclasses.replace(best, lower=lower, upper=upper, merit=least)

    def _read(self, batch: Batch) -> Floats:
        """Each metric in per unit, with the sign that makes less better."""
        metrics = [
            key.sign * getattr(batch, key.column) / key.base(self._base_mva)
            if isinstance(key, Term)
            else self._shortfall(batch)
            for key in self.cut_models
        ]
        return np.array(metrics)

    def _shortfall(self, batch: Batch) -> Floats:
        """Of the loadability margin, below its limit or, if that is only held, its present size."""
        problem, least_mw = self._space.incumbent.problem, self._problem.resolved.least_margin_mw
        assert least_mw is not None
        assert batch.margin_mw is not None
        entry = problem.baseline.limits.parts[ViolationKind.MARGIN]
        allowed = (problem.baseline.ceiling(problem.held) * problem.held)[entry]
        return np.asarray((least_mw - batch.margin_mw) / self._base_mva + allowed)

    def _merit(self, point: NlpSolution, metrics: Floats) -> float:
        """The point's merit, with the evaluator's metrics in place of the model's."""
        error = sum(
            cut_model.cost * (max(metric, cut_model.floor) - point.predicted.get(key, 0.0))
            for (key, cut_model), metric in zip(self.cut_models.items(), metrics, strict=True)
        )
        return point.merit + error * self._space.relaxation.scale if error == error else np.inf

    def _add_cuts(self, at: Floats, metrics: Floats, centre: Floats, at_centre: Floats) -> None:
        slopes = self._space.incumbent.slopes(self._problem, at, self._read)
        for n, cut_model in enumerate(self.cut_models.values()):
            back_off = _BACK_OFF_PU * (cut_model.floor == 0)
            newest = Cut(slopes[n], metrics[n] + back_off - slopes[n] @ at)
            # The metrics are not convex, so lower any cut that passes above the best point.
            top = at_centre[n] + back_off
            cut_model.cuts = [
                Cut(cut.slopes, cut.offset - 2 * max(cut.at(centre) - top, 0.0))
                for cut in [*cut_model.cuts[1 - _CUTS :], newest]
            ]
