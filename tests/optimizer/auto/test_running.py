"""Budgets, stopping, and jobs side by side."""

import subprocess
import sys

import numpy as np
import pytest
from support import jobs
from support.studies import bundled, moved

EVERY_PHASE = bundled(
    "ieee14",
    stepped=True,
    limits="max_moves = 5",
    rest='[objective]\nloss = 1\nl_index = 10\n[security]\noutages = ["7-9", "9-10", "6-13"]',
)


def assert_usable(client, study, result, cap):
    vector, controls = result.vector, study.controls
    assert ((controls.snap(vector) == vector) | (vector == controls.present)).all()
    assert len(moved(result)) <= cap
    now, then = client.evaluate(
        study, [controls.present.clip(controls.lower, controls.upper), vector]
    ).total_violation_pu
    assert then <= now


@pytest.mark.parametrize(
    "budget", [1, 2, 30, 300, 1_000, pytest.param(3_000, marks=pytest.mark.slow)]
)
def test_a_budget_ends_any_phase_with_usable_settings(client, load, budget):
    study = load(EVERY_PHASE)
    result = client.optimize(
        study, max_evaluations=budget, parameters={"effort": 0.02}, explain=False
    )
    assert result.evaluations <= budget
    assert_usable(client, study, result, 5)
    assert budget < 1_000 or moved(result)
    assert client.dispatch("ceed30", max_evaluations=budget).evaluations <= budget


@pytest.mark.parametrize("seconds", [1e-6, 0.3])
def test_a_time_limit(client, load, seconds):
    study = load(bundled("ieee57", stepped=True))
    result = client.optimize(study, time_limit_s=seconds, parameters={"effort": 100})
    assert result.search.stop_reason == "time_limit"
    assert_usable(client, study, result, 27)
    dispatched = client.dispatch("ceed30", time_limit_s=seconds, trials=1_000)
    assert dispatched.search.stop_reason == "time_limit"
    assert dispatched.output_mw.sum() - dispatched.loss_mw == pytest.approx(283.4)


def test_a_cancelled_job_keeps_its_best(client, load):
    study = load(bundled("ieee57", stepped=True))
    job = client.submit(study, parameters={"effort": 100})
    seen = next(now for now in client.watch_job(job.job_id) if now.progress.feasible)
    client.cancel_job(job.job_id)
    result = jobs.ended(client, job.job_id).result
    assert (result.search.stop_reason, result.feasible) == ("cancelled", True)
    assert result.objective <= seen.progress.objective


def test_jobs_side_by_side_give_the_same_bits_as_one_alone(client, load):
    study = load(bundled("ieee30", stepped=True, top="q_limits = true"))
    started = [client.submit(study, seed=3, trials=2) for _ in range(4)]
    together = {jobs.bits(jobs.ended(client, job.job_id)) for job in started}
    alone = jobs.ended(client, client.submit(study, seed=3, trials=2).job_id)
    assert together == {jobs.bits(alone)}
    assert alone.result.loss_mw < 16.08


def test_trials_from_random_starts_agree(client):
    record = client.optimize("ieee30", trials=4).search
    assert record.statistics.feasible_trials == 4
    assert record.statistics.worst == pytest.approx(16.0715, abs=1e-3)
    assert record.history[:, -1] == pytest.approx([trial.objective for trial in record.trials])
    assert (np.diff(record.history_evaluations) > 0).all()


def test_casadi_is_loaded_only_when_it_is_needed():
    code = "import sys, optimizer_service.server; print('casadi' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("search", [{"trials": 2}, {"method": "pso", "iterations": 30}], ids=str)
def test_the_best_point_of_the_progress_is_harmless_and_never_goes_backwards(client, load, search):
    study, seen = load(bundled("ieee30", q="none", stepped=True, limits="max_moves = 3")), []
    effort = {} if "method" in search else {"parameters": {"effort": 0.2}}
    result = client.optimize(study, progress=seen.append, explain=False, **search, **effort)
    seen = [each for each in seen if each.objective is not None]
    batch = client.evaluate(study, [each.best_vector for each in seen])
    assert batch.feasible.all()
    assert (np.diff([result.before.loss_mw, *batch.loss_mw]) <= 0).all()
    assert batch.loss_mw[-1] == result.loss_mw < result.before.loss_mw


def test_explanations_can_be_left_out_and_do_not_change_the_answer(client, load):
    study = load(bundled("ieee14", stepped=True, limits="max_moves = 2"))
    full, bare = (
        client.optimize(study, explain=flag, parameters={"effort": 0.1}) for flag in (True, False)
    )
    assert (bare.controls, bare.plan) == (full.controls, full.plan)
    assert all([bare.plan, full.trade_off, full.continuous])
    assert (bare.trade_off, bare.continuous, bare.unexplained) == ((), None, ())


def test_a_cancel_among_the_explanations_leaves_a_finished_answer(client, load):
    study = load(bundled("ieee30", q="none", limits="max_moves = 6"))
    job = client.submit(study, parameters={"effort": 0.5})
    next(now for now in client.watch_job(job.job_id) if "trade-off" in now.progress.phase)
    client.cancel_job(job.job_id)
    ended = jobs.ended(client, job.job_id)
    result = ended.result
    assert (ended.state, result.search.cut_short) == ("succeeded", False)
    assert result.unexplained == ("the trade-off curve",)
    assert (len(result.moves), bool(result.plan)) == (6, True)


def test_a_verbose_search_logs_each_step_and_says_why_it_stopped(client, load):
    study = load(bundled("ieee14", q="none", limits="max_moves = 1"))
    result = client.optimize(study, verbose=True, explain=False)
    accepted = [step for step in result.search.steps if step.verdict == "accepted"]
    assert {step.kind for step in result.search.steps} == {"MILP", "NLP"}
    assert min(step.true_gain for step in accepted) > 0
    assert "no further step" in result.search.stop_detail
    short = client.optimize(study, max_evaluations=2).search
    assert (short.steps, "cap on evaluations" in short.stop_detail) == ((), True)
