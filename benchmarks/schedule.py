"""Schedules for a day: their time and memory, by the number of periods. Use an idle machine."""

import time

import numpy as np

import varflow
from benchmarks.auto import peak_gb
from benchmarks.measuring import against, figure, heading, print_machine, row
from benchmarks.service import connected
from benchmarks.workloads import every_control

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


def main() -> None:
    print_machine("casadi")
    heading(
        f"A day, with {OPERATIONS} operations for each stepped device",
        *("Grid", "Periods", "Unchanged, MWh", "Scheduled", "With no budget"),
        *("Periods within limits", "Job, s", "A period, s", "Peak memory, GB"),
    )
    with connected() as (client, services):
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


if __name__ == "__main__":
    main()
