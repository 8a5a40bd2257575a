"""Whatever a release stored opens whole today. `samples.py` made the samples with its code."""

import csv
import json
import shutil
from contextlib import closing
from pathlib import Path

import psycopg
import pytest
from click.testing import CliRunner
from released.samples import contents
from support.jobs import ended
from support.postgres import PostgresServer
from support.processes import Service

import varflow
from varflow._cli import main

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("data/*/contents.json"))
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def each_sample(pattern):
    paths = [path for folder in FOLDERS for path in sorted(folder.glob(pattern))]
    paths = [path for path in paths if path.name != "contents.json"]
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.name}")


def recorded(path):
    return json.loads(path.with_name("contents.json").read_text())[path.name]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@each_sample("*.toml")
def test_a_study_file_means_the_same(path):
    old = recorded(path)
    assert contents(varflow.load_study(path), old) == old


@each_sample("*.json")
def test_a_saved_result_opens_whole_and_can_be_saved_again(path, tmp_path):
    old, saved = recorded(path), varflow.load_result(path)
    assert contents(saved, old) == old
    assert varflow.tables(saved.result)

    varflow.save_result(saved.study, saved.result, tmp_path / path.name)
    del old["version"]
    assert contents(varflow.load_result(tmp_path / path.name), old) == old


@each_release
def test_a_saved_result_can_be_put_to_use(folder, client, tmp_path):
    saved = varflow.load_result(folder / "optimize-bound.json")
    study, result = saved.study, saved.result
    assert client.powerflow(study, result.vector).loss_mw == pytest.approx(result.loss_mw)
    varflow.save_case(study, result, tmp_path / "after.m")
    assert client.powerflow(tmp_path / "after.m").loss_mw == pytest.approx(result.loss_mw)
    assert client.optimize(study, start=result).feasible


@each_release
def test_a_moves_file_leads_to_its_result(folder, evaluator):
    words = ["powerflow", folder / "full.toml", "--moves", folder / "optimize.csv", "--json"]
    done = CliRunner().invoke(main, [*map(str, words), "--server", evaluator.address])
    assert (done.exit_code, done.stderr) == (0, "")
    old, now = recorded(folder / "optimize.json")["result"]["after"], json.loads(done.stdout)
    assert now["loss_mw"] == pytest.approx(old["loss_mw"])
    assert [bus["vm_pu"] for bus in now["buses"]] == pytest.approx(old["buses"]["vm_pu"])


@each_sample("*.csv")
def test_a_saved_result_gives_the_same_moves_file(path, tmp_path):
    """Other programs read these files. Columns may be added after those that they know."""
    varflow.save_moves(varflow.load_result(path.with_suffix(".json")).result, tmp_path / path.name)
    old, now = rows(path), rows(tmp_path / path.name)
    assert [list(row.items())[: len(old[0])] for row in now] == [list(row.items()) for row in old]


def check_jobs(sample, database, evaluator):
    olds = recorded(sample)
    flags = "--database", database, "--keep-days", 36_500  # Or the samples would expire.
    with (
        Service("optimizer", "--evaluators", evaluator.address, *flags) as optimizer,
        varflow.connect(optimizer.address, evaluator.address) as client,
    ):
        assert [job.job_id for job in client.list_jobs()] == [old["job_id"] for old in olds]
        for old in olds:
            job = ended(client, old["job_id"])
            if old["end_time"] is None:
                assert job.state == "succeeded", job.error
                names = recorded(sample.with_name("day.toml"))["controls"]["names"]
                assert [setting.name for setting in job.result.controls] == names
                assert job.result.feasible
                old = {key: old[key] for key in ("label", "options", "create_time")}
            assert contents(job, old) == old

        with pytest.raises(varflow.InputError, match=olds[-1]["job_id"]):
            client.submit("ceed30", request_id="first")
        added = client.submit("ceed30")
        assert next(client.list_jobs()).job_id == added.job_id


@each_sample("jobs.db")
def test_a_sqlite_database_keeps_its_ended_jobs_and_runs_the_rest(path, evaluator, tmp_path):
    check_jobs(path, shutil.copy(path, tmp_path), evaluator)


@pytest.mark.system
@each_sample("jobs.sql")
def test_a_postgres_database_keeps_its_ended_jobs_and_runs_the_rest(path, evaluator):
    with closing(PostgresServer()) as server:
        with psycopg.connect(url := server.new_database()) as connection:
            connection.execute(path.read_text())
        check_jobs(path, url, evaluator)
