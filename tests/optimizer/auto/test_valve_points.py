"""Dispatch against global optima: by branch and bound for `ceed30`, and by a fine grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from varflow._files.units import Units
from varflow_model.dispatch import Dispatch, KronLoss, Unit
from varflow_model.fleet import Fleet


@pytest.mark.parametrize("trials", [1, pytest.param(10, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("weight", "least"), [(1, 635.819558), (0.5, 430.851354), (0, 194.178511)])
def test_ceed30(client, weight, least, trials):
    for seed in range(trials):
        result = client.dispatch("ceed30", weight=weight, seed=seed)
        assert result.objective == pytest.approx(least, abs=1e-4)
        assert result.output_mw.sum() - result.loss_mw == pytest.approx(result.demand_mw, abs=1e-6)


def made_up_units(rng, count):
    low = rng.uniform(0, 50, count)
    high = low + rng.choice([0, 80, 200, 200], count)
    costs = rng.uniform([0, 5, 0, -100, -0.1], [100, 9, 0.02, 200, 0.1], (count, 5))
    return tuple(Unit(str(i), low[i], high[i], *costs[i]) for i in range(count))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0, 1))
def test_three_units_against_a_fine_grid(client, seed, share):
    units = made_up_units(np.random.default_rng(seed), 3)
    fleet = Fleet(Dispatch(units))
    low, high = fleet.pmin_mw, fleet.pmax_mw
    demand = low.sum() + share * (high - low).sum()
    result = client.dispatch(Units("three", Dispatch(units)), demand_mw=demand)
    assert result.output_mw.sum() == pytest.approx(demand, abs=1e-6)
    assert (result.output_mw == result.output_mw.clip(low, high)).all()
    first, second = np.meshgrid(*np.linspace(low, high, 400).T[:2])
    grid = np.stack([first, second, demand - first - second], axis=-1)
    allowed = grid[(grid[..., 2] >= low[2]) & (grid[..., 2] <= high[2])]
    assert result.objective <= fleet.objective(allowed).min(initial=np.inf) + 1e-6


@pytest.mark.parametrize("count", [1, 60])
def test_a_fleet_with_losses_does_no_worse_than_a_swarm(client, count):
    rng = np.random.default_rng(count)
    units = made_up_units(rng, count)
    loss = KronLoss(np.diag(rng.uniform(0, 1e-4, count)) + 1e-6)
    fleet = Fleet(Dispatch(units, loss=loss))
    demand = float(fleet.delivered_mw((fleet.pmin_mw + fleet.pmax_mw) / 2))
    problem = Units("lossy", Dispatch(units, demand, loss=loss))
    ours, theirs = (client.dispatch(problem, method=method) for method in ("auto", "psogsa"))
    assert fleet.delivered_mw(ours.output_mw) == pytest.approx(demand, abs=1e-6)
    assert ours.objective <= theirs.objective + 1e-6
