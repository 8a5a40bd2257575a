"""Few moves on larger grids, stopping amid outages, and going from one snapshot to the next."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import grids, jobs
from support.processes import run_json
from support.studies import bundled, whole_case

import varflow
from benchmarks.greedy import greedy
from varflow_model.limits import Limits, Range, Security

OUTAGES = '[security]\noutages = "all"\nvoltage = [0.9, 1.1]'


@pytest.mark.slow
def test_few_moves_on_a_large_grid_beat_a_greedy_search(client, load):
    study = load("q_limits = true\n" + whole_case("case1354pegase", stepped=True) + "max_moves = 4")
    result = client.optimize(study, explain=False)
    assert (result.feasible, len(result.moves)) == (True, 4)
    assert result.loss_mw < client.evaluate(study, greedy(client, study, 4)).loss_mw[0]


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.sampled_from([None, 2]))
def test_no_outage_ends_worse_unless_that_mends_the_base_case(client, seed, cap):
    study = varflow.load_study(grids.random_case(seed))
    study = study.replace(
        limits=Limits(slack_p=False, max_moves=cap), security=Security("all", Range(0.97, 1.06))
    )
    result = client.optimize(study, parameters={"effort": 0.1}, explain=False)
    before, after = (client.contingencies(study, vector) for vector in (None, result.vector))
    pairs = zip(before.outages, after.outages, strict=True)
    worse = tuple(a.name for b, a in pairs if a.worst_violation_pu > b.worst_violation_pu + 1e-5)
    assert worse == result.worsened_outages
    now, then = (sum(not v.outage for v in each.violations) for each in (before, after))
    assert not worse or then < now
    assert result.moves
    assert [o.worst_violation_pu for o in result.after.outages] == [
        o.worst_violation_pu for o in after.outages
    ]


@pytest.mark.parametrize("method", ["auto", "pso"])
def test_a_cancel_reaches_the_evaluator(client, load, method):
    """One generation would otherwise take many minutes."""
    study = load(whole_case("case1354pegase") + OUTAGES)
    job = client.submit(study, method=method, population=5_000)
    seen = next(
        now for now in client.watch_job(job.job_id) if now.progress.insecure_outages is not None
    )
    client.cancel_job(job.job_id)
    result = jobs.ended(client, job.job_id).result
    assert result.search.stop_reason == "cancelled"
    assert seen.progress.insecure_outages == sum(
        not outage.secure for outage in result.before.outages
    )
    assert not result.worsened_outages


def test_with_no_time_for_one_sweep_nothing_is_called_secure(client, load):
    study = load("q_limits = true\n" + whole_case("case_ACTIVSg10k") + OUTAGES)
    result = client.optimize(study, time_limit_s=0.01)
    assert (result.outages_unchecked, result.feasible, result.moves) == (True, False, ())
    assert result.search.cut_short


def test_progress_names_the_phase(client, load):
    job = client.submit(load(bundled("ieee57", stepped=True)))
    phases = (update.progress.phase for update in client.watch_job(job.job_id))
    assert "choosing positions" in phases
    client.cancel_job(job.job_id)


def test_from_one_snapshot_to_the_next(client, load, tmp_path):
    security = '[security]\noutages = ["28-27", "6-9"]\nvoltage = [0.9, 1.1]'
    study = load(bundled("ieee30", q="none", limits="max_moves = 2", rest=security))
    first = client.optimize(study, parameters={"effort": 0.1})
    varflow.save_case(study, first, tmp_path / "next.m")
    applied = varflow.load_study(tmp_path / "study.toml", case=tmp_path / "next.m")
    assert client.optimize(applied, start=first).moves == ()
    assert client.optimize(
        applied.replace(load_scale=1.05), start=first, parameters={"effort": 0.1}
    ).moves

    # Not yet applied, it is an answer at once.
    at_once = client.optimize(study, start=first, max_evaluations=1)
    assert np.array_equal(at_once.vector, first.vector)


def test_the_command_starts_from_a_saved_result(optimizer, tmp_path):
    server = "--server", optimizer.address
    first = run_json("optimize", "ieee14", *server, "--save-result", "r.json", cwd=tmp_path)
    again = run_json(
        "optimize", "ieee14", *server, "--start", "r.json", "--max-evaluations", 1, cwd=tmp_path
    )
    assert again["loss_mw"] == first["loss_mw"]


@pytest.mark.parametrize("earlier", ["cut short", "other method", "lower cap"])
def test_a_start_that_did_not_answer_this_study_is_searched_from(client, load, tmp_path, earlier):
    text = bundled("ieee30", q="none", limits="max_moves = 3")
    study = load(text.replace("= 3", "= 1") if earlier == "lower cap" else text)
    options = {
        "cut short": {"max_evaluations": 100},
        "other method": {"method": "pso", "iterations": 2},
        "lower cap": {"parameters": {"effort": 0.1}},
    }[earlier]
    first = client.optimize(study, explain=False, **options)
    assert first.moves
    varflow.save_case(study, first, tmp_path / "next.m")
    applied = load(text, case=tmp_path / "next.m")
    second = client.optimize(applied, start=first, explain=False, parameters={"effort": 0.1})
    assert second.loss_mw < first.loss_mw - 0.01
