"""Jobs run in processes of their own, and take turns by their size and their memory."""

import math
import signal
from contextlib import suppress

import psutil
import pytest
from support.jobs import ENDLESS, SHORT, SPLIT, bits, ended, under_way
from support.processes import Service, eventually

import varflow
from optimizer_service.jobs.admission import Admission
from optimizer_service.jobs.demand import Demand, Priority

pytestmark = pytest.mark.system  # They kill processes, and mostly wait.
CROWD = {"method": "pso", "population": 10_000, "iterations": 1_000_000}


@pytest.fixture(scope="module")
def small(evaluator):
    flags = "--evaluators", evaluator.address, "--max-running", 4, "--memory-mb", 400
    with Service("optimizer", *flags) as service, varflow.connect(service.address) as client:
        yield service, client


def signal_workers(optimizer, number):
    for worker in optimizer.workers():
        with suppress(psutil.NoSuchProcess):
            worker.send_signal(number)


def stop(client, *job_ids):
    for job_id in reversed(job_ids):
        client.cancel_job(job_id)
    return [ended(client, job_id) for job_id in job_ids]


def test_a_killed_worker_changes_no_answer_unless_it_keeps_dying(small, undisturbed):
    optimizer, client = small
    job_id = under_way(client, client.submit("ieee118", **SPLIT).job_id).job_id
    signal_workers(optimizer, signal.SIGKILL)
    assert bits(ended(client, job_id)) == undisturbed
    assert optimizer.metric("varflow_workers_lost_total") >= 1

    job_id = client.submit("ieee14", **ENDLESS).job_id
    eventually(lambda: signal_workers(optimizer, signal.SIGKILL) or client.get_job(job_id).ended)
    assert client.get_job(job_id).error == "its worker process died 5 times while running it"
    assert client.optimize("ieee14", **SHORT).evaluations


def test_a_cancel_is_enforced_on_a_frozen_worker(small):
    optimizer, client = small
    job_id = under_way(client, client.submit("ieee14", **ENDLESS).job_id).job_id
    frozen = optimizer.workers()
    signal_workers(optimizer, signal.SIGSTOP)
    (job,) = stop(client, job_id)
    signal_workers(optimizer, signal.SIGCONT)
    assert (job.state, job.result, len(job.progress.best_vector)) == ("cancelled", None, 9)
    eventually(lambda: not all(worker.is_running() for worker in frozen))


def test_a_time_limit_is_enforced_on_a_frozen_worker(small):
    optimizer, client = small
    job_id = under_way(client, client.submit("ieee14", time_limit_s=2, **ENDLESS).job_id).job_id
    signal_workers(optimizer, signal.SIGSTOP)
    try:
        eventually(lambda: client.get_job(job_id).ended, 30)
    finally:
        signal_workers(optimizer, signal.SIGCONT)
    job = client.get_job(job_id)
    assert (job.state, len(job.progress.best_vector)) == ("failed", 9)
    assert "after the time limit" in job.error


