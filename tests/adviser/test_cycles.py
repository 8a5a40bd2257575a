"""The adviser's loop, with its advice applied and checked by PYPOWER."""

import csv
import json
import sqlite3
from contextlib import closing

import pytest
from support import oracle
from support.control_room import RULES, Room, morning, settings_of
from support.processes import run_cli

import varflow

FOR_EVER = {"max_age_s": 1e10}


def losses(room):
    return oracle.loss_mw(oracle.solve(room.case))


@pytest.fixture
def room(tmp_path):
    return Room(tmp_path, start=morning())


def test_advice_stands_through_noise_and_is_never_reversed(room, optimizer, evaluator):
    with room.adviser(optimizer, evaluator) as adviser:
        first, *later = (room.step(adviser, noise=0.005) for _ in range(3))
        assert len(first.moves) > 2
        assert all(c.kept and settings_of(c) == settings_of(first) for c in later)
        before, ways, cycle = losses(room), {}, later[-1]
        for _ in range(12):
            for move in cycle.moves:
                assert ways.setdefault(move.name, move.after > move.before) == (
                    move.after > move.before
                )
            room.make(settings_of(cycle))
            cycle = room.step(adviser, noise=0.005)
        assert (cycle.moves, cycle.kept) == ((), True)
        assert losses(room) < 0.95 * before


def test_a_move_is_reversed_for_a_real_violation_but_not_for_a_trifle(
    tmp_path, optimizer, evaluator
):
    rules = RULES.replace("load_voltage = [0.95, 1.1]", "load_voltage = [0.95, 1.07]")
    room = Room(tmp_path, rules.replace("q_limits = true", "q_limits = false"), morning())
    with room.adviser(optimizer, evaluator) as adviser:
        raised = set()
        while (cycle := room.step(adviser)).moves:
            raised |= {move.name for move in cycle.moves if move.after > move.before}
            room.make(settings_of(cycle))
        bus = room.case["bus"]
        while oracle.solve(room.case)["bus"][bus[:, 1] == 1, 7].max() < 1.0701:
            bus[8, 5] += 0.2
        cycle = room.step(adviser)
        assert (cycle.violations > 0, cycle.moves) == (True, ())
        bus[8, 5] += 12
        cycle = room.step(adviser)
        assert raised & {move.name for move in cycle.moves if move.after < move.before}
        room.make(settings_of(cycle))
        assert oracle.solve(room.case)["bus"][bus[:, 1] == 1, 7].max() < 1.07001


def test_each_device_keeps_to_its_operations_for_the_day(tmp_path, optimizer, evaluator):
    room = Room(
        tmp_path, RULES.replace("step = 0.005", "step = 0.005\nmax_operations = 5"), morning()
    )
    with room.adviser(optimizer, evaluator) as adviser:
        while (cycle := room.step(adviser)).moves:
            room.make(settings_of(cycle))
        assert room.case["gen"][0, 5] == pytest.approx(1.06 + 5 * 0.005)
        room.count += 300
        assert "voltage:1" in settings_of(room.step(adviser))


def test_a_tolerance_does_not_add_up(tmp_path, optimizer, evaluator, client):
    security = 'voltage = [0.9, 1.07]\ntolerance = 0.006\nexisting_violations = "tolerate"'
    room = Room(tmp_path, RULES.replace("voltage = [0.95, 1.12]", security), morning())
    worst = []
    with room.adviser(optimizer, evaluator) as adviser:
        for _ in range(5):
            room.make(settings_of(cycle := room.step(adviser)))
            study = varflow.load_study(
                tmp_path / "rules.toml", case=room.snapshots / cycle.snapshot
            )
            worst.append(client.contingencies(study).outages[0].worst_violation_pu)
    assert worst[0] + 0.002 < max(worst) <= worst[0] + 0.006 + 1e-5


