"""The L-index and the loadability margin, as planes that are trusted near the last point."""

import dataclasses

import numpy as np

from optimizer_service.auto.relaxation import PRICE, Estimate, Plane, Point
from optimizer_service.auto.workspace import Workspace
from optimizer_service.problems.reactive import ReactiveProblem
from varflow_api.arrays import Floats
from varflow_api.batch import Batch

_ROUNDS = 40
_PLANES = 16
_FIRST_REACH = 0.25
"""Of each control's range."""
_LEAST_REACH = 1e-4
_INSIDE_PU = 2e-5
_GAIN = 1e-6


class Stability:
    def __init__(self, space: Workspace, problem: ReactiveProblem) -> None:
        self._space, self._problem = space, problem
        study, scale = problem.resolved.study, space.relaxation.scale
        self._base, self._least_mw = study.grid.base_mva, study.limits.min_margin_mw
        estimates = {
            "l_index": Estimate(study.objective.l_index / scale),
            "margin": Estimate(study.objective.loadability * self._base / scale),
            "shortfall": Estimate(PRICE / 10 * (self._least_mw is not None), floor=0.0),
        }
        self.estimates = {key: each for key, each in estimates.items() if each.cost}
        space.estimates.update(self.estimates.items())

    def refine(self, point: Point) -> Point:
        """Step while the evaluator confirms the gain, and shorten the reach when it does not."""
        space, lower, upper = self._space, point.lower, point.upper
        reach, best, least = _FIRST_REACH, point, np.inf
        for _ in range(_ROUNDS):
            figures = self._read(space.judge.evaluate(self._problem, point.vector[None]))[:, 0]
            if (merit := self._merit(point, figures)) < least:
                best, least, at_best = point, merit, figures
            else:
                reach /= 2
            if least == np.inf or reach < _LEAST_REACH:
                break
            if np.isfinite(figures).all():
                self._add_planes(point.vector, figures, best.vector, at_best)
            box = best.vector + np.outer([-reach, reach], upper - lower)
            point = space.relearn(best, *box.clip(lower, upper))
            if least - point.merit < _GAIN * abs(least):
                break
        return dataclasses.replace(best, lower=lower, upper=upper, merit=least)

    def _read(self, batch: Batch) -> Floats:
        """Each figure, turned so that less is better."""
        margin_mw = np.nan if batch.margin_mw is None else batch.margin_mw
        figures = {
            "l_index": batch.l_index,
            "margin": -margin_mw / self._base,
            "shortfall": ((self._least_mw or 0.0) - margin_mw) / self._base,
        }
        return np.array([figures[key] for key in self.estimates])

    def _merit(self, point: Point, figures: Floats) -> float:
        """The point's merit, with the evaluator's figures in place of the model's."""
        error = sum(
            estimate.cost * (max(figure, estimate.floor) - point.estimates.get(key, 0.0))
            for (key, estimate), figure in zip(self.estimates.items(), figures, strict=True)
        )
        return point.merit + error * self._space.relaxation.scale if error == error else np.inf

    def _add_planes(self, at: Floats, figures: Floats, centre: Floats, at_centre: Floats) -> None:
        unit = self._space.relaxation.model.unit
        slopes = self._space.judge.slopes(self._problem, at, unit, self._read)
        for n, estimate in enumerate(self.estimates.values()):
            inside = _INSIDE_PU * (estimate.floor == 0)
            newest = Plane(slopes[n], figures[n] + inside - slopes[n] @ at)
            # The figures are not convex, so lower any plane that passes above the best point.
            top = at_centre[n] + inside
            estimate.planes = [
                Plane(plane.slopes, plane.height - 2 * max(plane.at(centre) - top, 0.0))
                for plane in [*estimate.planes[1 - _PLANES :], newest]
            ]
