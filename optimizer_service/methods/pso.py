"""Particle swarm with a constriction factor.

Equation numbers are those of Hussain, Abdullah and Neda, "Improvement of Reactive Power
Dispatch by Using Hybrid Intelligent Optimization Technique Based on Chaotic and PSO Algorithm".
"""

import math

import numpy as np

from optimizer_service.methods.base import Method
from optimizer_service.ranking import Scores
from varflow_api.arrays import Floats

C1 = C2 = 2.05
INERTIA_MAX, INERTIA_MIN = 0.9, 0.4
SPEED_LIMIT = 0.2  # Of each range. The paper gives none.


class Pso(Method):
    def __init__(
        self, dimension: int, population: int, iterations: int, rng: np.random.Generator
    ) -> None:
        super().__init__(dimension, population, iterations, rng)
        self.position = rng.random((population, dimension))
        self.velocity = np.zeros_like(self.position)
        self.best_position = self.position.copy()
        self.best_scores = Scores.worst(population)
        self.iteration = 0

    def ask(self) -> Floats:
        return self.position

    def tell(self, scores: Scores) -> None:
        improved = scores.beats(self.best_scores)
        self.best_position[improved] = self.position[improved]
        self.best_scores = scores.where(improved, self.best_scores)
        leader = self.best_position[self.best_scores.best()]

        self.iteration += 1
        inertia = INERTIA_MAX - (INERTIA_MAX - INERTIA_MIN) * self.iteration / self.iterations  # 17
        r1, r2 = self.rng.random((2, *self.position.shape))
        pull = C1 * r1 * (self.best_position - self.position) + C2 * r2 * (leader - self.position)
        self.velocity = self.new_velocity(inertia, pull).clip(-SPEED_LIMIT, SPEED_LIMIT)
        self.position = (self.position + self.velocity).clip(0, 1)  # 15

    def new_velocity(self, inertia: float, pull: Floats) -> Floats:
        phi = C1 + C2
        constriction = 2 / abs(2 - phi - math.sqrt(phi * phi - 4 * phi))  # 16
        return constriction * (inertia * self.velocity + pull)  # 14
