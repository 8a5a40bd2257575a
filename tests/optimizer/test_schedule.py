"""Schedules, against exact figures, brute force and PYPOWER."""

import csv
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower import idx_brch, idx_bus
from support import jobs, oracle
from support.processes import run_cli, run_json
from support.studies import bundled

import varflow
from optimizer_service.schedule.paths import Choices, cheapest_path

SCALES = [0.55, 0.5, 0.7, 1.0, 1.2, 1.1, 0.8, 0.6, 0.9, 1.25, 1.05, 0.65]
DAY = {"time": [f"{hour:02}:00" for hour in range(12)], "load_scale": SCALES}
# Ipopt at every pair of positions, and then dynamic programming.
EXACT_MWH = {(0, 0): 117.6401, (2, 1): 117.3275, (4, 3): 117.1887, (8, 6): 116.9472, None: 116.8417}


def case14():
    case = oracle.matpower_case("ieee14")
    case["branch"][oracle.branch_row(case, "5-6"), idx_brch.TAP], case["bus"][8, idx_bus.BS] = (
        0.95,
        20,
    )
    return case


def day_study(tap="", shunt=""):
    return f"""
        [controls.voltages]
        range = [0.95, 1.1]
        [[controls.taps]]
        branches = ["5-6"]
        range = [0.9, 1.1]
        step = 0.025
        {tap}
        [[controls.shunts]]
        buses = [9]
        range_mvar = [0, 40]
        step_mvar = 10
        {shunt}
        [limits]
        load_voltage = [0.95, 1.1]
        generator_q = "except-slack"
        slack_p = false
    """


def travelled(result, name):
    start = next(control.position_before for control in result.controls if control.name == name)
    return abs(np.diff([start, *(period.positions[name] for period in result.periods)])).sum()


@pytest.mark.parametrize(
    "budget", [(2, 1), *(pytest.param(b, marks=pytest.mark.slow) for b in EXACT_MWH if b != (2, 1))]
)
def test_the_day_under_budgets(client, load, budget):
    study = load(day_study(*(f"max_operations = {n}" for n in budget or ())), case14())
    result = client.schedule(study, DAY)
    assert result.feasible
    assert result.loss_mwh == pytest.approx(EXACT_MWH[budget], abs=0.01)
    assert result.unbudgeted_loss_mwh == pytest.approx(EXACT_MWH[None], abs=0.01)
    for name, most in zip(("tap:5-6", "shunt:9"), budget or (99, 99), strict=True):
        assert result.operations[name] == travelled(result, name) <= most
    for period, scale in zip(result.periods, SCALES, strict=True):
        case = oracle.with_settings(case14(), *zip(*period.settings.items(), strict=True))
        case["bus"][:, [idx_bus.PD, idx_bus.QD]] *= scale
        solved = oracle.solve(case)
        assert period.loss_mw == pytest.approx(oracle.loss_mw(solved), abs=1e-6)
        assert period.most_vm_pu == pytest.approx(solved["bus"][:, idx_bus.VM].max())


@given(st.integers(0, 10**6))
def test_the_cheapest_path_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    positions = [np.array([[0.0, 1, 2], [1, 0, 1]]), np.array([[0.0, 1]])]
    states = [range(3), range(2)]
    devices = [
        Choices(
            abs(parts[:, :, None] - parts[:, None]),
            rng.integers(parts.shape[1]),
            rng.choice([0, 1, 3, np.inf], len(parts)),
            rng.choice([0, 0.2], len(parts)),
        )
        for parts in positions
    ]
    costs = rng.random((3, 3, 2))

    def total(path):
        cost = sum(each[a, b] for each, (a, b) in zip(costs, path, strict=True))
        for device, parts, own in zip(devices, positions, np.transpose(path), strict=True):
            used = abs(np.diff(parts[:, [device.start, *own]])).sum(axis=1)
            cost += used @ device.price if (used <= device.budget).all() else np.inf
        return cost

    least = min(map(total, itertools.product(itertools.product(*states), repeat=3)))
    assert total(cheapest_path(costs, devices)) == pytest.approx(least)


