"""Particle swarm with chaotic inertia, from the same paper as `pso`."""

from optimizer_service.methods.pso import Pso
from varflow_api.arrays import Floats

# From these the logistic map stops moving. The paper prints them as the starts to use.
_DEAD_ENDS = (0.0, 0.25, 0.5, 0.75, 1.0)


class Cpso(Pso):
    chaos = 0.0

    def new_velocity(self, inertia: float, pull: Floats) -> Floats:
        while min(abs(self.chaos - end) for end in _DEAD_ENDS) < 1e-9:
            self.chaos = self.rng.random()
        self.chaos = 4 * self.chaos * (1 - self.chaos)  # 18
        return inertia * self.chaos * self.velocity + pull  # 19 and 20: no constriction
