"""The chaotic maps: their values, and that their orbits do not collapse."""

import numpy as np
import pytest

from optimizer_service.population import chaos


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", chaos.MAPS)
def test_long_orbits_stay_spread_even_from_the_worst_starts(name):
    starts = np.array([0, 0.25, 0.5, 0.7, 0.75, 1, 2 / 3, 0.123])
    orbit = chaos.orbit(name, starts, np.random.default_rng(0))
    steps = np.array([next(orbit) for _ in range(5_000)])
    assert ((steps >= 0) & (steps <= 1)).all()
    for tail in steps[-2_000:].T:
        assert np.count_nonzero(np.histogram(tail, 50, (0, 1))[0]) >= 45


@pytest.mark.parametrize(
    ("name", "after"),
    [
        ("logistic", 0.84),
        ("tent", 0.6),
        ("bernoulli", 0.6),
        ("gauss", 1 / 3),
        ("sine", 0.809017),
        ("circle", 0.424317),
        ("piecewise", 0.75),
        ("chebyshev", 8 * 0.3**4 - 8 * 0.3**2 + 1),
        ("iterative", 0.866025),
        ("singer", 0.993598),
        ("sinusoidal", 0.167467),
    ],
)
def test_each_map_at_0_3(name, after):
    assert chaos.MAPS[name].step(np.array(0.3)) == pytest.approx(after, abs=1e-6)
