"""The moth swarm algorithm, which Gajić, Arsić and Jevtić run as a baseline but do not describe."""

import math

import numpy as np

from optimizer_service.population.base import Method, Steps
from optimizer_service.population.parameters import Count, Number
from varflow_model.arrays import Floats
from varflow_model.errors import InputError

_DONORS = 5
_LEVY_SCALE, _WANDER = 0.01, 0.001


class Msa(Method):
    summary = "Pathfinders take Lévy flights, prospectors spiral round them, onlookers follow"
    source = "A baseline in Gajić, Arsić and Jevtić"
    default_iterations = 500
    pathfinders = Count(6, "The best moths, which light the way", _DONORS + 1, 1_000)
    levy = Number(1.5, "The exponent of the Lévy flights", 0.3, 1.99)

    def check(self, population: int) -> None:
        if population <= self.pathfinders:
            raise InputError(
                "population", f"must be above the {self.pathfinders} pathfinders, not {population}"
            )

    def steps(self) -> Steps:
        moths = self.uniform(self.population)
        scores = yield moths
        leading = np.arange(self.population) < self.pathfinders
        while True:
            order = scores.order()
            moths, scores = moths[order], scores[order]
            lights, rest = moths[leading], moths[~leading]
            fitness = scores.fitness()[leading]
            glow = np.where(fitness >= 0, 1 / (1 + abs(fitness)), 1 + abs(fitness)).cumsum()
            guides = lights[glow.searchsorted(glow[-1] * self.rng.random(len(rest)))]  # Roulette
            prospectors = round(len(rest) * (1 - self.elapsed))
            walkers = prospectors + round((len(rest) - prospectors) / 2)
            moved = np.concatenate(
                [
                    self.fly(lights),
                    self.spiral(rest[:prospectors], guides[:prospectors]),
                    self.walk(rest[prospectors:walkers], moths[0]),
                    self.learn(rest[walkers:], guides[walkers:], moths[0]),
                ]
            ).clip(0, 1)
            tried = yield moved
            kept = leading & scores.beats(tried)  # Only a pathfinder may refuse its move.
            moths, scores = np.where(kept[:, None], moths, moved), scores.where(kept, tried)

    def fly(self, lights: Floats) -> Floats:
        """A Lévy mutation, in those coordinates on which the pathfinders agree most."""
        count, b = len(lights), self.levy
        dispersal = lights.std(axis=0) / (lights.mean(axis=0) + 1e-300)
        others = self.rng.random((count, count - 1)).argsort(axis=1)[:, :_DONORS].T
        base, p, q, r, s = lights[(np.arange(count) + 1 + others) % count]
        # Mantegna's way to draw from a Lévy distribution.
        ratio = math.gamma(1 + b) * math.sin(math.pi * b / 2) / math.gamma((1 + b) / 2)
        sigma = (ratio / (b * 2 ** ((b - 1) / 2))) ** (1 / b)
        u, v = self.rng.standard_normal((2, 2, *lights.shape))
        first, second = _LEVY_SCALE * sigma * u / abs(v) ** (1 / b)
        mutant = base + first * (p - q) + second * (r - s)
        return np.where(dispersal <= dispersal.mean(), mutant, lights)

    def spiral(self, moths: Floats, guides: Floats) -> Floats:
        theta = self.rng.uniform(-1 - self.elapsed, 1, moths.shape)
        return np.asarray(abs(moths - guides) * np.exp(theta) * np.cos(2 * np.pi * theta) + guides)

    def walk(self, moths: Floats, moon: Floats) -> Floats:
        generation = self.elapsed * self.iterations
        spread = math.log(generation + 1) / (generation + 1) * abs(moths - moon)
        toward, away = self.rng.random((2, len(moths), 1))
        noise = spread * self.rng.standard_normal(moths.shape)
        return np.asarray(moon + noise + toward * moon - away * moths)

    def learn(self, moths: Floats, guides: Floats, moon: Floats) -> Floats:
        anywhere, r1, r2 = self.rng.random((3, *moths.shape))
        t = self.elapsed
        pull = (1 - t) * r1 * (guides - moths) + 2 * t * r2 * (moon - moths)
        return np.asarray(moths + _WANDER * (anywhere - moths) + pull)
