"""An evaluator's death costs time, never the answer."""

import json
import signal

import numpy as np
import pytest
from support.jobs import ENDLESS, SHORT, SPLIT, bits, ended, under_way
from support.processes import Service, eventually

import varflow

pytestmark = pytest.mark.system  # They kill processes, and mostly wait.
ROWS = "varflow_rows_solved_total"


@pytest.fixture(scope="module")
def pair(evaluator):
    """The shared evaluator, one to harm, an optimizer that uses both, and its client."""
    with Service("powerflow", "--threads", 1, "--connection-age", 0.3) as victim:
        both = f"{evaluator.address},{victim.address}"
        with (
            Service("optimizer", "--evaluators", both) as optimizer,
            varflow.connect(optimizer.address, both) as client,
        ):
            yield victim, optimizer, client


def caught_at_work(victim, client):
    """A job on which the victim is working."""
    if victim.process.poll() is not None:
        victim.restart()
    before = victim.metric(ROWS)
    eventually(lambda: client.optimize("ieee14", **SHORT) and victim.metric(ROWS) > before)
    before = victim.metric(ROWS)
    job_id = client.submit("ieee118", **SPLIT).job_id
    eventually(lambda: victim.metric(ROWS) > before)
    return job_id


def test_large_batches_are_shared_and_small_ones_are_not_split(pair, evaluator):
    victim, _, client = pair
    study = varflow.load_study("ieee118")
    vectors = study.controls.present * np.random.default_rng(0).uniform(0.99, 1.01, (40_000, 1))

    def counts(name, **labels):
        return np.array([each.metric(name, **labels) for each in (evaluator, victim)])

    def share():  # One that is renewing its connection misses its turn.
        before, batch = counts(ROWS), client.evaluate(study, vectors)
        return (counts(ROWS) - before).min() > 8_000 and batch

    shared = eventually(share, 10)
    with varflow.connect(powerflow=evaluator.address) as alone:
        assert shared.loss_mw.tobytes() == alone.evaluate(study, vectors).loss_mw.tobytes()

    before = counts("varflow_calls_total", method="Evaluate")
    for _ in range(10):
        client.evaluate(study, vectors[:20])
    # No call was repeated either, so both evaluators have been given the study.
    assert (counts("varflow_calls_total", method="Evaluate") - before).sum() == 10


def test_a_frozen_evaluator(pair, undisturbed):
    victim, _, client = pair
    job_id = caught_at_work(victim, client)
    victim.process.send_signal(signal.SIGSTOP)
    try:
        assert not client.get_job(job_id).ended
        assert bits(ended(client, job_id)) == undisturbed
    finally:
        victim.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_evaluator(pair, undisturbed, blow):
    victim, _, client = pair
    job_id = caught_at_work(victim, client)
    victim.process.send_signal(blow)
    assert not client.get_job(job_id).ended
    assert bits(ended(client, job_id)) == undisturbed
    assert victim.process.wait(30) == (0 if blow == signal.SIGTERM else -blow)


def test_an_evaluator_restarted_empty_gets_work_again(pair, undisturbed):
    victim, optimizer, client = pair
    job_id = caught_at_work(victim, client)
    optimizer.process.send_signal(signal.SIGSTOP)  # So that the job cannot end meanwhile.
    try:
        victim.restart()
    finally:
        optimizer.process.send_signal(signal.SIGCONT)
    assert bits(ended(client, job_id)) == undisturbed
    assert victim.metric(ROWS) > 0
    assert 1 <= victim.metric("varflow_calls_total", code="NOT_FOUND") <= 10


def test_with_no_evaluator_a_job_waits_then_fails_and_keeps_its_best_point(client):
    with (
        Service("powerflow", "--threads", 1) as only,
        Service("optimizer", "--evaluators", only.address, "--evaluator-wait", 2) as optimizer,
        varflow.connect(optimizer.address) as stranded,
    ):
        failing, cancelled = (stranded.submit("ieee14", **ENDLESS).job_id for _ in range(2))
        for job_id in failing, cancelled:
            under_way(stranded, job_id)
        only.kill()
        eventually(lambda: optimizer.metric("varflow_calls_waiting") == 2)
        stranded.cancel_job(cancelled)
        assert ended(stranded, cancelled).state == "cancelled"
        job = ended(stranded, failing)
        events = [json.loads(line) for line in optimizer.log().splitlines()]
    assert job.state == "failed"
    assert job.error.startswith("no evaluator answered within 2 s")
    assert only.address in job.error
    best = client.evaluate("ieee14", job.progress.best_vector)
    assert best.objective[0] == job.progress.objective
    story = [event["message"] for event in events if event.get("job_id") == failing]
    assert story[:3] == ["job queued", "job started", "waiting for an evaluator"]
