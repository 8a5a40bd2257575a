"""The adviser: its times on a large grid, and its memory over many snapshots."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import varflow
from benchmarks.measuring import against, figure, heading, print_machine, row
from benchmarks.workloads import case_path
from varflow._files.cases.matlab.writer import case_text

RULES = """
preset = "operations"
[limits]
branch_flow = false
[security]
outages = "all"
voltage = [0.9, 1.1]
existing_violations = "tolerate"
"""


class Estimator:
    """It writes one grid again and again, with noise of 0.5% on each load."""

    def __init__(self, name: str, folder: Path) -> None:
        self._struct = varflow.load_study(case_path(name))._case.struct
        self._rng, self._file = np.random.default_rng(0), folder / "state.m"
        (folder / "rules.toml").write_text(RULES)

    def cycle(
        self, adviser: varflow.Adviser, noise: float = 0.005, scale: float = 1.0
    ) -> tuple[varflow.Cycle, float]:
        bus = self._struct["bus"].copy()
        bus[:, 2:4] *= self._rng.normal(scale, noise, (len(bus), 1))
        self._file.write_text(case_text({**self._struct, "bus": bus}, "grid", []))
        started = time.perf_counter()
        (cycle,) = adviser.once()
        return cycle, time.perf_counter() - started


def times(folder: Path) -> None:
    estimator = Estimator("case_ACTIVSg2000", folder)
    heading("case_ACTIVSg2000 with every branch outage", "What", "s")
    with varflow.Adviser(folder / "rules.toml", folder, time_limit_s=30) as adviser:
        first, seconds = estimator.cycle(adviser)
        row(f"The first cycle, which changes {len(first.moves)} settings", figure(seconds))
        chosen = {move.name: move.after for move in first.moves[1:]}
        for what, outages, most in ("the base case", False, 1), ("every outage", True, 3):
            started = time.perf_counter()
            adviser.try_moves(first.advice, chosen, outages=outages)
            row(f"Trying a selection in {what}", against(time.perf_counter() - started, most=most))
        for noise in 0.0, 0.005:
            cycle, seconds = estimator.cycle(adviser, noise)
            outcome = "stands" if cycle.kept else "is new"
            what = f"A cycle with {noise:.1%} of noise: the advice {outcome}"
            row(what, against(seconds, most=10 if cycle.kept else None))


def memory(folder: Path) -> None:
    estimator, process = Estimator("case14", folder), psutil.Process()
    heading(
        "IEEE 14 with embedded services", "Snapshots", "New advice", "Memory of all processes, MB"
    )
    with varflow.Adviser(folder / "rules.toml", folder, history=folder / "advice.db") as adviser:
        for number in range(1, 1001):
            # The load changes every tenth snapshot, which calls for a search.
            cycle, _ = estimator.cycle(adviser, scale=1 - 0.2 * (number // 10 % 2))
            if number in (100, 250, 500, 750, 1000):
                used = sum(each.memory_info().rss for each in (process, *process.children(True)))
                row(number, cycle.advice, f"{used / 1e6:.0f}")


def main() -> None:
    parts = {part.__name__: part for part in (times, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    print_machine("casadi")
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