def test_accepted_moves_are_delivered_seen_and_counted(room, optimizer, evaluator):
    before, history = losses(room), room.folder / "advice.db"
    with room.adviser(optimizer, evaluator, history=history, **FOR_EVER) as adviser:
        cycle = room.step(adviser)
        chosen = dict(list(settings_of(cycle).items())[:-1])
        tried = adviser.try_moves(cycle.advice, chosen)
        path = adviser.accept(cycle.advice, chosen, by="A", reason="=1+1")
        with pytest.raises(varflow.InputError, match="was already accepted by A"):
            adviser.accept(cycle.advice, by="B")
    assert list(room.outbox.iterdir()) == [path]
    rows = csv.DictReader(path.read_text("utf-8-sig").splitlines())
    assert {row["name"]: float(row["after"]) for row in rows} == chosen
    room.make(chosen)
    study = varflow.load_study(room.folder / "rules.toml", case=room.case)
    with varflow.connect(powerflow=evaluator.address) as client:
        saved_mw = cycle.loss_mw - client.powerflow(study).loss_mw
    assert tried.saving_mw == pytest.approx(saved_mw)
    assert saved_mw == pytest.approx(before - losses(room), abs=0.05)
    with room.adviser(optimizer, evaluator, history=history) as adviser:
        *_, last = (room.step(adviser) for _ in range(3))
    assert last.advice > cycle.advice
    assert last.saved_mwh == pytest.approx(saved_mw * 2.5 / 12)


def test_harmful_stale_or_replaced_advice_is_refused(room, optimizer, evaluator):
    with (
        room.adviser(optimizer, evaluator) as adviser,
        pytest.raises(varflow.InputError, match="is stale"),
    ):
        adviser.accept(room.step(adviser).advice, by="A")
    (room.folder / "rules.toml").write_text(RULES.replace("[0.95, 1.12]", "[0.99, 1.12]"))
    with room.adviser(optimizer, evaluator, **FOR_EVER) as adviser:
        *_, cycle = adviser.once()
        lowered = {name: 0.95 for name in settings_of(cycle) if name.startswith("voltage")}
        with pytest.raises(varflow.InputError, match=r"would do harm: .*after losing"):
            adviser.accept(cycle.advice, lowered, by="A")
        with pytest.raises(varflow.InputError, match="is not among the advised moves"):
            adviser.try_moves(cycle.advice, {"voltage:99": 1.0})
        adviser.lock(name := cycle.moves[0].name, by="A")
        with pytest.raises(varflow.InputError, match="the locks have changed"):
            adviser.accept(cycle.advice, by="A")
        assert name not in settings_of(room.step(adviser))
        with pytest.raises(varflow.InputError, match="has been replaced"):
            adviser.accept(cycle.advice, by="A")
    assert not room.outbox.exists()


def test_half_written_and_bad_files_are_reported_and_the_newest_is_taken(
    room, optimizer, evaluator
):
    with room.adviser(optimizer, evaluator) as adviser:
        cycles, (_, newest) = adviser.follow(), (room.write(), room.write())
        assert next(cycles).snapshot == newest
        half, text = room.snapshots / "20250602_0610.m", room.text(1.01)
        half.write_text(text[: len(text) // 2])
        assert half.name in next(cycles).error
        half.write_text(text)
        assert ((cycle := next(cycles)).snapshot, cycle.error, cycle.kept) == (half.name, "", True)


def test_the_history_keeps_to_its_size_and_its_decisions(room, optimizer, evaluator):
    history = room.folder / "advice.db"
    with room.adviser(optimizer, evaluator, history=history, history_mb=0.001) as adviser:
        adviser.reject(room.step(adviser).advice, by="A", reason="Not now")
        with pytest.raises(varflow.ServiceError, match="another process is using"):
            room.adviser(optimizer, evaluator, history=history)
    with closing(sqlite3.connect(history)) as database:
        assert database.execute("SELECT count(*) FROM cycles").fetchone() == (0,)
        assert database.execute("SELECT reason FROM decisions").fetchall() == [("Not now",)]
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(varflow.InputError, match="written by a later varflow"):
        room.adviser(optimizer, evaluator, history=history)


def test_the_command_gives_a_line_for_each_file(tmp_path, optimizer, evaluator):
    room = Room(tmp_path)
    room.count = 9
    names = [room.write(), room.write()]
    (room.snapshots / "state11.m").write_text("mpc.bus = [")
    services = "--server", optimizer.address, "--evaluators", evaluator.address
    done = run_cli("advise", "rules.toml", "snapshots", "--once", "--json", *services, cwd=tmp_path)
    *good, bad = map(json.loads, done.stdout.splitlines())
    assert [line["snapshot"] for line in good] == names
    assert all(
        {"name", "after"} <= move.keys() and "error" not in line
        for line in good
        for move in line["moves"]
    )
    assert (good[0]["kept"], good[1]["kept"], bad.keys()) == (False, True, {"snapshot", "error"})
    assert {path.name for path in tmp_path.iterdir()} == {"rules.toml", "snapshots"}
