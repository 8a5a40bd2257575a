"""Two optimizers on one PostgreSQL database lose no job, whatever happens to one part."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest
from support.jobs import ENDLESS, bits, ended, under_way
from support.postgres import PASSWORD
from support.processes import eventually

import varflow

SEEDS = 4
SMALL = {"method": "cpso", "iterations": 15}


@pytest.fixture
def pair(start, postgres):
    flags = "--database", postgres.new_database(), "--max-running", 3, "--log-level", "debug"
    with start(*flags) as first, start(*flags) as second:
        yield first, second


@pytest.mark.system
def test_either_optimizer_serves_any_job_and_takes_over_at_a_shutdown(start, postgres):
    flags = "--database", postgres.new_database(), "--drain", 0
    with start(*flags) as first, varflow.connect(first.address) as one:
        jobs = [one.submit("ieee14", request_id=n, **ENDLESS).job_id for n in "ab"]
        under_way(one, jobs[1])
        with start(*flags) as second, varflow.connect(second.address) as other:
            assert other.submit("ieee14", request_id="a", **ENDLESS).job_id == jobs[0]
            assert len(under_way(other, jobs[0]).progress.best_vector) == 9
            other.cancel_job(jobs[0])
            assert ended(other, jobs[0]).result.controls == ended(one, jobs[0]).result.controls
            first.process.terminate()
            eventually(lambda: second.events("job started"), 8)
            other.cancel_job(jobs[1])
            assert ended(other, jobs[1]).state == "cancelled"


@pytest.mark.parametrize("fault", ["kill", "freeze", "workers", "database"])
@pytest.mark.parametrize(
    "count", [pytest.param(40, marks=pytest.mark.system), pytest.param(200, marks=pytest.mark.slow)]
)
def test_no_job_is_lost_or_ends_twice(client, pair, postgres, fault, count):
    (victim, survivor), study = pair, varflow.load_study("ieee14")
    expected = [
        bits(ended(client, client.submit(study, seed=n, **SMALL).job_id)) for n in range(SEEDS)
    ]
    with (
        varflow.connect(f"{victim.address},{survivor.address}") as either,
        varflow.connect(survivor.address) as other,
        ThreadPoolExecutor(8) as pool,
    ):

        def submit(number):
            return [either, other][number % 2].submit(study, seed=number % SEEDS, **SMALL).job_id

        submitted = [pool.submit(submit, number) for number in range(count)]
        eventually(lambda: len(victim.events("job started")) > count / 20)
        if fault == "database":
            postgres.crash()
            postgres.start()
        elif fault == "workers":
            while not victim.metric("varflow_workers_lost_total"):
                for worker in victim.workers()[:1]:
                    with suppress(psutil.NoSuchProcess):
                        worker.kill()
        else:
            victim.process.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGSTOP)
        job_ids = [each.result() for each in submitted]
        jobs = [ended(other, job_id) for job_id in job_ids]
        assert list(map(bits, jobs)) == expected * (count // SEEDS)
        assert bool(survivor.events("job recovered")) == (fault in ("kill", "freeze"))

        if fault == "freeze":  # It wakes with results of its own for jobs that have ended.
            victim.process.send_signal(signal.SIGCONT)
            with varflow.connect(victim.address) as woken:
                eventually(lambda: all(job.ended for job in woken.list_jobs()))
        listed = {job.job_id: job.end_time for job in either.list_jobs()}
        assert listed == {job.job_id: job.end_time for job in jobs}
    ends = [event["job_id"] for each in pair for event in each.events("job ended")]
    assert len(ends) == len(set(ends)) >= count - 1
    assert PASSWORD not in victim.log() + survivor.log()
