"""`pcoa`, then the outlook phase of the same paper (its steps iv to viii)."""

import numpy as np

from optimizer_service.population.base import Steps
from optimizer_service.population.parameters import Count, Number
from optimizer_service.population.pcoa import Pcoa
from optimizer_service.ranking import Scores
from varflow_model.arrays import Floats

_WIDER, _NARROWER, _NARROWEST = 1.3, 0.8, 1e-7
_MEMORY = 0.8


class PcoaOutlook(Pcoa):
    summary = "pcoa, then local searches from outlook points around the best one"
    default_iterations = 2_000
    radius = Number(0.5, "The outermost shell's radius, with each range as 1", 1e-6, 100)
    local_searches = Count(3, "The most local searches that run side by side", most=1_000)
    local_steps = Count(50, "Generations in a local search")

    def refine(self) -> Steps:
        stride = self.alpha / 10
        while True:
            radii = self.radius * np.arange(1, self.population + 1) / self.population
            outlooks = (self.best.point + radii[:, None] * self.directions()).clip(0, 1)  # vi
            scores = yield outlooks
            order = scores.order()[: min(self.local_searches, self.population)]
            chosen = order[~self.best.score.beats(scores[order])]  # vii: no worse than the base
            if len(chosen):
                starts, scores = outlooks[chosen], scores[chosen]
            else:  # The paper would stop. The base point is then its own outlook.
                starts, scores = self.best.point[None].copy(), self.best.score[[0]]
            strides = np.full(len(starts), stride)
            yield from self.descend(starts, scores, strides)
            self.best.offer(starts, scores)
            stride = strides[scores.best()]
            stride = stride if stride > _NARROWEST else self.alpha / 10

    def directions(self) -> Floats:
        directions = self.rng.standard_normal((self.population, self.dimension))
        unit: Floats = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return unit

    def descend(self, points: Floats, scores: Scores, strides: Floats) -> Steps:
        """An adaptive random search from each point, all in one batch. It works in place.

        Samples are drawn ahead of a point, in the direction of the recent better ones.
        """
        searches = np.arange(len(points))
        each = self.population // len(points)
        owner = np.repeat(searches, each)
        drift = np.zeros_like(points)
        for _ in range(self.local_steps):
            noise = self.rng.standard_normal((len(owner), self.dimension))
            ahead = 2 * self.rng.random((len(owner), 1))
            tries = (points[owner] + ahead * drift[owner] + strides[owner, None] * noise).clip(0, 1)
            tried = yield tries
            rows = tried.ranks().reshape(len(points), each).argsort() + each * searches[:, None]
            winner, better = rows[:, 0], rows[:, : max(1, each // 4)]
            gained = tried[winner].beats(scores)
            drift = _MEMORY * drift + (1 - _MEMORY) * (tries[better].mean(axis=1) - points)
            points[gained], scores[gained] = tries[winner[gained]], tried[winner[gained]]
            strides *= np.where(gained, _WIDER, _NARROWER)
            strides.clip(max=1, out=strides)
