from concurrent.futures import ThreadPoolExecutor

import pytest
from support.jobs import ENDLESS, SHORT
from support.processes import run_cli, run_json

import varflow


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
    submitted = [client.submit("ceed30", **SHORT).job_id for _ in range(55)]
    for job_id in submitted:
        *_, last = client.watch_job(job_id)
    assert client.cancel_job(last.job_id).state == "succeeded"
    listed = list(client.list_jobs())
    assert [job.job_id for job in listed[:55]] == submitted[::-1]
    assert all(job.result is None for job in listed)


def test_an_unknown_job(client):
    with pytest.raises(varflow.ServiceError, match="no job 'nope'") as raised:
        client.get_job("nope")
    assert (raised.value.code, raised.value.reason) == ("NOT_FOUND", "JOB_NOT_FOUND")


def test_a_request_id_makes_one_job_until_it_is_deleted(client):
    study = varflow.load_study("ieee14")

    def submit(seed):
        return client.submit(study, request_id="'; DROP TABLE jobs; --", seed=seed, **SHORT).job_id

    with ThreadPoolExecutor(8) as pool:
        (job_id,) = set(pool.map(submit, [1] * 8))
    list(client.watch_job(job_id))
    assert submit(1) == job_id
    with pytest.raises(varflow.InputError, match=f"request_id: .* another request, job {job_id}"):
        submit(2)
    client.delete_job(job_id)
    assert job_id not in [job.job_id for job in client.list_jobs()]
    assert submit(2) != job_id


def test_long_jobs_do_not_block_a_short_one(client):
    long = [client.submit("ieee14", **ENDLESS).job_id for _ in range(6)]
    try:
        assert client.optimize("ieee14", **SHORT).evaluations
        assert {client.get_job(job_id).state for job_id in long} == {"running"}
        with pytest.raises(varflow.ServiceError, match="cancel it first"):
            client.delete_job(long[0])
    finally:
        for job_id in long:
            client.cancel_job(job_id)
            list(client.watch_job(job_id))


def test_the_jobs_command(client, optimizer):
    server = ["--server", optimizer.address]
    dispatch = client.submit("ceed30", **SHORT).job_id
    job_id = client.submit("ieee14", **ENDLESS).job_id
    try:
        next(job for job in client.watch_job(job_id) if job.progress.feasible)
        (listed,) = run_json("jobs", "list", "--limit", 1, *server)["jobs"]
        assert (listed["job_id"], listed["state"]) == (job_id, "running")
        assert "Best point so far: 1." in run_cli("jobs", "show", job_id, *server).stdout
        assert "best point so far" in run_cli("jobs", "cancel", job_id, *server).stdout
    finally:
        client.cancel_job(job_id)
    watched = run_json("jobs", "watch", job_id, *server)
    assert watched["result"]["loss_mw"] == client.get_job(job_id).result.loss_mw
    assert "Output, MW" in run_cli("jobs", "watch", dispatch, *server).stdout
    run_cli("jobs", "delete", job_id, *server)
    listing = run_cli("jobs", "list", *server).stdout
    assert dispatch in listing
    assert job_id not in listing
