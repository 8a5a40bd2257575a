"""What loads draw and generators are scheduled to give. It varies apart from the network."""

from dataclasses import dataclass

import numpy as np

from varflow_model.arrays import Complexes, Floats
from varflow_model.grid import Grid


@dataclass(frozen=True, eq=False)
class Injections:
    load_mva: Complexes
    """By bus, for its loads together."""
    generation_mw: Floats
    """By generator. Those at a slack bus give the balance instead."""


def scheduled_injections(grid: Grid, load_scale: float = 1.0) -> Injections:
    load = grid.bus_total(grid.loads, "p_mw") + 1j * grid.bus_total(grid.loads, "q_mvar")
    return Injections(np.asarray(load * load_scale, np.complex128), grid.generators["p_mw"])
