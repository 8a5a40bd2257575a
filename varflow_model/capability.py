"""A generator's reactive limits as a function of its real power."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from varflow_model.arrays import Floats, Table
from varflow_model.errors import InputError

MAX_POINTS = 1_000


@dataclass(frozen=True)
class CapabilityCurve:
    """The limits are linear between the points, and constant beyond them."""

    p_mw: tuple[float, ...]
    q_min_mvar: tuple[float, ...]
    q_max_mvar: tuple[float, ...]

    def __post_init__(self) -> None:
        if not 1 <= (count := len(self.p_mw)) <= MAX_POINTS:
            raise InputError("p_mw", f"has {count:,} points, not 1 to {MAX_POINTS:,}")
        if not len(self.q_min_mvar) == len(self.q_max_mvar) == count:
            raise InputError("q_min_mvar", "and q_max_mvar need a value for each point")
        if not (np.abs([self.p_mw, self.q_min_mvar, self.q_max_mvar]) < 1e15).all():
            raise InputError("p_mw", "and the limits must all be finite numbers")
        if (np.diff(self.p_mw) < 0).any():
            raise InputError("p_mw", "must be in ascending order")
        if np.greater(self.q_min_mvar, self.q_max_mvar).any():
            raise InputError("q_min_mvar", "is above q_max_mvar at one of the points")

    def at(self, p_mw: ArrayLike) -> Floats:
        """The lower limit, then the upper."""
        real = np.asarray(p_mw, np.float64)
        return np.array([np.interp(real, self.p_mw, q) for q in (self.q_min_mvar, self.q_max_mvar)])


def q_limits_at(generators: Table, p_mw: Floats) -> Floats:
    """The lower limits, then the upper, given each generator's real power or rows of them."""
    limits = np.empty((2, *p_mw.shape))
    limits[0], limits[1] = generators["q_min_mvar"], generators["q_max_mvar"]
    for row in np.flatnonzero(generators["capability"]).tolist():
        limits[..., row] = generators["capability"][row].at(p_mw[..., row])
    return limits
