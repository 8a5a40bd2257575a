"""What a search method is."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from optimizer_service.ranking import Scores
from varflow_api.arrays import Floats


class Method(ABC):
    """One trial of a population search in the unit cube.

    The driver calls `ask` and `tell` in turn until `population * iterations` points have been
    scored. A method knows nothing of what the points mean, and draws only from `rng`.
    """

    default_population: ClassVar[int] = 50
    default_iterations: ClassVar[int] = 250

    def __init__(
        self, dimension: int, population: int, iterations: int, rng: np.random.Generator
    ) -> None:
        self.dimension = dimension
        self.population = population
        self.iterations = iterations
        self.rng = rng

    @abstractmethod
    def ask(self) -> Floats:
        """The next points, one in each row, with coordinates from 0 to 1."""

    @abstractmethod
    def tell(self, scores: Scores) -> None:
        """Take the scores of the points last asked."""
