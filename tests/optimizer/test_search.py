import numpy as np
import pytest
from pypower import idx_bus
from support import oracle
from support.studies import bundled

import varflow
from optimizer_service.dispatch.problem import DispatchProblem
from optimizer_service.population import METHODS
from varflow._files.units import load_units
from varflow_model.objective import Objective, Penalty


@pytest.mark.parametrize(
    ("name", "most_mw"),
    [("ieee14", 12.342), pytest.param("ieee30", 16.073, marks=pytest.mark.slow)],
)
def test_cpso_reaches_the_least_known_losses_within_limits(client, tmp_path, name, most_mw):
    study = varflow.load_study(name)
    result = client.optimize(study, method="cpso", population=50, iterations=250, trials=5, seed=1)
    assert result.feasible
    assert result.loss_mw <= most_mw
    assert result.evaluations == 50 * 250 * 5

    varflow.save_case(study, result, tmp_path / "best.m")
    solved = oracle.solve(oracle.read_m(tmp_path / "best.m"))
    assert oracle.loss_mw(solved) == pytest.approx(result.loss_mw, abs=1e-5)
    assert oracle.worst_q_excess_mvar(solved) <= 1e-3
    assert (abs(solved["bus"][:, idx_bus.VM] - 1.025) <= 0.075 + 1e-5).all()


@pytest.mark.parametrize("method", ["pso", "cpso"])
def test_a_seed_fixes_each_trial_however_many_run_beside_it(client, method):
    def run(seed, trials):
        return client.optimize("ieee14", method=method, seed=seed, trials=trials, iterations=15)

    three = run(7, 3)
    assert run(7, 3).controls == three.controls
    assert run(7, 1).search.trials[0] == three.search.trials[0]
    assert run(8, 3).controls != three.controls


def test_statistics_describe_the_feasible_trials(client):
    result = client.optimize("ieee14", method="cpso", trials=6, iterations=40)
    held = [trial.objective for trial in result.search.trials if trial.feasible]
    spread = result.search.statistics
    assert len(set(held)) == spread.feasible_trials > 1
    assert (spread.best, spread.mean, spread.worst, spread.deviation) == pytest.approx(
        (min(held), np.mean(held), max(held), np.std(held, ddof=1))
    )
    assert result.objective == spread.best
    assert np.nanmin(result.search.history[:, -1]) == spread.best
    assert np.nanmax(np.diff(result.search.history)) <= 0


def test_stepped_controls_are_evaluated_and_reported_on_their_steps(client, tmp_path):
    (tmp_path / "stepped.toml").write_text(bundled("ieee30", stepped=True))
    study = varflow.load_study(tmp_path / "stepped.toml")
    result = client.optimize(study, method="cpso", population=20, iterations=30)
    controls = study.controls
    stepped = controls.step > 0
    positions = (result.vector - controls.lower)[stepped] / controls.step[stepped]
    assert len(positions) == 6
    assert positions == pytest.approx(np.rint(positions), abs=1e-9)
    assert client.evaluate(study, result.vector).loss_mw[0] == result.loss_mw


def test_budgets(client):
    result = client.optimize("ieee14", method="pso", population=30, max_evaluations=100, trials=2)
    assert (result.evaluations, result.search.stop_reason) == (200, "completed")
    result = client.optimize("ieee14", method="pso", iterations=1_000_000, time_limit_s=0.2)
    assert result.search.stop_reason == "time_limit"
    assert result.after.converged


def test_with_no_feasible_point_the_result_says_what_breaks(client):
    case = oracle.matpower_case("case9")
    case["bus"][4, [idx_bus.VMAX, idx_bus.VMIN]] = 1.5, 1.4
    result = client.optimize(case, method="cpso", iterations=30)
    assert not result.feasible
    assert (result.violations[0].element, result.violations[0].limit) == ("5", 1.4)
    assert result.violations[0].value > result.before.violations[0].value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "annealing"}, "method: there is no method 'annealing'.*cpso"),
        ({"method": "cpso", "population": 1}, "population: must be from 2"),
        ({"trials": 0}, "trials: must be from 1"),
        ({"seed": -1}, "seed: cannot be -1"),
        ({"time_limit_s": float("nan")}, "time_limit_s"),
        ({"method": "msa", "population": 6}, "population: must be above the 6 pathfinders"),
        ({"method": "firefly", "population": 5000}, "population: must be from 2 to 1,000"),
        ({"method": "pso", "parameters": {"c3": 1}}, "no parameter 'c3'; it has c1, c2"),
        ({"method": "pso", "parameters": {"c1": "nan"}}, "parameters.c1: must be a number from 0"),
        ({"method": "cpso", "parameters": {"map": "x"}}, "must be one of logistic, tent"),
        ({"method": "pcoa", "parameters": {"patience": 1.5}}, "must be a whole number"),
        ({"parameters": ["c1=1"]}, "parameters: must be a dict"),
        ({"sead": 1}, "sead: is not an option"),
    ],
)
def test_bad_options_are_refused(client, options, message):
    with pytest.raises(varflow.InputError, match=message):
        client.optimize("ieee14", **options)


