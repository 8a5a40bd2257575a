"""Schedules for a day: their time and memory, by the number of periods. Use an idle machine."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import varflow
from benchmarks.auto import peak_gb
from benchmarks.measuring import against, figure, heading, print_machine, row
from benchmarks.outage_check import losses_with_q_limits
from benchmarks.service import Service, connected
from benchmarks.workloads import case_path, every_control
from varflow._files.cases.matlab.writer import case_text

OPERATIONS = 4
MOST_S = {("ieee118", 96): 60.0, ("case1354pegase", 24): 300.0}


def budgeted(study: varflow.Study) -> varflow.Study:
    budget = {"max_operations": OPERATIONS}
    return study.replace(controls={"taps": budget, "shunts": budget})


def day(periods: int) -> dict[str, list[str] | np.ndarray]:
    """Loads and generation between 70% and 100%, with a morning and an evening peak."""
    minutes = np.arange(periods) * 1440 // periods
    shape = sum(np.exp(-(((minutes / 60 - hour) / 3.5) ** 2)) for hour in (10, 19))
    scale = 0.7 + 0.3 * shape / np.max(shape)
    times = [f"{minute // 60:02}:{minute % 60:02}" for minute in minutes]
    return {"time": times, "load_scale": scale, "generation_scale": scale}


def write_snapshots(folder: Path, name: str) -> Path:
    """A day with a line out from 08:00 to 16:00 and a unit that starts at 06:00, and its study."""
    struct = varflow.load_study(case_path(name))._case.struct
    running = np.flatnonzero((struct["gen"][:, 7] > 0) & (struct["gen"][:, 1] > 0))
    unit = running[np.argsort(struct["gen"][running, 1])[len(running) // 2]]
    lines = varflow.load_study(case_path(name), security={"outages": {"kv": [300, 400]}}).outages
    ends = np.array([line.partition("#")[0].split("-") for line in lines], np.float64)
    twin = ends[["#2" in line for line in lines]][0]
    line = np.flatnonzero((np.sort(struct["branch"][:, :2]) == np.sort(twin)).all(axis=1))[0]
    (folder / "day").mkdir()
    for hour, scale in enumerate(day(24)["load_scale"]):
        case = {key: struct[key].copy() for key in ("bus", "gen", "branch")}
        case["bus"][:, 2:4] *= scale
        case["gen"][:, 1] *= scale
        case["gen"][unit, 7] = hour >= 6
        case["branch"][line, 10] = not 8 <= hour < 16
        text = case_text({**struct, **case}, "grid", [])
        (folder / "day" / f"grid_{hour:02}.m").write_text(text)
    (folder / "rules.toml").write_text(f'preset = "operations"\n[security]\noutages = {lines}')
    return folder / "rules.toml"


def snapshots(client: varflow.Client, services: list[Service]) -> None:
    heading(
        "24 snapshots of 500 buses, with the operations preset",
        *("Outages", "Unchanged, MWh", "Scheduled", "Each period's optimum", "Operations"),
        *("Job, s", "Peak memory, GB", "PYPOWER's losses differ by, MW"),
    )
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        study = write_snapshots(folder := Path(name), "case_ACTIVSg500")
        started = time.perf_counter()
        result = client.schedule(study, folder / "day")
        seconds = time.perf_counter() - started
        varflow.save_snapshots(study, folder / "day", result, folder / "new")
        files = sorted((folder / "new").iterdir())
        losses = np.array([losses_with_q_limits(file) for file in files])
        energies = result.unchanged_loss_mwh, result.loss_mwh, result.unbudgeted_loss_mwh
        row(
            len(varflow.load_study(study, case=files[-1]).outages),
            *(f"{mwh:,.1f}" for mwh in energies),
            sum(result.operations.values()),
            against(seconds, most=300),
            against(sum(map(peak_gb, services)), most=2),
            f"{abs(losses - [period.loss_mw for period in result.periods]).max():.1g}",
        )


def profiles(client: varflow.Client, services: list[Service]) -> None:
    heading(
        f"A day, with {OPERATIONS} operations for each stepped device",
        *("Grid", "Periods", "Unchanged, MWh", "Scheduled", "With no budget"),
        *("Periods within limits", "Job, s", "A period, s", "Peak memory, GB"),
    )
    for name, study, counts in (
        ("ieee118", varflow.load_study("ieee118"), (24, 48, 96)),
        ("case1354pegase", every_control("case1354pegase", stepped=True), (24,)),
    ):
        for periods in counts:
            started = time.perf_counter()
            result = client.schedule(budgeted(study), day(periods))
            seconds = time.perf_counter() - started
            energies = result.unchanged_loss_mwh, result.loss_mwh, result.unbudgeted_loss_mwh
            row(
                *(name, periods, *(f"{mwh:,.1f}" for mwh in energies)),
                sum(period.feasible for period in result.periods),
                against(seconds, most=MOST_S.get((name, periods))),
                figure(seconds / periods),
                against(sum(map(peak_gb, services)), most=2),
            )


def main() -> None:
    parts = {part.__name__: part for part in (snapshots, profiles)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    print_machine("casadi")
    for name in chosen:
        with connected() as (client, services):
            parts[name](client, services)


if __name__ == "__main__":
    main()
