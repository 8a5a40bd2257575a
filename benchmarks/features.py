"""What outages, margins, unsolvable rows, threads and larger batches cost, in this process."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from lightsim2grid import lightsim2grid_cpp as lightsim

from benchmarks import peers, workloads
from benchmarks.measuring import (
    against,
    averaged,
    figure,
    heading,
    in_turn,
    print_machine,
    row,
    summarise,
    timed,
)
from benchmarks.workloads import Workload
from powerflow_service.contingencies import solve_outages
from powerflow_service.evaluator import Evaluator
from powerflow_service.kernel.data import TOLERANCE_PU, Scenarios
from powerflow_service.workers import Workers
from varflow_model.arrays import Floats
from varflow_model.limits import Security

MOST_MEMORY_PER_OUTPUT = 3
"""A batch's peak memory, in multiples of its output. A copy of its input would exceed this."""


def _a_row(evaluator: Evaluator, vectors: Floats, **options: bool) -> Callable[[], float]:
    return timed(partial(evaluator.evaluate, vectors, **options), len(vectors))


class LightsimOutages:
    """`ContingencyAnalysisCPP` on some branches, from the base solution."""

    def __init__(self, workload: Workload, branches: np.ndarray, setting: str) -> None:
        self.workload, self.setting = workload, setting
        self.its_ids = np.argsort(np.argsort(peers.transformers(workload), kind="stable"))[branches]
        self.grid = peers.lightsim_grid(workload, setting)
        self.analysis = peers.configured(lightsim.ContingencyAnalysisCPP(self.grid), setting)
        self.analysis.add_multiple_n1(self.its_ids.tolist())

    def run(self) -> float:
        start, tolerance = self.workload.start, TOLERANCE_PU * self.workload.case["baseMVA"]
        started = time.perf_counter()
        self.analysis.compute(start, peers.MOST_ITERATIONS[self.setting], tolerance)
        return (time.perf_counter() - started) / len(self.its_ids)

    def vm_pu(self) -> Floats:
        """In the order of the branches given; 0 where it found no solution."""
        return np.asarray(abs(self.analysis.get_voltages())[np.argsort(np.argsort(self.its_ids))])


def outages() -> None:
    title = "N-1, microseconds an outage: each branch that does not split the grid, no Q limits."
    heading(title, "Buses", "Outages", "varflow", "lightsim2grid", "Its setting", "Times faster")
    for buses in 118, 1354:
        workload = workloads.near(buses, 1)
        everything = workload.evaluator(security=Security("all"))
        assert everything.prepared.plan
        plan, present = everything.prepared.plan, workload.study.controls.present[None]
        whole = np.flatnonzero(np.diff(plan.outages.first) == 1)  # Any split is a further action.
        names = tuple(everything.resolved.outages[n].name for n in whole)
        evaluator = workload.evaluator(security=Security(names, q_limits=False))

        tried = [LightsimOutages(workload, whole, s) for s in ("Newton", "chord", "every 4th")]
        seconds = [timing.median for timing in in_turn([peer.run for peer in tried], 1)]
        solved = [np.count_nonzero(peer.vm_pu()[:, 0]) for peer in tried]
        peer = tried[np.lexsort((seconds, np.negative(solved)))[0]]
        after = solve_outages(
            evaluator.prepared, evaluator.workers, Scenarios.of(present), with_voltages=True
        )
        theirs = peer.vm_pu()
        if not (abs(after.voltages[0] - theirs)[theirs[:, 0] > 0] < 1e-6).all():
            raise SystemExit("lightsim2grid disagrees after an outage")
        runs = timed(partial(evaluator.evaluate, present), len(whole)), peer.run
        # One small sweep is over in a millisecond, so a sample is several, for each side alike.
        ours, its = in_turn([averaged(run, 2000 // len(whole)) for run in runs], 9)
        row(
            f"{buses:,}",
            f"{len(whole):,}",
            ours,
            its,
            peer.setting,
            against(its.median / ours.median, 12 if buses > 1000 else None),
        )


def margins() -> None:
    title = "A row with its margin (all loads and generation), in plain power flows of those rows."
    heading(title, "Buses", "Swarm", "Near the base", "Swarm, Q limits", "Near the base, Q limits")
    for buses in 14, 30, 57, 118, 300, 1354:
        cells = []
        for q_limits in False, True:
            for make in workloads.swarm, workloads.near:
                workload = make(buses, max(16, 20_000 // buses // 8 * 8))
                evaluator = workload.evaluator(q_limits=q_limits)
                vectors = workload.vectors[evaluator.evaluate(workload.vectors).converged]
                if len(vectors) < 8:
                    cells.append("few solve")
                    continue
                runs = [_a_row(evaluator, vectors, margin=margin) for margin in (False, True)]
                plain, traced = in_turn(runs, 3)
                cells.append(figure(traced.median / plain.median))
        row(f"{buses:,}", *cells)


def unsolvable() -> None:
    title = "Microseconds a row of a swarm under heavy load, by whether it has a solution."
    heading(title, "Buses", "Load", "Share unsolvable", "Solvable", "Unsolvable", "Ratio")
    for buses, load_scale in (57, 1.6), (118, 1.8), (300, 1.02), (9241, 1.0):
        workload = workloads.swarm(buses, max(160, 400_000 // buses), load_scale)
        evaluator = workload.evaluator()
        solved = evaluator.evaluate(workload.vectors).converged
        groups = [workload.vectors[chosen] for chosen in (solved, ~solved)]
        good, bad = in_turn(
            [
                _a_row(evaluator, np.resize(g, (max(8, len(g) // 8 * 8), g.shape[1])))
                for g in groups
            ],
            3,
        )
        ratio = against(bad.median / good.median, most=5)
        row(f"{buses:,}", f"{load_scale:.0%}", f"{1 - solved.mean():.0%}", good, bad, ratio)


def threads() -> None:
    heading("Microseconds a row near the base.", "Buses", "One thread", "Two", "Ratio")
    for buses in 30, 118, 1354:
        workload = workloads.near(buses, 4_000_000 // buses)
        runs = [_a_row(workload.evaluator(Workers(n)), workload.vectors) for n in (1, 2)]
        # The machine's speed drifts by more than this ratio's margin, so take it pair by pair.
        pairs = np.array([[run() for run in runs] for _ in range(41)][1:])
        ratio = float(np.median(pairs[:, 0] / pairs[:, 1]))
        row(f"{buses:,}", *map(summarise, pairs.T.tolist()), against(ratio, 1.8))


def rows() -> None:
    title = "118 buses, by the size of the batch. Memory is the peak beyond the input."
    heading(title, "Rows", "Microseconds a row", "Input, MB", "Output, MB", "Memory, MB")
    for count in 2_000, 20_000, 200_000:
        workload = workloads.near(118, count)
        evaluator = workload.evaluator()
        (timing,) = in_turn([_a_row(evaluator, workload.vectors)], 3)
        tracemalloc.start()
        batch = evaluator.evaluate(workload.vectors)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        output = sum(column.nbytes for column in vars(batch).values() if column is not None)
        row(
            f"{count:,}",
            timing,
            *(figure(n / 1e6) for n in (workload.vectors.nbytes, output)),
            against(peak / 1e6, most=MOST_MEMORY_PER_OUTPUT * output / 1e6),
        )


def main() -> None:
    print_machine("lightsim2grid")
    for part in outages, margins, unsolvable, threads, rows:
        part()


if __name__ == "__main__":
    main()