def with_fault(tmp_path, code):
    """An environment in which every Python process runs this code first."""
    (tmp_path / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": str(tmp_path)}


def test_a_solver_that_panics_ends_its_job_or_only_its_bound(start, tmp_path):
    panics = (
        "import clarabel, casadi\n"
        "def panic(*_): raise type('PanicException', (BaseException,), {})\n"
        "clarabel.DefaultSolver = casadi.nlpsol = panic\n"
    )
    with (
        start(env=with_fault(tmp_path, panics)) as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        failing, bounded = client.submit("ieee14"), client.submit("ieee14", bound=True, **SHORT)
        eventually(lambda: all(job.ended for job in client.list_jobs()), 30)
        assert "internal error" in client.get_job(failing.job_id).error
        assert "solver" in client.get_job(bounded.job_id).result.bound.reason


def test_jobs_run_where_the_temporary_folder_is_too_long_for_a_socket(start, tmp_path):
    (folder := tmp_path / ("x" * 110)).mkdir()
    with (
        start(env={"TMPDIR": str(folder)}) as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        assert client.optimize("ieee14", **SHORT).evaluations


def test_a_worker_that_cannot_start_says_why(start, tmp_path):
    no_more_processes = (
        "import multiprocessing.process\n"
        "def refuse(_): raise BlockingIOError(11, 'Resource temporarily unavailable')\n"
        "multiprocessing.process.BaseProcess.start = refuse\n"
    )
    with (
        start(env=with_fault(tmp_path, no_more_processes)) as optimizer,
        varflow.connect(optimizer.address) as client,
    ):
        job = ended(client, client.submit("ieee14").job_id)
    assert job.error == "no worker process could be started: Resource temporarily unavailable"


def test_short_and_urgent_jobs_pass_long_ones_and_have_the_cores_first(small):
    optimizer, client = small
    long = [client.submit("ieee14", **ENDLESS).job_id for _ in range(4)]
    for job_id in long[:3]:
        under_way(client, job_id)
    assert client.optimize("ieee14").feasible
    cores = len(psutil.Process().cpu_affinity())

    def confined():
        return sum(len(worker.cpu_affinity()) < cores for worker in optimizer.workers())

    eventually(lambda: not confined())
    assert {worker.nice() for worker in optimizer.workers()} == {psutil.Process().nice()}
    urgent = under_way(client, client.submit("ieee14", urgent=True, **ENDLESS).job_id).job_id
    eventually(lambda: confined() == 3 or cores == 1)
    assert client.get_job(long[3]).state == "queued"
    assert {job.state for job in stop(client, urgent, *long)} == {"cancelled"}


def test_jobs_wait_for_memory_and_one_that_takes_too_much_fails_alone(small):
    _, client = small
    first, second = (client.submit("ieee118", trials=3, **CROWD).job_id for _ in range(2))
    under_way(client, first)
    assert client.optimize("ieee14", **SHORT).evaluations
    assert client.get_job(second).state == "queued"
    stop(client, first, second)

    assert (
        "400 MB of memory"
        in ended(client, client.submit("ieee118", trials=25, **CROWD).job_id).error
    )
    assert client.optimize("ieee14", **SHORT).evaluations


@pytest.mark.parametrize(("places", "long"), [(1, 1), (3, 3), (4, 3), (16, 15), (64, 60)])
def test_places_are_kept_for_short_jobs(places, long):
    admission = Admission(places, 1)
    assert [admission.free_places(each, []) for each in Priority] == [long, places, places]
    assert admission.fits([], Demand(Priority.LONG, math.inf))


def test_outcomes_are_counted(small):
    optimizer, client = small
    for scale, outcome, options in (
        (1, "feasible", SHORT | {"method": "auto"}),
        (2.5, "infeasible", SHORT),
        (9, "unsolved", SHORT),
        (2.5, "infeasible", ENDLESS | {"time_limit_s": 0.1}),
    ):
        labels = {"outcome": outcome, "cut_short": str("time_limit_s" in options).lower()}
        before = optimizer.metric("varflow_job_outcomes_total", **labels)
        client.optimize(varflow.load_study("ieee14").replace(load_scale=scale), **options)
        assert optimizer.metric("varflow_job_outcomes_total", **labels) == before + 1


def test_workers_end_with_their_optimizer(small):
    optimizer, client = small
    under_way(client, client.submit("ieee14", **ENDLESS).job_id)
    family = psutil.Process(optimizer.process.pid).children(recursive=True)
    optimizer.process.kill()

    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    eventually(lambda: not any(map(is_alive, family)))


def test_an_embedded_optimizer_starts_a_process_only_for_a_second_job(evaluator):
    """It starts them afresh, as on Windows and macOS, where they cannot be forked."""
    with varflow.connect(powerflow=evaluator.address) as client:
        alone = ended(client, client.submit("ieee14", **SHORT).job_id)
        process = psutil.Process(client._services._embedded["optimizer"]._process.pid)
        under_way(client, client.submit("ieee14", **ENDLESS).job_id)
        assert process.children() == []
        assert bits(ended(client, client.submit("ieee14", **SHORT).job_id)) == bits(alone)
        assert process.children() != []
