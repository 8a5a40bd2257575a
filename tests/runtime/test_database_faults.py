"""An optimizer whose PostgreSQL freezes, is restored, turns read-only, or is behind a pooler."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest
from support.calls import Health, health
from support.jobs import SHORT
from support.postgres import PostgresServer
from support.processes import eventually, run_cli
from support.slow_link import slow_link

import varflow
from optimizer_service.jobs.demand import Demand, Priority
from optimizer_service.jobs.store import JobStore, postgres_link
from varflow_api.errors import ServiceError
from varflow_api.v1.optimizer_pb2 import Job

pytestmark = pytest.mark.system

SLOW_CHANGES = """
    CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(3.5); RETURN NULL; END';
    CREATE TRIGGER slow AFTER UPDATE OR DELETE ON varflow.jobs FOR EACH ROW EXECUTE FUNCTION pause()
"""


def is_serving(optimizer, name=""):
    return health(optimizer.address, name) == Health.SERVING


def runs_a_job(client):
    job_id = client.submit("ieee14", **SHORT).job_id
    return eventually(lambda: client.get_job(job_id).state == "succeeded", 30)


def test_a_frozen_server_fails_calls_and_readiness_and_holds_up_no_shutdown(start, postgres):
    flags = "--database", postgres.new_database()
    with (
        start(*flags) as staying,
        start(*flags) as leaving,
        varflow.connect(staying.address) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        assert runs_a_job(client)
        with postgres.frozen():
            leaving.process.terminate()
            calls = [pool.submit(client.submit, "ieee14", **SHORT) for _ in range(8)]
            assert {call.exception(40).reason for call in calls} == {"STORE_FAILED"}
            assert not is_serving(staying)
            assert is_serving(staying, "liveness")
            assert leaving.process.wait(30) == 0
        eventually(lambda: is_serving(staying))
        assert runs_a_job(client)


def test_a_large_result_has_time_by_its_size_and_other_statements_do_not(postgres, monkeypatch):
    url, large = postgres.new_database(), "x" * 40_000_000
    JobStore(url).close()
    monkeypatch.setattr(postgres_link, "_PATIENCE_S", 3.0)
    monkeypatch.setattr("optimizer_service.jobs.store.postgres._SLOWEST_BYTES_PER_S", 500_000)
    with closing(JobStore(url)) as store, psycopg.connect(url, autocommit=True) as administrator:
        for job_id in "large", "small":
            store.add(Job(job_id=job_id), "", b"", b"", Demand(Priority.LONG, 0))
        administrator.execute(SLOW_CHANGES)
        assert store.end(Job(job_id="large", result={"worsened_outages": [large]}))
        with pytest.raises(ServiceError, match="statement timeout"):
            store.end(Job(job_id="small"))
        with (
            slow_link(f"127.0.0.1:{postgres.port}", len(large) / 4) as near,
            closing(JobStore(url.replace(f"127.0.0.1:{postgres.port}", near))) as far,
        ):
            assert far.get("large").result.worsened_outages == [large]
        store.expire(ended_before_s=1, max_bytes=1 << 30, spare_since_s=0)
        assert store.get("large") is None


def test_jobs_run_after_an_older_backup_is_restored(start, postgres, tmp_path):
    url, backup = postgres.new_database(), tmp_path / "backup"
    with start("--database", url) as earlier, varflow.connect(earlier.address) as client:
        assert runs_a_job(client)
    postgres.tool("pg_dump", "-Fc", "-f", backup, url)
    with start("--database", url) as optimizer, varflow.connect(optimizer.address) as client:
        assert runs_a_job(client)
        postgres.tool("pg_restore", "--clean", "-d", url, backup)
        assert len(list(client.list_jobs())) == 1
        assert runs_a_job(client)


def test_an_optimizer_waits_for_the_primary_and_does_not_settle_on_a_standby(start, postgres):
    url = postgres.new_database()
    with closing(PostgresServer(standby_of=postgres)) as standby:
        both = url.replace(f":{postgres.port}/", f":{postgres.port},127.0.0.1:{standby.port}/")
        with start("--database", both) as optimizer, varflow.connect(optimizer.address) as client:
            assert runs_a_job(client)
            postgres.crash()
            try:
                eventually(lambda: not is_serving(optimizer), 20)
            finally:
                postgres.start()
            assert runs_a_job(client)


def test_a_server_that_turns_read_only_is_left_until_it_is_writable(start, postgres):
    url = postgres.new_database()
    with (
        start("--database", url) as optimizer,
        varflow.connect(optimizer.address) as client,
        psycopg.connect(url, autocommit=True) as administrator,
    ):
        administrator.execute("ALTER SYSTEM SET default_transaction_read_only = on")
        try:
            administrator.execute("SELECT pg_reload_conf()")
            eventually(lambda: not is_serving(optimizer), 20)
        finally:
            administrator.execute("SET default_transaction_read_only = off")
            administrator.execute("ALTER SYSTEM RESET default_transaction_read_only")
            administrator.execute("SELECT pg_reload_conf()")
        assert runs_a_job(client)


def test_a_pooler_must_work_by_session(start, postgres, evaluator):
    url = postgres.new_database()
    with postgres.pooled(url, "transaction") as pooled:
        flags = "--database", pooled, "--evaluators", evaluator.address, "--listen", "127.0.0.1:0"
        refusal = run_cli("serve", "optimizer", *flags, status=2, timeout=30).stderr
        assert "connection pooler in transaction" in refusal
    with (
        postgres.pooled(url, "session") as pooled,
        start("--database", pooled) as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        assert runs_a_job(client)
