"""No acknowledged job is lost."""

import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest
from support.calls import Health, health
from support.jobs import ENDLESS, SHORT, SPLIT, bits, ended, under_way
from support.processes import eventually, run_cli

import varflow

pytestmark = pytest.mark.system  # They kill processes, and mostly wait.


def sql(database, statement):
    if isinstance(database, str):
        with psycopg.connect(database, options="-c search_path=varflow") as opened:
            return opened.execute(statement).fetchall()
    with closing(sqlite3.connect(database)) as opened, opened:
        return opened.execute(statement).fetchall()


def test_jobs_outlive_sigkill(start, database, undisturbed):
    with (
        start("--database", database, "--max-running", 1, "--max-queued", 4) as optimizer,
        varflow.connect(optimizer.address) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        done = ended(client, client.submit("ieee14", request_id="done", **SHORT).job_id)
        blocker = client.submit("ieee14", **ENDLESS).job_id
        under_way(client, blocker)
        running = client.submit("ieee118", urgent=True, **SPLIT).job_id
        *queued, cancelled = (client.submit("ieee14", **SHORT).job_id for _ in range(3))
        with pytest.raises(varflow.ServiceError, match="queue is full") as raised:
            client.submit("ieee14", **SHORT)
        assert (raised.value.code, raised.value.reason) == ("UNAVAILABLE", "QUEUE_FULL")
        watch = client.watch_job(running)
        assert next(watch).state == "queued"
        watched = pool.submit(list, watch)
        client.cancel_job(cancelled)
        client.cancel_job(blocker)
        under_way(client, running)
        optimizer.restart()

        assert bits(watched.result(60)[-1]) == undisturbed
        assert optimizer.events("job recovered")[0]["job_id"] == running
        for job_id in *queued, done.job_id:
            assert bits(ended(client, job_id)) == bits(done)
        assert client.get_job(cancelled).state == client.get_job(blocker).state == "cancelled"
        assert client.submit("ieee14", request_id="done", **SHORT).job_id == done.job_id
        assert len(list(client.list_jobs())) == 6
        if not isinstance(database, str):
            second = run_cli("serve", "optimizer", "--listen", 0, "--database", database, status=1)
            assert "another process is using the database" in second.stderr


def test_sigterm_lets_a_job_finish_and_takes_no_more(start, evaluator, undisturbed):
    with (
        start("--drain", 60) as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        watch = client.watch_job(client.submit("ieee118", **SPLIT).job_id)
        next(watch)
        evaluator.process.send_signal(signal.SIGSTOP)  # So that the job cannot end meanwhile.
        try:
            optimizer.process.terminate()
            eventually(lambda: health(optimizer.address) == Health.NOT_SERVING)
            with pytest.raises(varflow.ServiceError, match="shutting down"):
                client.submit("ieee14", **SHORT)
        finally:
            evaluator.process.send_signal(signal.SIGCONT)
        assert bits(list(watch)[-1]) == undisturbed
        assert optimizer.process.wait(30) == 0


def test_a_job_that_outlasts_the_drain_runs_again_unless_it_keeps_crashing(start, database):
    with (
        start("--database", database, "--drain", 0) as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        innocent, deadly = (client.submit("ieee14", **ENDLESS).job_id for _ in range(2))
        under_way(client, deadly)
        optimizer.process.terminate()
        assert optimizer.process.wait(30) == 0
        assert sql(database, "SELECT starts FROM jobs") == [(0,), (0,)]
        assert sql(database, f"UPDATE jobs SET starts = 5 WHERE job_id = '{deadly}' RETURNING 1")
        optimizer.restart()
        with varflow.connect(optimizer.address) as again:
            under_way(again, innocent)
            assert ended(again, deadly).error == "the optimizer died 5 times while running it"


def test_jobs_in_memory_expire_and_end_with_their_best_point_at_shutdown(start):
    with (
        start("--drain", 0, "--keep-days", 1e-6) as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        client.submit("ieee14", **SHORT)
        job_id = client.submit("ieee14", **ENDLESS).job_id
        eventually(lambda: [job.job_id for job in client.list_jobs()] == [job_id])
        watch = client.watch_job(job_id)
        next(watch)
        optimizer.process.terminate()
        assert list(watch)[-1].result.search.stop_reason == "cancelled"
        assert optimizer.process.wait(30) == 0


def test_a_full_disk_refuses_new_jobs_and_loses_no_result(start, tmp_path):
    resource = pytest.importorskip("resource")
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs Linux")
    with (
        start("--database", tmp_path / "jobs.db") as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        job_id = under_way(client, client.submit("ieee14", **ENDLESS).job_id).job_id
        pid, size = optimizer.process.pid, resource.RLIMIT_FSIZE
        before = resource.prlimit(pid, size)
        resource.prlimit(pid, size, (10_000, before[1]))
        with pytest.raises(varflow.ServiceError, match="database failed"):
            client.submit("ieee14", **SHORT)
        client.cancel_job(job_id)
        result = ended(client, job_id).result
        resource.prlimit(pid, size, before)
        eventually(lambda: optimizer.metric("varflow_jobs", state="cancelled"))
        optimizer.restart()
        assert client.get_job(job_id).result.controls == result.controls


def test_ids_and_labels_stay_text(start, database):
    odd = "'; DROP TABLE jobs; -- %s ? \\0 \0 \x1b[31m \u7532"
    with (
        start("--database", database) as optimizer,
        varflow.connect(optimizer.address) as client,
        ThreadPoolExecutor(4) as pool,
    ):

        def submit(request_id):
            return client.submit("ceed30", request_id=request_id, label=odd, **SHORT).job_id

        (job_id,) = set(pool.map(submit, [odd] * 4))
        other = submit(odd.replace("\0", "\\0"))
        assert ended(client, job_id).label == odd
        assert [(job.job_id, job.label) for job in client.list_jobs()] == [
            (other, odd),
            (job_id, odd),
        ]
        assert optimizer.events("job queued")[0]["label"] == odd
        assert "\\x1b[31m" in run_cli("jobs", "list", "--server", optimizer.address).stdout
        with pytest.raises(varflow.ServiceError, match="there is no job"):
            client.get_job(odd)
        with pytest.raises(varflow.InputError, match="label: is over 256"):
            client.submit("ceed30", label="x" * 257)
        client.delete_job(job_id)
        assert submit(odd) != job_id
