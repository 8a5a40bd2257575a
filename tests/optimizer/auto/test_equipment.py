"""`auto` on grids with operators' equipment, judged by Open Load Flow on the file it writes."""

import pytest
from support import harm, oracle, powsybl
from support.studies import nlp_of

import varflow
from varflow_model.limits import Limits
from varflow_model.participation import Slack


@pytest.fixture(
    params=[(3, False, Slack.SINGLE), (4, True, Slack.SINGLE), (5, True, Slack.DISTRIBUTED)]
)
def study(request, tmp_path):
    seed, q_limits, slack = request.param
    made_up = powsybl.varying_grid if slack is Slack.SINGLE else powsybl.random_grid
    (tmp_path / "grid.xiidm").write_text(made_up(seed))
    return varflow.load_study(tmp_path / "grid.xiidm").replace(q_limits=q_limits, slack=slack)


def nearby(study):
    return 0.8 * study.controls.present + 0.2 * oracle.random_vectors(study, 1)[0]


def test_at_fixed_settings_the_nlp_gives_the_evaluators_voltages(client, study):
    study, vector = study.replace(limits=Limits(max_moves=1)), nearby(study)
    nlp = nlp_of(client, study)
    x = nlp.solve(vector, vector, vector).state["x"]
    solved = client.powerflow(study, vector)
    smoothing = 1e-4 if study.q_limits else 1e-7
    assert x[nlp.model.vm] == pytest.approx(solved.buses["vm_pu"], abs=smoothing)


def test_the_saved_file_gives_the_promised_losses_and_a_swarm_does_no_better(
    client, study, tmp_path
):
    result = client.optimize(study)
    harm.check_no_harm(client, study, result)
    swarm = client.optimize(study, method="cpso", max_evaluations=2000, explain=False)
    assert result.feasible
    assert result.loss_mw <= swarm.loss_mw + 1e-3

    varflow.save_case(study, result, tmp_path / "out.xiidm")
    judged = powsybl.solve(tmp_path / "out.xiidm", True, study.slack)
    assert judged.loss_mw == pytest.approx(result.loss_mw, rel=1e-5)
    ours = powsybl.voltages(study, result.after.buses["vm_pu"], judged)
    assert ours == pytest.approx(judged.vm_pu, abs=1e-5)

    varflow.save_case(study, result, tmp_path / "out.m")
    frozen = oracle.solve(oracle.read_m(tmp_path / "out.m"))["bus"][:, 7]
    assert frozen == pytest.approx(result.after.buses["vm_pu"], abs=1e-6)


def test_a_current_that_a_higher_voltage_brings_within_its_limit_is_mended(client, tmp_path):
    (path := tmp_path / "g.xiidm").write_text(powsybl.random_grid(4).replace('"400"', '"159"'))
    result = client.optimize(path)
    assert any(violation.limit_a for violation in result.before.violations)
    assert result.feasible
    varflow.save_case(path, result, out := tmp_path / "out.xiidm")
    assert powsybl.solve(out).network.get_lines()["i1"].max() <= 159.001
