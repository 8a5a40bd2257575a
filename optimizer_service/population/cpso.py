"""Particle swarm with chaotic inertia, from the same paper as `pso`."""

from optimizer_service.population import chaos
from optimizer_service.population.base import Steps
from optimizer_service.population.swarm import Swarm
from varflow_model.arrays import Floats


class Cpso(Swarm):
    summary = "Particle swarm whose falling inertia is multiplied by a chaotic sequence"
    source = "Hussain, Abdullah and Neda"
    map = chaos.map_parameter("logistic")

    def steps(self) -> Steps:
        self.chaos = chaos.sequence(self.map, self.rng)  # 18
        return super().steps()

    def move(self, velocity: Floats, pull: Floats) -> tuple[Floats, Floats]:
        inertia = self.falling_inertia() * next(self.chaos)  # 17, 19
        velocity = self.limited(inertia * velocity + pull)  # 20: no constriction
        return velocity, velocity  # 15