@pytest.fixture(scope="module")
def random_search(client):
    """The best of 5,000 uniform points, in each of three trials, for each problem."""
    study = varflow.load_study("ieee30")
    batch = client.evaluate(study, oracle.random_vectors(study, 15_000))
    dispatch = DispatchProblem(load_units("ceed30")._definition)
    costs = dispatch.score(np.random.default_rng(0).random((15_000, 5))).objective
    losses = np.where(batch.feasible, batch.loss_mw, np.inf)
    return {"ieee30": losses.reshape(3, -1).min(axis=1), "ceed30": costs.reshape(3, -1).min(axis=1)}


@pytest.mark.parametrize("problem", [pytest.param("ieee30", marks=pytest.mark.slow), "ceed30"])
def test_every_method_beats_random_search_at_an_equal_budget(client, random_search, problem):
    comparison = client.compare(problem, list(METHODS), trials=3, max_evaluations=5_000)
    assert len(comparison.methods) == len(METHODS)
    for row in comparison.methods:
        assert (row.evaluations, row.feasible_share) == (15_000, 1), row
        assert row.best < random_search[problem].min(), row
        assert row.mean < random_search[problem].mean(), row


@pytest.mark.parametrize("method", METHODS)
def test_a_trial_is_the_same_alone_and_in_company(client, method):
    def trials(count):
        return client.dispatch("ceed30", method=method, trials=count, iterations=20).search.trials

    assert trials(1)[0] == trials(3)[0]


def test_parameters_change_the_search_and_are_recorded(client):
    def run(**parameters):
        return client.optimize("ieee14", method="cpso", iterations=10, parameters=parameters)

    usual, changed = run(), run(map="tent", c1=np.float64(1.5))
    assert changed.controls != usual.controls
    recorded = changed.search.options.parameters
    assert recorded == usual.search.options.parameters | {"map": "tent", "c1": "1.5"}
    assert run(**recorded).controls == changed.controls
    (listed,) = (method for method in client.methods() if method.name == "cpso")
    assert {p.name: p.default_value for p in listed.parameters} == usual.search.options.parameters


def test_grade_has_ten_points_for_each_control(client):
    def population(**options):
        job = client.submit("ieee14", method="grade", iterations=1, **options)
        return job.options.population

    assert [population(), population(parameters={"pop_rate": 4})] == [90, 36]


def test_a_penalty_ranks_by_objective_alone_and_feasibility_stays_truthful(client):
    weak = Objective(loss=1, penalty=Penalty(voltage=1e-3, generator_q=1e-3))
    study, seen = varflow.load_study("ieee14").replace(objective=weak), []
    result = client.optimize(study, method="cpso", trials=2, iterations=60, progress=seen.append)
    assert result.loss_mw < 12.3  # The least within limits is 12.3408.
    assert result.objective > result.loss_mw
    assert result.violations
    assert not any(each.feasible for each in (result, seen[-1], *result.search.trials))
    assert result.search.statistics.feasible_trials == 0
    assert seen[-1].best_vector.tolist() == result.vector.tolist()


@pytest.mark.parametrize(
    ("weights", "sign"),
    [
        ({"voltage_deviation": 1}, 1),
        ({"voltage_profile": 1}, 1),
        ({"l_index": 1}, 1),
        ({"loadability": 1}, -1),
    ],
)
def test_each_objective_does_better_by_its_own_measure_than_least_losses(client, weights, sign):
    plain = varflow.load_study("ieee14")
    study = plain.replace(objective=Objective(**weights))
    options = {"method": "cpso", "population": 24, "iterations": 80}
    ours, least_loss = client.optimize(study, **options), client.optimize(plain, **options)
    assert ours.feasible
    assert sign * ours.objective > 0
    assert ours.objective < client.evaluate(study, least_loss.vector).objective[0]


def test_repair_brings_a_swarm_within_the_q_limits_of_118_buses(client):
    options = {"method": "cpso", "iterations": 60}
    repaired, plain = (client.optimize("ieee118", repair=flag, **options) for flag in (True, False))
    assert (repaired.search.repaired, plain.search.repaired) == (True, False)
    assert (repaired.feasible, plain.feasible) == (True, False)
    assert repaired.loss_mw < repaired.before.loss_mw - 3
