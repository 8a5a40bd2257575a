"""What one Newton step costs for each bus, beside what the processor can do.

A step is the mismatch, the two substitutions with shared factors, and the move of the voltages.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from functools import partial

import numpy as np

from benchmarks import workloads
from benchmarks.measuring import figure, heading, print_machine, row
from powerflow_service.kernel.compiler import entry_point
from powerflow_service.kernel.equations import advance, mismatch, solve_shared
from powerflow_service.kernel.lanes import ALL, spread
from powerflow_service.kernel.memory import allocate, lanes
from powerflow_service.starting import solve_alone

_FMA_CYCLES = 4
"""The latency of a fused multiply-add on Zen 3 to 5, and on Intel's cores since Skylake."""
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2"}
_ROUNDS = 200_000


@entry_point
def _steps(network, state, start, count):
    for _ in range(count):
        mismatch(network, state, spread(0.0))
        solve_shared(network, state, start.factors)
        advance(network, state, ALL)


@entry_point
def _one_chain(numbers, count):
    x, a, b = lanes(numbers)[0], lanes(numbers)[1], lanes(numbers)[2]
    for _ in range(count):
        x = x * a + b
    lanes(numbers)[0] = x


@entry_point
def _eight_chains(numbers, count):
    """Enough to keep both of a core's multipliers busy."""
    x = lanes(numbers)
    a, b, c, d, e, f, g, h, y = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8]
    for _ in range(count):
        a, b, c, d = a * y + y, b * y + y, c * y + y, d * y + y
        e, f, g, h = e * y + y, f * y + y, g * y + y, h * y + y
    x[0] = a + b + c + d + e + f + g + h


def _stepping(buses):
    prepared = workloads.near(buses, 1).evaluator().prepared
    state = solve_alone(prepared.network, prepared.start, prepared.resolved.controls.present)
    return prepared.network, partial(_steps, prepared.network, state, prepared.start)


def _arithmetic(network) -> float:
    """Vector operations for each bus: 4 for each entry of Ybus and each block, and 36 besides."""
    return 4 * (len(network.ybus.value) + len(network.pattern.column)) / len(network.nodes) + 36


def _least_seconds(runs, repeats=40):
    """The least, since whatever else the machine does can only add to it."""
    spent = np.full(len(runs), np.inf)
    for _ in range(repeats):
        for n, run in enumerate(runs):
            started = time.perf_counter()
            run()
            spent[n] = min(spent[n], time.perf_counter() - started)
    return spent


def _instructions(buses: int) -> float:
    """By Valgrind, which has no AVX-512, as the difference between a long run and a short."""
    command, env = [sys.executable, "-m", __spec__.name, "--steps", str(buses)], os.environ | _AVX2
    subprocess.run([*command, "0"], env=env, check=True)  # Compiles it.
    counting = [
        "valgrind",
        "--tool=cachegrind",
        "--cache-sim=no",
        f"--cachegrind-out-file={os.devnull}",
    ]
    steps = 10_000_000 // buses
    runs = [
        subprocess.Popen([*counting, *command, str(n)], env=env, stderr=subprocess.PIPE, text=True)
        for n in (0, steps)
    ]
    none, many = (
        int(re.search(r"I\s+refs:\s+([\d,]+)", run.communicate()[1])[1].replace(",", ""))
        for run in runs
    )
    return (many - none) / steps / buses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instructions", action="store_true", help="count them too, with Valgrind")
    parser.add_argument("--steps", type=int, nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.steps:
        _stepping(given.steps[0])[1](given.steps[1])
        return
    print_machine()
    columns = "Buses", "Vector operations", "Cycles", "Least cycles", "Share of the limit"
    heading("For each bus and step, of eight rows", *columns, "Instructions, AVX2")
    for buses in 118, 1354, 9241:
        (network, steps), count = _stepping(buses), max(1, 50_000 // buses)
        chains = (partial(each, allocate(9), _ROUNDS) for each in (_one_chain, _eight_chains))
        ours, one, eight = _least_seconds([partial(steps, count), *chains])
        cycle_s = one / _ROUNDS / _FMA_CYCLES
        cycles, least = (
            ours / count / buses / cycle_s,
            _arithmetic(network) * eight / 8 / _ROUNDS / cycle_s,
        )
        counted = figure(_instructions(buses)) if given.instructions and buses < 2000 else ""
        row(
            f"{buses:,}",
            *map(figure, (_arithmetic(network), cycles, least)),
            f"{least / cycles:.0%}",
            counted,
        )


if __name__ == "__main__":
    main()
