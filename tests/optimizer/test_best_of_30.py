"""The papers' methods at their default budgets, against the least figures known."""

import pytest
from pypower import idx_bus
from support import oracle

import varflow
from optimizer_service.population import METHODS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "name", "most_mw", "load_voltage"),
    [
        ("icpso", "ieee14", 12.342, (0.95, 1.10)),
        ("icpso", "ieee30", 16.075, (0.95, 1.10)),
        ("grade", "ieee30", 16.08, (0.95, 1.10)),
        ("grade", "ieee57", 25.0, (0.94, 1.06)),
        ("pcoa-outlook", "ieee57", 25.0, (0.94, 1.06)),
        ("pcoa-outlook", "ieee118", 117.84, (0.95, 1.05)),
    ],
)
def test_least_losses_within_all_limits(client, method, name, most_mw, load_voltage):
    result = client.optimize(name, method=method, trials=30, repair=False)
    print(method, name, result.evaluations // 30, result.search.statistics, result.seconds)
    assert result.feasible
    assert result.loss_mw <= most_mw

    names = varflow.load_study(name).controls.names
    solved = oracle.solve(oracle.with_settings(oracle.matpower_case(name), names, result.vector))
    assert oracle.loss_mw(solved) == pytest.approx(result.loss_mw, abs=1e-5)
    assert oracle.worst_q_excess_mvar(solved) <= 1e-3
    vm = solved["bus"][solved["bus"][:, idx_bus.BUS_TYPE] == idx_bus.PQ, idx_bus.VM]
    assert load_voltage[0] - 1e-5 <= vm.min() <= vm.max() <= load_voltage[1] + 1e-5


@pytest.mark.parametrize(
    ("weight", "optimum", "most"),
    [(1, 635.819558, 635.83), (0.5, 430.851354, 430.86), (0, 194.178511, 194.1786)],
)
def test_cpsogsa_reaches_the_optimum_of_ceed30(client, weight, optimum, most):
    """The optima are by branch and bound."""
    result = client.dispatch(
        "ceed30", weight=weight, method="cpsogsa", population=50, iterations=300, trials=30
    )
    print(weight, result.search.statistics, result.seconds)
    assert optimum - 1e-6 <= result.objective <= most


@pytest.mark.parametrize("method", METHODS)
def test_every_method_ends_feasible_on_ieee118(client, method):
    statistics = client.optimize("ieee118", method=method, trials=10).search.statistics
    print(method, statistics)
    assert statistics.feasible_trials >= 9
    assert statistics.mean < (119 if method == "cpso" else 132.86)
