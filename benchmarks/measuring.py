"""Timing, and printing what was measured."""

import platform
import re
import statistics
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple


class Timing(NamedTuple):
    """Seconds for one unit of work."""

    median: float
    spread: float
    """Half the range of the repeats, as a share of the median."""

    def __str__(self) -> str:
        return f"{figure(self.median * 1e6)} ±{self.spread:.0%}"


def summarise(samples: Sequence[float]) -> Timing:
    median = statistics.median(samples)
    return Timing(median, (max(samples) - min(samples)) / 2 / median)


def timed(work: Callable[[], object], units: int = 1) -> Callable[[], float]:
    """A function that does `work` and returns the seconds that each of its `units` took."""

    def run() -> float:
        started = time.perf_counter()
        work()
        return (time.perf_counter() - started) / units

    return run


def averaged(run: Callable[[], float], times: int) -> Callable[[], float]:
    return lambda: statistics.fmean(run() for _ in range(times))


def in_turn(runs: Sequence[Callable[[], float]], repeats: int = 5) -> list[Timing]:
    """Warm each up, then repeat them in turn, so that a slow spell falls on all alike."""
    samples = [[run() for run in runs] for _ in range(repeats + 1)][1:]
    return [summarise(column) for column in zip(*samples, strict=True)]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def against(ratio: float, least: float | None = None, most: float | None = None) -> str:
    """A ratio, with its target if it has one."""
    if least is not None:
        return f"{figure(ratio)} ({'meets' if ratio >= least else 'MISSES'} at least {least:g})"
    if most is not None:
        return f"{figure(ratio)} ({'meets' if ratio <= most else 'MISSES'} at most {most:g})"
    return figure(ratio)


def heading(title: str, *columns: str) -> None:
    """Start a Markdown table."""
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_machine(*packages: str) -> None:
    from llvmlite import binding
    from numba import config

    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    target = config.CPU_NAME or binding.get_host_cpu_name()
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    bits = 512 if "+avx512f" in features else 256 if "+avx" in features else 128
    print(f"{model[1] if model else platform.machine()}; compiled for {target}, {bits}-bit vectors")
    names = ("numba", "grpcio", *packages)
    print(f"Python {platform.python_version()}, " + ", ".join(f"{p} {version(p)}" for p in names))
