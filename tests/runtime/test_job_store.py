"""The job database is a stored format."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from support.jobs import SHORT, ended
from support.postgres import PASSWORD
from support.processes import Service, run_cli

import varflow
from optimizer_service.jobs.demand import Demand, Priority
from optimizer_service.jobs.store import JobStore
from varflow._cli import main
from varflow_api.v1.optimizer_pb2 import JOB_STATE_FAILED, JOB_STATE_QUEUED, Job
from varflow_model.errors import InputError

# Written by release 0.1.0. Never regenerate it: add a file for each new version.
VERSION_1 = Path(__file__).parent / "data" / "jobs-v1.db"


def test_a_version_1_database_opens_and_moves(evaluator, database, tmp_path):
    file = shutil.copy(VERSION_1, tmp_path / "file:jobs?#.db")
    if moves := isinstance(database, str):
        for count in 3, 0:
            assert run_cli("database", "move", file, database).stdout.endswith(f": {count}.\n")
        with closing(JobStore(file)) as old, closing(JobStore(database)) as new:
            assert list(new._every_row()) == list(old._every_row())
    flags = ["--database", database if moves else file, "--keep-days", "inf"]
    with (
        Service("optimizer", "--evaluators", evaluator.address, *flags) as service,
        varflow.connect(service.address) as client,
    ):
        queued, cancelled, done = (ended(client, job.job_id) for job in client.list_jobs())
    assert (done.job_id, done.result.loss_mw) == (
        "f3a855986d974b95b70c958559866746",
        13.405444553194451,
    )
    assert len(done.result.moves) > 0
    assert cancelled.state == "cancelled"
    assert (queued.state, queued.result.search.options.seed) == ("succeeded", 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 99", "later varflow: its format is version 99"),
        ("PRAGMA application_id = 0", "another program's database"),
        (None, "cannot be opened as a job database"),
    ],
)
def test_a_file_that_is_not_ours_is_left_as_it_is(tmp_path, change, message):
    path = Path(shutil.copy(VERSION_1, tmp_path))
    if change:
        with closing(sqlite3.connect(path)) as database:
            database.execute(change)
    else:
        path.write_text("function mpc = case9\n" * 100)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        JobStore(path)
    assert path.read_bytes() == before


def test_a_full_store_forgets_those_that_ended_first(database):
    rng, demand = np.random.default_rng(0), Demand(Priority.SHORT, 0)
    with closing(JobStore(database)) as store:
        store.add(Job(job_id="open", state=JOB_STATE_QUEUED), "", rng.bytes(50_000), b"", demand)
        for second in range(100):
            job = Job(job_id=str(second), state=JOB_STATE_FAILED, end_time={"seconds": second})
            job.progress.best_vector.extend(rng.random(1000))
            store.add(job, "", b"", b"", demand)
            assert store.end(job)
        assert not store.end(job)

        def kept():
            return [job.job_id for _, job in store.page(1000, 1000)]

        store.expire(ended_before_s=10, max_bytes=1 << 30, spare_since_s=100)
        assert kept() == [*map(str, range(99, 9, -1)), "open"]
        store.expire(0, 400_000, 100)
        assert 300_000 < store.used_bytes() <= 400_000
        store.expire(0, 1, spare_since_s=98)
        assert kept() == ["99", "98", "open"]


def test_the_queue_goes_by_priority_and_lets_no_job_pass_one_that_waits_for_memory(database):
    with closing(JobStore(database)) as store:
        queue = store.queue
        for name in "long 1", "short 9", "short 1", "urgent 1":
            priority, size = name.upper().split()
            queue.put(name, Demand(Priority[priority], int(size)))

        def take(room, priorities=tuple(Priority)):
            taken = queue.take(priorities, lambda demand: demand.memory_bytes <= room)
            return taken and taken[0]

        assert queue.heartbeat() == set()
        assert [take(5), take(5), take(9)] == ["urgent 1", None, "short 9"]
        assert queue.give_back("short 9")
        queue.finish("urgent 1")
        assert [take(9, [Priority.SHORT]) for _ in range(3)] == ["short 9", "short 1", None]
        assert queue.heartbeat() == {"short 9", "short 1"}


def test_a_backup_of_a_database_in_use_has_every_job(start, tmp_path):
    database, copy = tmp_path / "jobs.db", tmp_path / "copy.db"
    with start("--database", database) as optimizer, varflow.connect(optimizer.address) as client:
        job = ended(client, client.submit("ceed30", **SHORT).job_id)
        assert "copy.db: 1." in run_cli("database", "backup", database, copy).stdout
    assert "already exists" in run_cli("database", "backup", database, copy, status=2).stderr
    assert list(tmp_path.glob("copy*")) == [copy]
    with closing(JobStore(copy)) as store:
        assert store.get(job.job_id).dispatch_result.cost == job.dispatch_result.cost


@pytest.mark.parametrize(
    ("url", "status"),
    [
        ("postgresql://user:{}@127.0.0.1:1/jobs", 1),
        ("postgresql://user:a@{}@127.0.0.1:1/jobs", 2),
        ("postgresql://user:a/{}@127.0.0.1:1/jobs", 2),
        ("postgresql://user:%zz{}@127.0.0.1:1/jobs", 2),
        ("postgresql+psycopg://user:{}@127.0.0.1:1/jobs", 2),
        ("host=127.0.0.1 password={}", 2),
    ],
)
def test_no_error_shows_a_password(url, status, tmp_path):
    source = str(shutil.copy(VERSION_1, tmp_path))
    done = CliRunner().invoke(main, ["database", "move", source, url.format(PASSWORD)])
    assert (done.exit_code, "Error" in done.stderr) == (status, True)
    assert PASSWORD not in done.output


@pytest.mark.system
def test_ten_thousand_jobs_are_listed_and_one_of_300_mb_is_fetched(start, database):
    with closing(JobStore(database)) as store:

        def add(job_id, error=""):
            job = Job(job_id=job_id, state=JOB_STATE_FAILED, options={}, progress={})
            job.create_time.GetCurrentTime()
            job.end_time.GetCurrentTime()
            summary, job.error = job.SerializeToString(), error
            row = job_id, None, b"", job.state, job.end_time.seconds, 1, 0, summary, None
            store._insert(*row, job.SerializeToString())

        store._database.atomically(lambda: [add(str(number)) for number in range(10_000)])
        add("large", "x" * (300 << 20))
    with start("--database", database) as optimizer, varflow.connect(optimizer.address) as client:
        assert [job.job_id for job in client.list_jobs()][:0:-1] == list(map(str, range(10_000)))
        assert len(client.get_job("large").error) == 300 << 20
        listed = run_cli("jobs", "list", "--server", optimizer.address).stdout
    assert "9999" in listed
