"""What a schedule promises of each physical device and each outage, counted from its own list."""

import csv
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import harm, jobs, oracle
from support.studies import bundled

import varflow
from varflow._results.layout.schedule import schedule_blocks

INPUTS = Path(__file__).parent / "schedules"
TWO = {"time": ["00:00", "01:00"], "load_scale": [1.0, 0.8]}
QUICK = {"parameters": {"effort": 0.02}}
DAY = {"time": ["00:00", "06:00", "12:00", "18:00"], "load_scale": [0.7, 0.9, 1.05, 1.0]}


def switching_list(result, folder):
    varflow.save_moves(result, folder / "moves.csv")
    return list(csv.DictReader((folder / "moves.csv").read_text().splitlines()))


def work_by_device(rows):
    work = Counter()
    for row in rows:
        banks = [bank.split(": ") for bank in row["banks"].split(", ") if bank]
        for name, positions in banks:
            work[name] += abs(np.diff([int(each) for each in positions.split(" to ")])[0])
        if row["position_after"] and not banks:
            work[row["name"]] += max(
                abs(int(row["position_after"]) - int(row["position_before"])), 1
            )
        elif not banks:
            work[row["name"]] += 1
    return work


def sizes(rows):
    return [abs(float(row["after"]) - float(row["before"])) for row in rows]


def check_no_harm(client, study, result, scales):
    for period, scale in zip(result.periods, scales, strict=True):
        own = study.replace(load_scale=scale)
        vector = [period.settings[name] for name in study.controls.names]
        now, then = (harm.in_real_life(client, own, v) for v in (None, vector))
        assert then.converged
        before, after = harm.sizes(now), harm.sizes(then)
        assert all(size <= before.get(key, 0) + harm.TOLERANCE_PU for key, size in after.items())
        assert period.no_worse
        assert period.feasible == client.powerflow(own, vector).feasible


def test_a_secure_outage_stays_secure(client):
    study = varflow.load_study(INPUTS / "outage_worsened.toml")
    result = client.schedule(study, {"time": ["00:00"], "load_scale": [0.42]}, **QUICK)
    check_no_harm(client, study, result, [0.42])
    assert result.periods[0].moves


@pytest.mark.parametrize("name", ["gang", "banks"])
def test_each_transformer_of_a_gang_and_each_bank_keeps_the_budget(client, tmp_path, name):
    limited = client.schedule(INPUTS / f"{name}.toml", TWO)
    assert max(work_by_device(switching_list(limited, tmp_path)).values(), default=0) <= 1
    assert not limited.over_budget
    study = varflow.load_study(INPUTS / f"{name}.toml")
    wider = study.replace(controls={"taps" if name == "gang" else "shunts": {"max_operations": 4}})
    free = client.schedule(wider, TWO)
    work = work_by_device(switching_list(free, tmp_path))
    assert 0 < max(work.values()) <= 4
    assert work.total() == sum(free.operations.values())
    assert name == "gang" or set(work) == {"CA", "CB"}


def test_no_tap_moves_by_less_than_its_least_change(client, tmp_path):
    rows = switching_list(client.schedule(INPUTS / "minchange.toml", TWO), tmp_path)
    assert min(sizes(rows), default=1) >= 0.04


@pytest.mark.parametrize("least", [None, 0.004])
def test_no_set_point_changes_by_less_between_periods(client, tmp_path, least):
    study = varflow.load_study("ieee30").replace(controls={"voltages": {"min_change": least}})
    scales = [1.0, 0.999, 0.98, 0.9]
    result = client.schedule(study, DAY | {"load_scale": scales})
    rows = [row for row in switching_list(result, tmp_path) if row["name"].startswith("voltage")]
    assert min(sizes(rows)) >= (least or 1e-4) - 1e-9
    assert result.feasible
    assert result.loss_mwh < 0.93 * result.unchanged_loss_mwh


