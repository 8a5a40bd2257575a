import numpy as np
import pytest
from pypower import idx_bus
from support import oracle

import varflow


@pytest.mark.parametrize(("name", "most_mw"), [("ieee14", 12.342), ("ieee30", 16.073)])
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
        return client.optimize("ieee14", method=method, seed=seed, trials=trials, iterations=40)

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


def test_stepped_controls_are_evaluated_and_reported_on_their_steps(client):
    study = varflow.load_study("ieee118")
    result = client.optimize(study, method="cpso", population=20, iterations=30)
    controls = study.controls
    stepped = controls.step > 0
    positions = (result.vector - controls.lower)[stepped] / controls.step[stepped]
    assert len(positions) == 23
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
        ({"sead": 1}, "sead: is not an option"),
    ],
)
def test_bad_options_are_refused(client, options, message):
    with pytest.raises(varflow.InputError, match=message):
        client.optimize("ieee14", **options)
