import pytest
from support.processes import Service

import varflow

ENDLESS = {"method": "cpso", "iterations": 1_000_000}
SHORT = {"method": "cpso", "iterations": 2}


def test_a_cancelled_job_keeps_its_best_point(client, optimizer):
    cancelled = optimizer.metric("varflow_jobs", state="cancelled")
    job = client.submit("ieee14", **ENDLESS)
    seen = []
    for update in client.watch_job(job.job_id):
        seen.append(update.progress.evaluations)
        if update.progress.feasible:
            client.cancel_job(job.job_id)
    assert seen == sorted(seen)
    assert (update.state, update.result.search.stop_reason) == ("cancelled", "cancelled")
    assert update.result.feasible
    assert client.get_job(job.job_id).result.controls == update.result.controls
    assert optimizer.metric("varflow_jobs", state="cancelled") == cancelled + 1


def test_an_interrupted_wait_cancels_its_job(client):
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        client.optimize("ieee14", progress=interrupt, **ENDLESS)
    *_, ended = client.watch_job(next(client.list_jobs()).job_id)
    assert ended.state == "cancelled"


def test_jobs_are_listed_newest_first_across_pages(client):
    study = varflow.load_study("ieee14")
    submitted = [client.submit(study, **SHORT).job_id for _ in range(55)]
    *_, last = client.watch_job(submitted[-1])
    assert client.cancel_job(last.job_id).state == "succeeded"
    listed = list(client.list_jobs())
    assert [job.job_id for job in listed[:55]] == submitted[::-1]
    assert all(job.result is None for job in listed)


def test_an_unknown_job(client):
    with pytest.raises(varflow.ServiceError, match="no job 'nope'") as raised:
        client.get_job("nope")
    assert (raised.value.code, raised.value.reason) == ("NOT_FOUND", "JOB_NOT_FOUND")


def test_the_optimizer_can_do_nothing_without_an_evaluator():
    with Service("powerflow") as gone:
        pass
    with (
        Service("optimizer", "--evaluators", gone.address) as optimizer,
        varflow.connect(optimizer=optimizer.address) as client,
        pytest.raises(varflow.ServiceError, match=f"power-flow service at {gone.address}"),
    ):
        client.optimize("ieee14", **SHORT)
