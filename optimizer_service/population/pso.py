"""Particle swarm with a constriction factor.

Equation numbers are those of Hussain, Abdullah and Neda, "Improvement of Reactive Power
Dispatch by Using Hybrid Intelligent Optimization Technique Based on Chaotic and PSO Algorithm".
"""

import math

from optimizer_service.population.swarm import Swarm
from varflow_model.arrays import Floats


class Pso(Swarm):
    summary = "Particle swarm with constriction and falling inertia"
    source = "Hussain, Abdullah and Neda"

    def move(self, velocity: Floats, pull: Floats) -> tuple[Floats, Floats]:
        phi = max(self.c1 + self.c2, 4)  # 16 is for 4 or more. At 4 it gives no constriction.
        constriction = 2 / abs(2 - phi - math.sqrt(phi * phi - 4 * phi))  # 16
        velocity = self.limited(constriction * (self.falling_inertia() * velocity + pull))  # 14, 17
        return velocity, velocity  # 15