@pytest.mark.parametrize("stepped", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_set_points_have_budgets_and_prices(client, load, tmp_path, stepped):
    study = load(bundled("ieee14", stepped=stepped, q="none"))
    free = client.schedule(study, DAY, **QUICK)
    result = client.schedule(
        study.replace(controls={"voltages": {"max_operations": 1}}), DAY, **QUICK
    )
    work = work_by_device(switching_list(result, tmp_path))
    assert max(count for name, count in work.items() if name.startswith("voltage")) == 1
    assert work == {k: n for k, n in (result.operations | result.changes).items() if n}
    saving_mwh = free.unchanged_loss_mwh - free.loss_mwh
    assert result.feasible
    assert result.unchanged_loss_mwh - result.loss_mwh > 0.85 * saving_mwh
    dear = client.schedule(study.replace(controls={"voltages": {"move_cost": 100}}), DAY, **QUICK)
    assert not any(n for name, n in dear.changes.items() if name.startswith("voltage"))
    assert f"of targets alone: {sum(result.changes.values())}." in str(schedule_blocks(result))


def test_the_moves_at_each_time_are_in_a_safe_order(client):
    study = varflow.load_study("ieee30")
    result = client.schedule(study, DAY)
    now = dict(zip(study.controls.names, study.controls.present, strict=True))
    for period, scale in zip(result.periods, DAY["load_scale"], strict=True):
        states = [list(now.values())]
        states += [list((now := now | step.settings).values()) for step in period.plan]
        assert now == period.settings
        totals = client.evaluate(
            study.replace(load_scale=scale), states, q_limits=True
        ).total_violation_pu
        flagged = sum(step.added_violation_pu for step in period.plan)
        assert totals.max() <= totals[0] + totals[-1] + flagged + 1e-4
        assert {move.name for move in period.moves} == {n for s in period.plan for n in s.settings}


def test_a_strained_grid_keeps_every_promise(client, tmp_path):
    check_a_strained_grid(client, tmp_path, 0, all_stepped=True)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_any_strained_grid_keeps_every_promise(client, tmp_path_factory, seed, all_stepped):
    check_a_strained_grid(client, tmp_path_factory.mktemp("list"), seed, all_stepped)


def check_a_strained_grid(client, folder, seed, all_stepped):
    case, rng = harm.strained_case(seed), np.random.default_rng(seed)
    taps = case["branch"][case["branch"][:, 8] != 0][:1].copy()
    taps[:, 8] += rng.choice([0, 0.025])
    case["branch"] = np.vstack([case["branch"], taps])
    bare, budget = varflow.load_study(case), int(rng.integers(1, 4))
    controls = {
        "voltages": {"step": 0.005, "max_operations": 4} if all_stepped else {"min_change": 0.004},
        "taps": {"step": 0.0125, "max_operations": budget, "min_change": 0.02},
        "shunts": {"step_mvar": 2, "max_operations": budget},
    }
    outages = rng.choice(bare.replace(security={"outages": "all"}).outages, 3, replace=False)
    limits, scales = {"taps_together": True}, rng.uniform(0.7, 1.05, 2).round(2).tolist()
    study = bare.replace(controls=controls, limits=limits, security={"outages": outages.tolist()})
    result = client.schedule(study, {"time": TWO["time"], "load_scale": scales}, **QUICK)
    check_no_harm(client, study, result, scales)
    rows = switching_list(result, folder)
    for name, count in work_by_device(rows).items():
        assert count <= (4 if name.startswith("voltage") else budget)
    for kind, least in ("tap", 0.02), ("voltage", 0 if all_stepped else 0.004):
        assert min(sizes(r for r in rows if r["name"].startswith(kind)), default=1) > least - 1e-9


def heavy_day():
    study = varflow.load_study(oracle.matpower_path("case300"), security={"outages": "all"})
    times = [f"{minute // 60}:{minute % 60:02}" for minute in range(0, 1440, 15)]
    return study, {"time": times, "load_scale": [1.0] * len(times)}


def test_a_time_limit_holds_with_outages_and_leaves_the_violations(client):
    result = client.schedule(*heavy_day(), time_limit_s=0.5)
    last = result.periods[-1]
    assert (result.search.stop_reason, last.outages_unchecked) == ("time_limit", True)
    assert last.violations
    assert "no time to solve the outages" in str(schedule_blocks(result))


def test_a_cancel_with_outages_leaves_a_result(client):
    study, profile = heavy_day()
    job = client.submit(study, profile=profile)
    next(now for now in client.watch_job(job.job_id) if "period at" in now.progress.phase)
    client.cancel_job(job.job_id)
    result = jobs.ended(client, job.job_id).schedule_result
    assert (result.search.stop_reason, len(result.periods)) == ("cancelled", 96)


def test_the_cap_on_evaluations_is_for_the_whole_schedule(client):
    enough = client.schedule("ieee14", DAY).evaluations
    result = client.schedule("ieee14", DAY, max_evaluations=enough // 2)
    assert result.search.cut_short
    assert result.evaluations <= enough // 2
    assert result.periods[0].moves


def test_set_points_that_cannot_stay_within_limits_change_by_enough(client, tmp_path):
    study = varflow.load_study("ieee57").replace(controls={"voltages": {"min_change": 5e-4}})
    scales = [0.8, 0.83, 0.85, 0.84]
    result = client.schedule(study, DAY | {"load_scale": scales, "generation_scale": scales})
    rows = [row for row in switching_list(result, tmp_path) if row["name"].startswith("voltage")]
    assert min(sizes(rows)) >= 5e-4 - 1e-9
    assert result.feasible


def test_nearly_equal_periods_both_end_within_limits(client, tmp_path):
    """Nearly every set-point would change by too little, and none can stay."""
    scales = [0.7, 0.7002]
    profile = TWO | {"load_scale": scales, "generation_scale": scales}
    result = client.schedule("ieee118", profile, **QUICK)
    rows = [row for row in switching_list(result, tmp_path) if row["name"].startswith("voltage")]
    assert min(sizes(rows)) >= 1e-4 - 1e-9
    assert result.feasible
    assert result.periods[1].loss_mw == pytest.approx(result.periods[0].loss_mw, abs=0.1)
