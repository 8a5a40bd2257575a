"""Parallel chaos search, with both carrier waves.

Equation numbers are those of Lenin, "Coalesced Algorithm for Solving Reactive Power Problem".
"""

from collections.abc import Callable

from optimizer_service.population import chaos
from optimizer_service.population.base import Best, Method, Steps
from optimizer_service.population.parameters import Count, Number
from varflow_model.arrays import Floats

_NARROWEST = 1e-9


class Pcoa(Method):
    summary = "Chaotic orbits search the whole range, then around the best point"
    source = "Lenin"
    map = chaos.map_parameter("tent")
    patience = Count(3, "Generations without a gain that end a carrier wave")
    alpha = Number(0.1, "The second wave's width, as a share of each range", 1e-6, 2)

    def steps(self) -> Steps:
        points = self.uniform(self.population)  # 15: an orbit for each team and variable
        self.best = Best(points, (yield points))
        self.orbits = chaos.orbit(self.map, points, self.rng)  # 13
        yield from self.until_stalled(lambda: next(self.orbits))  # 11, 17
        yield from self.second_wave(self.alpha)
        yield from self.refine()

    def second_wave(self, width: float) -> Steps:
        # 12, centred: as printed it only moves upward.
        return self.until_stalled(lambda: self.best.point + width * (next(self.orbits) - 0.5))

    def until_stalled(self, wave: Callable[[], Floats]) -> Steps:
        stalled = 0
        while stalled < self.patience:
            points = wave().clip(0, 1)
            stalled = 0 if self.best.offer(points, (yield points)) else stalled + 1

    def refine(self) -> Steps:
        """The paper stops here. What is left of the budget goes on narrower second waves."""
        width = self.alpha
        while True:
            width = width / 2 if width > _NARROWEST else self.alpha
            yield from self.second_wave(width)
