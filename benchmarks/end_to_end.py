"""What a user waits for: batches from the Python client, whole jobs, and whole commands."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import varflow
from benchmarks import peers, workloads
from benchmarks.measuring import (
    against,
    averaged,
    figure,
    heading,
    in_turn,
    print_machine,
    row,
    timed,
)
from benchmarks.service import serving
from benchmarks.solver import check_agreement, rival


def batches(client: varflow.Client) -> None:
    title = "Microseconds a row: the client to a one-thread evaluator, and peers in process."
    heading(title, "Rows", "Buses", "Count", "varflow", "lightsim2grid", "p3s", "Times the faster")
    for make, buses, count, least in (
        (workloads.near, 118, 100_000, 13),
        (workloads.near, 1354, 10_000, 15),
        (workloads.loads, 118, 100_000, 8),
        (workloads.loads, 1354, 10_000, 8),
    ):
        workload = make(buses, count)
        rivals = [rival(kind, workload) for kind in (peers.LightsimSweep, peers.P3s)]
        given = workload.injections.given
        evaluate = partial(client.evaluate, workload.study, None if given else workload.vectors)
        runs = timed(partial(evaluate, **given), count), *(averaged(p.run, 8) for p in rivals)
        ours, *theirs = in_turn(runs, 9)
        for peer in rivals:
            check_agreement(evaluate(details=["vm_pu"], **given).details.vm_pu, peer)
        ratio = against(min(timing.median for timing in theirs) / ours.median, least)
        row(make.__name__, f"{buses:,}", f"{count:,}", ours, *theirs, ratio)


def jobs(client: varflow.Client) -> None:
    study = varflow.load_study("ieee30")
    job = partial(
        client.optimize, study, method="cpso", population=50, iterations=250, repair=False
    )
    pypower = peers.Pypower(workloads.swarm(30, 50), 50)
    one, thirty, runpf = in_turn([timed(job), timed(partial(job, trials=30)), pypower.run])
    heading("Whole `cpso` jobs on `ieee30`, 50 x 250.", "", "Seconds", "Ratio")
    calls = runpf.median * 50 * 250
    row("12,500 calls of PYPOWER's `runpf`", f"{figure(calls)} ±{runpf.spread:.0%}", "")
    for name, timing, ratio in (
        ("One trial", one, against(calls / one.median, 200)),
        ("30 trials", thirty, against(thirty.median / one.median, most=6)),
    ):
        row(name, f"{figure(timing.median)} ±{timing.spread:.0%}", ratio)


def commands() -> None:
    heading("Whole processes, with caches warm.", "Command", "Seconds")
    program = Path(sys.executable).with_name("varflow")
    for arguments in ["--help"], ["optimize", "ieee30"]:
        run = partial(subprocess.run, [program, *arguments], capture_output=True, check=True)
        (timing,) = in_turn([timed(run)])
        row(f"`varflow {' '.join(arguments)}`", f"{figure(timing.median)} ±{timing.spread:.0%}")


def main() -> None:
    print_machine("lightsim2grid", "p3s-cpp", "pypower")
    with (
        serving("powerflow", "--threads", "1") as evaluator,
        varflow.connect(powerflow=evaluator.address) as client,
    ):
        batches(client)
    with varflow.connect() as client:
        jobs(client)
    commands()


if __name__ == "__main__":
    main()
