"""GRADE: a genetic algorithm with differential crossing, and CERAF zones against clustering.

Step numbers are those of "Application of Grade Algorithm Based Approach along with PV Analysis
for Enhancement of Power System Performance" (2016).
"""

import dataclasses

import numpy as np

from optimizer_service.population.base import Method, Steps
from optimizer_service.population.parameters import Count, Number
from optimizer_service.ranking import Scores
from varflow_model.arrays import Bools, Floats, Ints

_SMALLEST_GAIN = 1e-7  # Relative. Less than this counts as a stall.
_MOST_ZONES = 50


class Grade(Method):
    summary = "Genetic search with differential crossing, which leaves a region once it stalls"
    source = "The GRADE paper (2016)"
    default_population = 0
    default_iterations = 500
    pop_rate = Count(10, "Points for each variable, unless a population is given", 2, 1_000)
    radioactivity = Number(0.2, "The chance that a parent is mutated")
    local_share = Number(0.5, "The share of mutations that are local")
    local_range = Number(0.0025, "A local mutation's reach, as a share of each range")
    cross_limit = Number(1.0, "The largest multiple of two parents' difference", most=10)
    patience = Count(100, "Generations without a gain that open a zone")
    zone_radius = Number(0.375, "A new zone's semi-axes, as a share of each range")
    zone_shrink = Number(0.995, "What each point that enters a zone multiplies its size by")

    def usual_population(self, dimension: int) -> int:
        return min(self.pop_rate * dimension, self.most_population)  # Step 2

    def steps(self) -> Steps:
        self.zones: list[tuple[Floats, float]] = []
        points = self.uniform(self.population)
        scores = yield points
        to_beat, stalled = Scores.worst(1), 0
        while True:
            mutants = self.mutate(points)  # Step 3
            crossed = self.cross(points, scores.ranks(), self.population - len(mutants))  # Step 4
            children = np.concatenate([mutants, crossed]).clip(0, 1)
            self.irradiate(children)  # Step 6, taken early so that no evaluation is wasted
            points, scores = np.concatenate([points, children]), scores.joined((yield children))
            survivors = self.select(scores.ranks())  # Step 7
            points, scores = points[survivors], scores[survivors]

            stalled += 1
            if scores.beats(to_beat).any():
                to_beat, stalled = _a_little_better(scores[[scores.best()]]), 0
            elif stalled >= self.patience:
                zone = points[scores.best()].copy(), self.zone_radius
                self.zones = [*self.zones, zone][-_MOST_ZONES:]
                if (redrawn := self.irradiate(points)).any():
                    scores[redrawn] = yield points[redrawn]
                to_beat, stalled = Scores.worst(1), 0

    def mutate(self, points: Floats) -> Floats:
        parents = points[self.rng.random(len(points)) < self.radioactivity]
        target = self.uniform(len(parents))
        along, kind = self.rng.random((2, len(parents), 1))
        local = self.local_range * (2 * target - 1)
        return parents + np.where(kind < self.local_share, local, along * (target - parents))

    def cross(self, points: Floats, ranks: Ints, count: int) -> Floats:
        first = self.rng.integers(len(points), size=count)
        second = (first + self.rng.integers(1, len(points), size=count)) % len(points)
        better = np.where(ranks[first] < ranks[second], first, second)
        worse = first + second - better
        rate = self.cross_limit * self.rng.random((count, 1))
        children: Floats = points[better] + rate * (points[better] - points[worse])
        return children

    def select(self, ranks: Ints) -> list[int]:
        """Drop the worse of two members drawn at random, until the population has its size."""
        members, rank = list(range(len(ranks))), ranks.tolist()
        sizes = np.arange(len(ranks), self.population, -1)
        first = self.rng.integers(sizes)
        second = (first + self.rng.integers(1, sizes)) % sizes
        for i, j in zip(first.tolist(), second.tolist(), strict=True):
            members[i if rank[members[i]] > rank[members[j]] else j] = members[-1]
            members.pop()
        return members

    def irradiate(self, points: Floats) -> Bools:
        """Draw again, in place, the points that lie in a zone, and say which they were."""
        caught = np.zeros(len(points), np.bool_)
        for i, (centre, radius) in enumerate(self.zones):
            inside = np.linalg.norm(points - centre, axis=1) < radius
            self.zones[i] = centre, radius * self.zone_shrink ** int(inside.sum())
            caught |= inside
        if self.zones:
            points[caught] = self.uniform(int(caught.sum()))
        return caught


def _a_little_better(score: Scores) -> Scores:
    return dataclasses.replace(
        score,
        violation=score.violation * (1 - _SMALLEST_GAIN),
        objective=score.objective * (1 - _SMALLEST_GAIN * np.sign(score.objective)),
    )
