"""The firefly algorithm, which the GRADE paper runs as a baseline but does not describe."""

import numpy as np

from optimizer_service.population.base import MOST_PAIRED, Method, Steps
from optimizer_service.population.parameters import Number


class Firefly(Method):
    summary = "Each firefly moves toward every brighter one, with fading noise"
    source = "A baseline in the GRADE paper (2016)"
    default_population = 25
    default_iterations = 500
    most_population = MOST_PAIRED
    beta_min = Number(0.2, "The attraction from far away")
    beta_max = Number(1.0, "The attraction at no distance")
    gamma = Number(1.0, "How fast attraction falls with squared distance", most=1e6)
    alpha = Number(0.5, "The noise at the start, as a share of each range")
    alpha_decay = Number(1e-4, "The share of that noise left at the end", 1e-12)

    def steps(self) -> Steps:
        position = self.uniform(self.population)
        while True:
            scores = yield position
            lights = position[scores.order()]
            position = lights.copy()
            noise = self.alpha * self.alpha_decay**self.elapsed
            for rank, light in enumerate(lights[:-1], start=1):
                dimmer = position[rank:]
                gap = light - dimmer
                nearness = np.exp(-self.gamma * np.vecdot(gap, gap))
                beta = self.beta_min + (self.beta_max - self.beta_min) * nearness
                dimmer += beta[:, None] * gap + noise * (self.rng.random(gap.shape) - 0.5)
            position = position.clip(0, 1)
