"""A closed interval, as studies state one."""

from dataclasses import dataclass

import numpy as np

from varflow_model.errors import InputError


@dataclass(frozen=True)
class Range:
    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not (self.lower < np.inf and self.upper > -np.inf):
            raise InputError("", f"{self.lower} to {self.upper} is not a range of numbers")
        if self.lower > self.upper:
            raise InputError("", f"the minimum, {self.lower}, is above the maximum, {self.upper}")
