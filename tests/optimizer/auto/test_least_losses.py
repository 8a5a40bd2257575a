"""Against the least losses known: Ipopt on a separate model, from six starts that agree."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower import idx_brch, idx_bus
from support import grids, oracle
from support.studies import bundled, confirm, whole_case

import varflow

LEAST_MW = {
    "ieee14": {"all": 12.3408, "except-slack": 12.2772, "none": 12.2654},
    "ieee30": {"all": 16.0715, "except-slack": 15.9855, "none": 15.9854},
    "ieee57": {"all": 24.4533, "except-slack": 24.4533, "none": 24.1947},
    "ieee118": {"all": 114.6738, "except-slack": 114.6738, "none": 114.2946},
}
STEPPED_MW = {"ieee14": 12.3417, "ieee30": 16.0719, "ieee57": 24.5273, "ieee118": 114.750}
LARGE_MW = {"case300": 380.2121, "case1354pegase": 1484.2548, "case2869pegase": 2451.3628}
SEEDS = [pytest.param([0], id="one"), pytest.param(range(10), id="ten", marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("q", ["all", "except-slack", "none"])
@pytest.mark.parametrize("name", LEAST_MW)
def test_continuous_studies(client, load, tmp_path, name, q, seeds):
    study = load(bundled(name, q=q))
    for seed in seeds:
        result = client.optimize(study, seed=seed)
        assert (result.search.options.method, result.continuous) == ("auto", None)
        assert confirm(study, result, tmp_path) == pytest.approx(LEAST_MW[name][q], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("ieee14", [0]),
        ("ieee30", [0]),
        *(pytest.param(name, range(10), marks=pytest.mark.slow) for name in STEPPED_MW),
    ],
)
def test_stepped_studies(client, load, tmp_path, name, seeds):
    study = load(bundled(name, stepped=True))
    for seed in seeds:
        result = client.optimize(study, seed=seed)
        assert confirm(study, result, tmp_path) <= STEPPED_MW[name]
        assert (study.controls.snap(result.vector) == result.vector).all()
        assert result.continuous.loss_mw == pytest.approx(LEAST_MW[name]["all"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("stepped", "share"), [(False, 1e-4), (True, 5e-3)])
@pytest.mark.parametrize("name", [*LARGE_MW, "case9241pegase"])
def test_large_grids(client, load, tmp_path, name, stepped, share):
    study = load(whole_case(name, stepped))
    most_mw = LARGE_MW[name] * (1 + share) if name in LARGE_MW else 7020 * (1 + share * stepped)
    assert confirm(study, client.optimize(study), tmp_path) <= most_mw


def test_a_bare_case(client, tmp_path):
    study = varflow.load_study(oracle.matpower_path("case300"))
    loss_mw = confirm(study, client.optimize(study), tmp_path)
    assert loss_mw == pytest.approx(LARGE_MW["case300"], rel=1e-4)


def test_a_rating_that_binds_is_held(client, tmp_path):
    case = oracle.matpower_case("ieee30")
    free = client.optimize(case)
    row = oracle.branch_row(case, "6-10")
    flow = free.after.branches[row]
    case["branch"][row, idx_brch.RATE_A] = 0.95 * np.hypot(flow["p_from_mw"], flow["q_from_mvar"])
    study = varflow.load_study(case)
    assert confirm(study, client.optimize(study), tmp_path) > free.loss_mw + 1e-5


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_no_swarm_does_better_on_a_made_up_grid(client, seed):
    case = grids.random_case(seed)
    ours = client.optimize(case, explain=False)
    theirs = client.optimize(case, method="grade", population=100, iterations=40, explain=False)
    batch = client.evaluate(case, [ours.vector, theirs.vector])
    ours, theirs = zip(
        np.where(batch.feasible, 0, batch.total_violation_pu), batch.loss_mw, strict=True
    )
    assert (ours[0], ours[1]) <= (theirs[0] * (1 + 1e-4), theirs[1] + 1e-4)


def test_a_grid_of_one_bus(client):
    case = grids.case(
        [grids.bus(1, 3, p=10), grids.bus(2, 4)], [grids.gen(1)], [grids.line(1, 2, on=0)]
    )
    result = client.optimize(case)
    assert (result.feasible, result.vector.tolist()) == (True, [1.0])


@pytest.mark.parametrize("seeds", SEEDS)
def test_overload_gives_the_least_violation_and_the_missing_mvar(client, load, tmp_path, seeds):
    study = load(bundled("ieee30", top="load_scale = 1.5"))
    swarm = client.optimize(study, method="grade", max_evaluations=10_000)
    for seed in seeds:
        result = client.optimize(study, seed=seed)
        assert not result.feasible
        assert {violation.kind for violation in result.violations} == {"generator_q"}
        ours, theirs = client.evaluate(study, [result.vector, swarm.vector]).total_violation_pu
        assert ours <= theirs

    # With a little more than is said to be missing the limits hold, and with less they do not.
    varflow.save_case(study, result, tmp_path / "heavy.m")
    for share, enough in ((1.01, True), (0.95, False)):
        case = oracle.read_m(tmp_path / "heavy.m")
        for shortfall in result.shortfalls:
            case["bus"][shortfall.bus - 1, idx_bus.QD] -= share * shortfall.mvar
        helped = varflow.load_study(case).grid
        assert client.optimize(study.replace(case=helped, load_scale=1.0)).feasible == enough


def test_a_grid_with_no_solution_says_where_support_is_missing(client, load):
    result = client.optimize(load(bundled("ieee14", top="load_scale = 4.5")))
    assert (result.before.converged, result.feasible) == (False, False)
    assert sum(shortfall.mvar for shortfall in result.shortfalls) > 100
