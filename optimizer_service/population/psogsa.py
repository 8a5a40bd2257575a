"""Particle swarm driven by gravitational search.

Equation numbers are those of Gajić, Arsić and Jevtić, "An Improved PSOGSA Algorithm Using Chaotic
Maps for Solving the Combined Economic and Emission Dispatch Problem".
"""

import math

import numpy as np

from optimizer_service.population.base import MOST_PAIRED, Best, Method, Steps
from optimizer_service.population.parameters import Number
from varflow_model.arrays import Floats

_TOUCHING = 1e-9  # Added to distances, so that agents in one place pull nothing.


class Psogsa(Method):
    summary = "Particle swarm in which better agents attract the others by gravity"
    source = "Gajić, Arsić and Jevtić"
    default_iterations = 300
    most_population = MOST_PAIRED
    c1 = Number(0.5, "The weight of gravity", most=10)
    c2 = Number(1.5, "The pull toward the best point so far", most=10)
    g0 = Number(1.0, "The first gravitational constant", most=1e3)
    alpha = Number(20.0, "How fast gravity decays", most=1e3)

    def steps(self) -> Steps:
        position = self.uniform(self.population)
        velocity = np.zeros_like(position)
        scores = yield position
        best = Best(position, scores)
        while True:
            acceleration = self.gravity() * self.field(position, scores.fitness())
            r0, r1, r2 = self.rng.random((3, *position.shape))
            pull = self.c1 * r1 * acceleration + self.c2 * r2 * (best.point - position)
            velocity = r0 * velocity + pull  # 9
            position = (1 - abs(1 - abs(position + velocity))).clip(0, 1)  # 10, off the walls
            scores = yield position
            best.offer(position, scores)

    def gravity(self) -> float:
        return self.g0 * math.exp(-self.alpha * self.elapsed)  # 11, less its chaotic term

    def field(self, position: Floats, fitness: Floats) -> Floats:
        """Each agent's acceleration under a gravitational constant of 1."""
        from scipy.spatial.distance import cdist  # Slow to import, and no other method needs it.

        mass = fitness.max() - fitness
        mass = mass / mass.sum() if mass.any() else np.full(len(mass), 1 / len(mass))
        distance = cdist(position, position)
        weight = self.rng.random(distance.shape) * mass * (distance > 0) / (distance + _TOUCHING)
        offset = position - position[0]  # Small numbers, for when the swarm has gathered.
        field: Floats = weight @ offset - weight.sum(axis=1, keepdims=True) * offset
        return field