def test_many_devices_keep_their_budgets_gangs_and_locks(client, load):
    text = bundled("ieee57", stepped=True, taps="max_operations = 3\nganged = true")
    study = load(
        text.replace(
            "[controls.voltages]", '[controls]\nlocked = ["shunt:18"]\n[controls.voltages]'
        )
    )
    profile = {"time": ["00:00", "06:00", "09:00", "20:00"], "load_scale": [0.8, 0.95, 1.03, 0.9]}
    result = client.schedule(study, profile, parameters={"effort": 0.1})
    assert [period.hours for period in result.periods] == [6, 3, 11, 11]
    assert max(count for name, count in result.operations.items() if name.startswith("tap")) == 3
    assert result.operations["shunt:18"] == 0
    assert result.unbudgeted_loss_mwh <= result.loss_mwh < 0.95 * result.unchanged_loss_mwh
    vectors = np.array(
        [[p.settings[name] for name in study.controls.names] for p in result.periods]
    )
    assert ((study.controls.snap(vectors) == vectors) | (vectors == study.controls.present)).all()
    now, then = (
        client.evaluate(study, v, load_scale=profile["load_scale"]) for v in (None, vectors)
    )
    assert (then.worst_violation_pu <= now.worst_violation_pu + 1e-5).all()
    assert then.feasible.tolist() == [period.feasible for period in result.periods]


def test_a_price_stops_operations_that_save_less(client, load):
    profile = {key: values[:3] for key, values in DAY.items()}
    result = client.schedule(load(day_study(*["move_cost = 1"] * 2), case14()), profile)
    assert (sum(result.operations.values()), result.move_cost) == (0, 0)
    assert result.unbudgeted_loss_mwh < result.loss_mwh


def test_outages_and_a_period_beyond_help(client, load):
    security = '[security]\noutages = ["6-13", "9-14", "2-3"]\nvoltage = [0.97, 1.1]'
    study = load(day_study("max_operations = 1", "max_operations = 1") + security, case14())
    profile = {"time": ["01:00", "02:00", "03:00"], "load_scale": [0.7, 1.0, 1.7]}
    result = client.schedule(study, profile, parameters={"effort": 0.1})
    assert [period.feasible for period in result.periods] == [True, True, False]
    assert result.periods[2].violations
    vectors = [list(map(period.settings.get, study.controls.names)) for period in result.periods]
    now, then = (
        client.evaluate(
            study, v, load_scale=profile["load_scale"], details=True
        ).details.outage_violation_pu
        for v in (None, vectors)
    )
    assert (then[:2] <= now[:2] + 1e-5).all()


def test_a_job_that_is_stopped_has_every_period(client):
    profile = {
        "time": [f"{m // 60}:{m % 60:02}" for m in range(0, 1440, 5)],
        "load_scale": [0.9] * 288,
    }
    result = client.schedule("ieee118", profile, time_limit_s=0.7)
    assert (result.search.stop_reason, len(result.periods), result.unbudgeted_loss_mwh) == (
        "time_limit",
        288,
        None,
    )
    job = client.submit("ieee118", profile=profile)
    next(now for now in client.watch_job(job.job_id) if now.progress.fraction > 0)
    client.cancel_job(job.job_id)
    result = jobs.ended(client, job.job_id).schedule_result
    assert result.search.stop_reason == "cancelled"
    assert result.periods[0].settings != result.periods[-1].settings


def test_what_a_schedule_cannot_take_is_refused(client, load):
    with pytest.raises(varflow.InputError, match="max_moves: is for one snapshot"):
        client.schedule(load(bundled("ieee14", limits="max_moves = 2")), DAY)
    with pytest.raises(varflow.InputError, match="method: cannot be chosen"):
        client.schedule("ieee14", DAY, method="pso")


def test_the_command_and_its_files(optimizer, tmp_path):
    (tmp_path / "s.toml").write_text(bundled("ieee14", stepped=True, taps="max_operations = 2"))
    (tmp_path / "day.csv").write_text(
        "Winter\nDate;Time;load_scale\n31.01.2025;23:00;0,6\n01.02.2025;00:00;110%\n"
    )
    command = "schedule", "s.toml", "day.csv", "--server", optimizer.address
    files = "--save-moves", "m.csv", "--save-result", "r.json"
    found = run_json(*command, *files, cwd=tmp_path)
    assert found["loss_mwh"] == pytest.approx(sum(period["loss_mw"] for period in found["periods"]))
    settings = {control["name"]: control["before"] for control in found["controls"]}
    for row in csv.DictReader((tmp_path / "m.csv").read_text().splitlines()):
        assert float(row["before"]) == settings[row["name"]]
        settings[row["name"]] = float(row["after"])
    assert settings == found["periods"][-1]["settings"]
    saved = varflow.load_result(tmp_path / "r.json")
    assert saved.result.loss_mwh == found["loss_mwh"]
    assert list(varflow.plots(saved.study, saved.result)) == ["positions", "voltages", "losses"]
    assert varflow.tables(saved.result)["periods"]["time"] == [
        "31.01.2025 23:00",
        "01.02.2025 00:00",
    ]
    assert "Energy lost" in run_cli(*command, cwd=tmp_path).stdout
