"""The interface between the driver and a problem."""

from typing import Protocol

from optimizer_service.ranking import Scores
from varflow_model.arrays import Floats


class Problem(Protocol):
    @property
    def dimension(self) -> int: ...

    def settings(self, points: Floats) -> Floats:
        """What a point of the unit cube, or each row of them, means in the problem's own units."""
        ...

    def score(self, points: Floats) -> Scores:
        """Evaluate points of the unit cube, one in each row."""
        ...
