"""The job database is a stored format."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from support.jobs import ended
from support.processes import Service

import varflow
from optimizer_service.jobs.store import JobStore
from varflow_api.v1.optimizer_pb2 import JOB_STATE_FAILED, JOB_STATE_QUEUED, Job
from varflow_model.errors import InputError

# Written by release 0.1.0. Never regenerate it: add a file for each new version.
VERSION_1 = Path(__file__).parent / "data" / "jobs-v1.db"


def test_a_version_1_database_opens(evaluator, tmp_path):
    database = shutil.copy(VERSION_1, tmp_path / "file:jobs?#.db")
    flags = ["--database", database, "--keep-days", "inf"]
    with (
        Service("optimizer", "--evaluators", evaluator.address, *flags) as service,
        varflow.connect(service.address) as client,
    ):
        queued, cancelled, done = (ended(client, job.job_id) for job in client.list_jobs())
    assert (done.job_id, done.result.loss_mw) == (
        "f3a855986d974b95b70c958559866746",
        13.405444553194451,
    )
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


def test_a_full_store_forgets_those_that_ended_first():
    with closing(JobStore(None)) as store:
        store.add(Job(job_id="open", state=JOB_STATE_QUEUED), "", bytes(50_000), b"")
        for second in range(100):
            job = Job(job_id=str(second), state=JOB_STATE_FAILED, end_time={"seconds": second})
            job.progress.best_vector.extend([1.0] * 1000)
            store.add(job, "", b"", b"")
            store.end(job)

        def kept():
            return [job.job_id for _, job in store.page(1000, 1000)]

        store.expire(ended_before_s=10, max_bytes=1 << 30, spare_since_s=100)
        assert kept() == [*map(str, range(99, 9, -1)), "open"]
        store.expire(0, 400_000, 100)
        assert 300_000 < store.used_bytes() <= 400_000
        store.expire(0, 1, spare_since_s=98)
        assert kept() == ["99", "98", "open"]
