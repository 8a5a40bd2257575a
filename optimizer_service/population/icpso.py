"""Particle swarm with a chaotic start, chaotic inertia and a wingbeat frequency.

Equation numbers are those of Adetona, John and Umar, "Optimal Reactive Power Dispatch Using
Improved Chaotic PSO Algorithm with the Wingbeat Frequency".
"""

import math
from itertools import islice

import numpy as np

from optimizer_service.population import chaos
from optimizer_service.population.base import Steps
from optimizer_service.population.parameters import Number
from optimizer_service.population.swarm import Swarm
from varflow_model.arrays import Floats

_GRAVITY_M_S2, _AIR_KG_M3 = 9.81, 1.21


class Icpso(Swarm):
    summary = "Particle swarm with a chaotic start and inertia, and a wingbeat frequency"
    source = "Adetona, John and Umar"
    map = chaos.map_parameter("logistic")
    constriction = Number(0.729, "The constriction factor")
    body_mass_kg = Number(0.104, "The bat's whole mass, for the highest frequency", 1e-6, 1e3)
    wing_mass_kg = Number(0.013, "Its wings' mass, for the lowest frequency", 1e-6, 1e3)
    wing_span_m = Number(0.53, "Its wing span", 1e-6, 1e3)
    wing_area_m2 = Number(0.0465, "Its wing area", 1e-6, 1e3)

    def steps(self) -> Steps:
        self.chaos = chaos.sequence(self.map, self.rng)  # 18
        return super().steps()

    def first_positions(self) -> Floats:
        particles = chaos.orbit(self.map, self.rng.random(self.dimension), self.rng)
        return np.array(list(islice(particles, self.population)))

    def move(self, velocity: Floats, pull: Floats) -> tuple[Floats, Floats]:
        inertia = self.inertia_min + (self.inertia_max - self.inertia_min) * next(self.chaos)  # 19
        low, high = self.wingbeat_hz(self.wing_mass_kg), self.wingbeat_hz(self.body_mass_kg)
        # 24 as printed has low - high, which takes the frequency down to zero.
        frequency = low + self.rng.random((self.population, 1)) * (high - low)
        velocity = self.limited(self.constriction * (inertia * velocity + pull * frequency))  # 22
        return velocity, velocity / frequency  # 23

    def wingbeat_hz(self, mass_kg: float) -> float:
        """Equations 25 and 26."""
        lift = math.cbrt(mass_kg / _AIR_KG_M3) * math.sqrt(_GRAVITY_M_S2)
        return 1.08 * lift / (self.wing_span_m * math.pow(self.wing_area_m2, 0.25))
