"""What loads draw and generators are scheduled to give. It varies apart from the network."""

from dataclasses import dataclass

import numpy as np

from varflow_model.arrays import Complexes, Floats, copied
from varflow_model.grid import Grid


@dataclass(frozen=True, eq=False)
class Injections:
    load_mva: Complexes
    """By bus, for its loads together at 1 p.u."""
    current_mva: Complexes
    """The part of that which goes as V."""
    impedance_mva: Complexes
    """The part of that which goes as V squared."""
    generation_mw: Floats
    """By generator. Those at a slack bus give the balance instead."""

    @property
    def constant_mva(self) -> Complexes:
        return np.asarray(self.load_mva - self.current_mva - self.impedance_mva)

    @property
    def constant_share(self) -> Complexes:
        """Of the real load and, as imaginary part, of the reactive. It is 1 where there is none."""
        p, q = (
            np.divide(constant, whole, np.ones(len(whole)), where=whole != 0)
            for constant, whole in (
                (self.constant_mva.real, self.load_mva.real),
                (self.constant_mva.imag, self.load_mva.imag),
            )
        )
        return np.asarray(p + 1j * q)

    def consumed_mva(self, vm_pu: Floats) -> Complexes:
        """By the ZIP model."""
        varying = self.current_mva * vm_pu + self.impedance_mva * vm_pu**2
        return np.asarray(self.constant_mva + varying)


def with_generation_scaled(grid: Grid, scale: float) -> Grid:
    if scale == 1:
        return grid
    generators = copied(grid.generators)
    generators["p_mw"] *= scale
    return grid._with_state(generators=generators)


def scheduled_injections(grid: Grid, load_scale: float = 1.0) -> Injections:
    def total(part: str) -> Complexes:
        p, q = (grid.bus_total(grid.loads, part + column) for column in ("p_mw", "q_mvar"))
        return np.asarray((p + 1j * q) * load_scale, np.complex128)

    return Injections(total(""), total("current_"), total("impedance_"), grid.generators["p_mw"])
