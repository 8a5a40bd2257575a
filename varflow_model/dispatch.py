"""The data of an economic and emission dispatch."""

from dataclasses import dataclass, field

import numpy as np

from varflow_model.arrays import Floats


@dataclass(frozen=True)
class Unit:
    """One generating unit. With its output P in MW,

    cost in $/h is a + b P + c P^2 + |d sin(e (pmin_mw - P))|, and
    emission in t/h is alpha + beta P + eta P^2 + xi exp(exponent P).
    """

    name: str
    pmin_mw: float
    pmax_mw: float
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    d: float = 0.0
    e: float = 0.0
    alpha: float = 0.0
    beta: float = 0.0
    eta: float = 0.0
    xi: float = 0.0
    exponent: float = 0.0


@dataclass(frozen=True, eq=False)
class KronLoss:
    """Losses in MW are P' b P + b0 P + b00, with P in MW."""

    b: Floats
    b0: Floats = field(default_factory=lambda: np.empty(0))
    b00: float = 0.0


@dataclass(frozen=True, eq=False)
class Dispatch:
    units: tuple[Unit, ...]
    demand_mw: float | None = None
    weight: float = 1.0
    emission_price: float = 1000.0
    loss: KronLoss | None = None
