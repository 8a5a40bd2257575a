"""Chaotic maps, as streams of numbers from 0 to 1 that do not collapse."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from optimizer_service.population.parameters import Choice
from varflow_model.arrays import Floats

# Doubling a float loses a bit, so the tent map reaches 0 in 53 steps; other maps fall into
# short cycles or land on fixed points. Fresh low bits at each step prevent all of that.
_JITTER = 1e-12


class Map(NamedTuple):
    """A function that takes the interval from `low` to `high` into itself."""

    step: Callable[[Floats], Floats]
    low: float = 0.0
    high: float = 1.0


def _piecewise(x: Floats) -> Floats:
    folded = np.minimum(x, 1 - x)
    return np.where(folded < 0.4, folded / 0.4, (folded - 0.4) / 0.1)


MAPS = {
    "logistic": Map(lambda x: 4 * x * (1 - x)),
    "tent": Map(lambda x: 2 * np.minimum(x, 1 - x)),
    "bernoulli": Map(lambda x: 2 * x % 1),
    "gauss": Map(lambda x: 1 / x % 1),
    "sine": Map(lambda x: np.sin(np.pi * x)),
    "circle": Map(lambda x: (x + 0.2 - 0.25 / np.pi * np.sin(2 * np.pi * x)) % 1),
    "piecewise": Map(_piecewise),
    "chebyshev": Map(lambda x: np.cos(4 * np.arccos(x)), -1, 1),
    "iterative": Map(lambda x: np.sin(0.7 * np.pi / np.where(x == 0, _JITTER, x)), -1, 1),
    "singer": Map(lambda x: 1.07 * np.polyval([-13.302875, 28.75, -23.31, 7.86, 0], x), 0, 0.997),
    # Below this interval the orbit falls to 0, and stays.
    "sinusoidal": Map(lambda x: 2.3 * x * x * np.sin(np.pi * x), 0.48, 0.92),
}


def map_parameter(default: str) -> Choice:
    return Choice(default, "The chaotic map", MAPS)


def orbit(name: str, start: Floats, rng: np.random.Generator) -> Iterator[Floats]:
    """The steps after `start`, with the map's interval stretched onto 0 to 1."""
    step, low, high = MAPS[name]
    share = start
    while True:
        share = share * (1 - 2 * _JITTER) + _JITTER * (0.5 + rng.random(share.shape))
        share = (step(low + (high - low) * share) - low) / (high - low)
        yield share


def sequence(name: str, rng: np.random.Generator) -> Iterator[float]:
    """One orbit from a random start, a number at a time."""
    return map(float, orbit(name, np.asarray(rng.random()), rng))
