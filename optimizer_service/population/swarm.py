"""What the particle swarms share: personal and global bests, and the velocity update."""

from abc import abstractmethod

from optimizer_service.population.base import Method, Steps
from optimizer_service.population.parameters import Number
from optimizer_service.ranking import Scores
from varflow_model.arrays import Floats


class Swarm(Method):
    c1 = Number(2.05, "The pull toward a particle's own best", most=10)
    c2 = Number(2.05, "The pull toward the swarm's best", most=10)
    inertia_max = Number(0.9, "The largest inertia weight", most=2)
    inertia_min = Number(0.4, "The smallest inertia weight", most=2)
    speed_limit = Number(0.2, "The largest velocity, as a share of each range", 1e-6, 100)

    def steps(self) -> Steps:
        position = self.first_positions()
        velocity = 0.0 * position
        own_best, own_scores = position.copy(), Scores.worst(self.population)
        while True:
            scores = yield position
            improved = scores.beats(own_scores)
            own_best[improved] = position[improved]
            own_scores = scores.where(improved, own_scores)
            leader = own_best[own_scores.best()]

            r1, r2 = self.rng.random((2, *position.shape))
            pull = self.c1 * r1 * (own_best - position) + self.c2 * r2 * (leader - position)
            velocity, step = self.move(velocity, pull)
            position = (position + step).clip(0, 1)

    def first_positions(self) -> Floats:
        return self.uniform(self.population)

    @abstractmethod
    def move(self, velocity: Floats, pull: Floats) -> tuple[Floats, Floats]:
        """The new velocity, and the change of position."""

    def falling_inertia(self) -> float:
        return self.inertia_max - (self.inertia_max - self.inertia_min) * self.elapsed

    def limited(self, velocity: Floats) -> Floats:
        return velocity.clip(-self.speed_limit, self.speed_limit)
