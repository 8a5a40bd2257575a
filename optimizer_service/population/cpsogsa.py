"""`psogsa` with a chaotic gravitational constant, from the same paper."""

from optimizer_service.population import chaos
from optimizer_service.population.base import Steps
from optimizer_service.population.parameters import Number
from optimizer_service.population.psogsa import Psogsa


class Cpsogsa(Psogsa):
    summary = "psogsa with a fading chaotic term added to the gravitational constant"
    map = chaos.map_parameter("gauss")
    chaos_max = Number(0.2, "The chaotic term's scale at the start", most=1e3)
    chaos_min = Number(1e-10, "Its scale at the end", most=1e3)

    def steps(self) -> Steps:
        self.chaos = chaos.sequence(self.map, self.rng)
        return super().steps()

    def gravity(self) -> float:
        scale = self.chaos_max - self.elapsed * (self.chaos_max - self.chaos_min)
        return next(self.chaos) * scale + super().gravity()  # 11
