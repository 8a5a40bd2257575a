"""The optimizer's workers: a short job beside long ones, and two jobs at once."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import varflow
from benchmarks.auto import job
from benchmarks.measuring import against, figure, heading, in_turn, print_machine, row, timed
from benchmarks.service import Service, connected
from benchmarks.workloads import every_control

CROWD = 15


def beside_long_jobs(client: varflow.Client, optimizer: Service) -> None:
    columns = "Their method", "Median, s", "Slowest, s", "Optimised", "Optimizer's memory, GB"
    heading(f"`ieee14`, 20 times in 20 s, beside {CROWD} jobs of 9,241 buses", *columns)
    large, small = every_control("case9241pegase", stepped=True), varflow.load_study("ieee14")
    least_mw = client.optimize(small).loss_mw
    for method in "pso", "auto":
        crowd = [client.submit(large, method=method, seed=n).job_id for n in range(CROWD)]
        runs = []
        for _ in range(20):
            runs.append(job(client, small, time_limit_s=2))
            time.sleep(max(0, 1 - runs[-1][1]))
        assert all(client.get_job(each).state == "running" for each in crowd)
        memory_gb, seconds = optimizer.memory_mb() / 1024, [each for _, each in runs]
        optimised = sum(result.loss_mw == least_mw for result, _ in runs)
        slowest = against(max(seconds), most=1)
        row(method, figure(statistics.median(seconds)), slowest, optimised, figure(memory_gb))
        for each in crowd:
            client.cancel_job(each)
        for each in crowd:
            list(client.watch_job(each))


def two_at_once(client: varflow.Client) -> None:
    heading(
        "Whole `auto` jobs, one after another in each of one or two threads",
        "Case",
        "One, s",
        "Two at once, s",
        "Throughput, times one's",
    )
    for name, stepped, jobs in (
        ("case118", True, 3),
        ("case300", False, 6),
        ("case1354pegase", False, 3),
    ):
        study = every_control(name, stepped)

        def run(count: int, study: varflow.Study = study, jobs: int = jobs) -> None:
            with ThreadPoolExecutor(count) as pool:
                list(pool.map(client.optimize, [study] * count * jobs))

        one, two = in_turn([timed(partial(run, count), jobs) for count in (1, 2)], 3)
        ratio = against(2 * one.median / two.median, 1.7)
        row(f"{name}, stepped" if stepped else name, figure(one.median), figure(two.median), ratio)


def main() -> None:
    print_machine("casadi")
    with connected(sampled=False) as (client, (_, optimizer)):
        two_at_once(client)
        beside_long_jobs(client, optimizer)


if __name__ == "__main__":
    main()
