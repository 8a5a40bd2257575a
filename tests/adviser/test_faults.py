"""What the adviser survives, as a real process."""

import re
import resource
import sqlite3
import urllib.error
import urllib.request
from contextlib import closing
from urllib.parse import urlencode

import psutil
import pytest
from support import oracle
from support.control_room import Room
from support.processes import eventually, fetch

import varflow

pytestmark = pytest.mark.system


def post(adviser, action, **form):
    form["token"] = re.search('name="token" value="(.*?)"', fetch(f"{adviser.url}try"))[1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(adviser.url + action, urlencode(form).encode(), timeout=30) as page:
            return page.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.read().decode()


def test_after_a_kill_it_carries_on_with_every_decision(tmp_path, optimizer, evaluator):
    (room := Room(tmp_path)).write()
    with room.command(optimizer, evaluator) as adviser:
        first = adviser.next_cycle()
        assert "was accepted by A" in post(adviser, "accept", advice=1, by="A")
    (delivered,) = room.outbox.iterdir()
    delivered.rename(delivered.with_name(f".{delivered.name}.tmp"))  # As if killed before that.
    (room.outbox / ".advice-000002-undecided.csv.tmp").write_text("name")
    with room.command(optimizer, evaluator) as adviser:
        again = adviser.next_cycle()
        assert (again["advice"], again["kept"]) == (1, True)
        assert [m["after"] for m in again["moves"]] == [m["after"] for m in first["moves"]]
        assert "already accepted by A" in post(adviser, "accept", advice=1, by="B")
    assert list(room.outbox.iterdir()) == [delivered]
    with closing(sqlite3.connect(tmp_path / "advice.db")) as database:
        assert database.execute("SELECT count(*) FROM cycles").fetchone() == (1,)


def test_with_a_full_disk_it_advises_but_takes_no_decision(tmp_path, optimizer, evaluator):
    (room := Room(tmp_path)).write()
    with room.command(optimizer, evaluator) as adviser:
        adviser.next_cycle()
        for most_bytes, refusal in (0, "the outbox"), (4096, "the history of advice failed"):
            resource.prlimit(adviser.process.pid, resource.RLIMIT_FSIZE, (most_bytes, -1))
            assert f"Not done: {refusal}" in post(adviser, "accept", advice=1, by="A")
            assert not list(room.outbox.iterdir())
        room.write()
        assert "this cycle is not recorded" in adviser.next_cycle()["warnings"][-1]
        resource.prlimit(adviser.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
        assert "was accepted by A" in post(adviser, "accept", advice=1, by="A")


def test_a_lost_embedded_evaluator_is_replaced(tmp_path):
    (room := Room(tmp_path)).write()
    with room.command() as adviser:
        adviser.next_cycle()
        children = psutil.Process(adviser.process.pid).children()
        next(child for child in children if "powerflow" in child.cmdline()).kill()
        name = room.write(0.8)
        assert "error" in adviser.next_cycle()
        assert "STALE: a newer snapshot" in fetch(adviser.url)
        assert ((cycle := adviser.next_cycle())["snapshot"], "error" in cycle) == (name, False)


def test_a_newer_snapshot_cancels_the_search(tmp_path, optimizer, evaluator, client):
    room = Room(tmp_path, 'preset = "operations"\n[security]\noutages = "all"')
    small, room.case = room.case, oracle.matpower_case("case1354pegase")
    room.write()
    with room.command(optimizer, evaluator) as adviser:
        job = eventually(
            lambda: next((j for j in client.list_jobs() if j.state == "running"), None)
        )
        room.case = small
        name = room.write()
        assert adviser.next_cycle()["snapshot"] == name
    eventually(lambda: client.get_job(job.job_id).state == "cancelled")
    with pytest.raises(varflow.InputError, match="is not a folder"):
        varflow.Adviser("ieee14", tmp_path / "nowhere")
