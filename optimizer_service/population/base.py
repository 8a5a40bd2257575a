"""The base class of the population methods."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Self

import numpy as np

from optimizer_service.population.parameters import Tunable
from optimizer_service.ranking import Scores
from varflow_model.arrays import Floats

Steps = Generator[Floats, Scores, None]
MOST_PAIRED = 1_000
"""The largest population of a method in which every point looks at every other."""


class Method(Tunable, ABC):
    """One trial of a population search in the unit cube.

    A subclass defines `steps`. It may read `dimension`, `population`, `iterations` and `elapsed`,
    and draws only from `rng`, so that a seed fixes its answer. Each trial has its own copy, which
    runs until `population * iterations` points have been scored, or until `steps` returns.
    """

    def start(
        self, dimension: int, population: int, iterations: int, rng: np.random.Generator
    ) -> Self:
        self._prepare(dimension, population, iterations, rng)
        self._steps = self.steps()
        self._asked = next(self._steps)
        return self

    def _prepare(
        self, dimension: int, population: int, iterations: int, rng: np.random.Generator
    ) -> None:
        self.dimension = dimension
        self.population = population
        self.iterations = iterations
        self.rng = rng
        self._told = 0

    @abstractmethod
    def steps(self) -> Steps:
        """The search, as a loop in which `scores = yield points` asks and is told."""

    def ask(self) -> Floats:
        """The next points, with coordinates from 0 to 1. There are none once `steps` returns."""
        return self._asked

    def tell(self, scores: Scores) -> None:
        """Take the scores of the points last asked."""
        self._told += len(scores)
        try:
            self._asked = self._steps.send(scores)
        except StopIteration:
            self._asked = np.empty((0, self.dimension))

    def close(self) -> None:
        """Free the population now, rather than when the garbage collector gets to it."""
        self._steps.close()

    @property
    def elapsed(self) -> float:
        """The share of the budget that is spent: the papers' t / T."""
        return self._told / (self.population * self.iterations)

    def uniform(self, rows: int) -> Floats:
        return self.rng.random((rows, self.dimension))


class Best:
    """The best point offered so far."""

    def __init__(self, points: Floats, scores: Scores) -> None:
        row = scores.best()
        self.point: Floats = points[row].copy()
        self.score = scores[[row]]

    def offer(self, points: Floats, scores: Scores) -> bool:
        """Keep the best of these if it is better, and say whether it was."""
        if improved := bool(scores.beats(self.score).any()):
            row = scores.best()
            self.point, self.score = points[row].copy(), scores[[row]]
        return improved
