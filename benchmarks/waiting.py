"""Where a control room waits: a new snapshot, a sweep, a first run. Use an idle machine."""

import argparse
import dataclasses
import itertools
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import varflow
from benchmarks import peers, workloads
from benchmarks.measuring import against, figure, heading, in_turn, print_machine, row, timed
from benchmarks.release import RELEASE, TODAY, released, running_in
from benchmarks.service import serving
from powerflow_service.evaluator import Evaluator
from powerflow_service.kernel.data import TOLERANCE_PU
from varflow_model.limits import Security

_ONE_THREAD = "powerflow", "--threads", "1"


class Snapshots:
    """A stream of states of one grid: each load within 2% of its own, and another line out."""

    def __init__(self, workload: workloads.Workload) -> None:
        self.study, self.case, self.start = workload.study, workload.case, workload.start
        self.peer = peers.lightsim_grid(workload, "Newton")
        self.rng, is_line = np.random.default_rng(0), ~peers.transformers(workload)
        self.line_ids = np.cumsum(is_line) - 1
        # lightsim2grid solves only a grid that is whole, so each line has another beside it.
        ends = np.sort(self.case["branch"][:, :2], axis=1)
        _, first, count = np.unique(ends[is_line], axis=0, return_index=True, return_counts=True)
        self.lines = itertools.cycle(
            self.rng.permutation(np.flatnonzero(is_line)[first[count > 1]])
        )
        self.line, self.loads = next(self.lines), self.case["bus"][:, 2:4].T
        self.vm_pu = abs(self.start)

    def lightsim(self) -> float:
        """It goes first, and makes the next snapshot. Only `ac_pf` is timed."""
        self.peer.reactivate_powerline(self.line_ids[self.line])
        usual = self.case["bus"][:, 2:4].T
        self.line, self.loads = next(self.lines), usual * self.rng.uniform(0.98, 1.02, len(usual.T))
        self.peer.deactivate_powerline(self.line_ids[self.line])
        for load, (p, q) in enumerate(self.loads[:, usual.any(axis=0)].T):
            self.peer.change_p_load(load, p)
            self.peer.change_q_load(load, q)
        started = time.perf_counter()
        voltages = self.peer.ac_pf(self.start, 10, TOLERANCE_PU * self.case["baseMVA"])
        seconds, self.vm_pu = time.perf_counter() - started, abs(voltages)
        return seconds

    def as_snapshot(self, client: varflow.Client) -> None:
        name, (p, q) = self.study._resolved.names.branch_name(self.line), self.loads
        self._check(client.powerflow(self.study, load_mw=p, load_mvar=q, out_of_service=[name]))

    def as_study(self, client: varflow.Client) -> None:
        bus, branch = self.case["bus"].copy(), self.case["branch"].copy()
        bus[:, 2:4], branch[self.line, 10] = self.loads.T, 0
        self._check(
            client.powerflow(self.study.replace(case=self.case | {"bus": bus, "branch": branch}))
        )

    def _check(self, solution: varflow.Solution) -> None:
        if not abs(solution.buses["vm_pu"] - self.vm_pu).max() < 1e-6:
            raise SystemExit("lightsim2grid disagrees at a snapshot")


def snapshots(_: Path) -> None:
    title = "case9241pegase with new loads and a line out, through gRPC, in microseconds"
    heading(title, "Sent as", "varflow", "lightsim2grid's `ac_pf`", "Ratio")
    stream = Snapshots(workloads.loads(9241, 1))
    with serving(*_ONE_THREAD) as service, varflow.connect(powerflow=service.address) as client:
        for name, send, most in (
            ("A snapshot", stream.as_snapshot, 1.5),
            ("A study", stream.as_study, 15),
        ):
            theirs, ours = in_turn([stream.lightsim, timed(partial(send, client))], 61)
            row(name, ours, theirs, against(ours.median / theirs.median, most=most))


def flat_start(_: Path) -> None:
    title = "One solve from a flat start, in process, in microseconds. Ours prepares the study too."
    heading(title, "Buses", "varflow", "lightsim2grid's `ac_pf`", "Ratio")
    for buses in 118, 1354, 2869, 9241:
        workload = workloads.near(buses, 1)
        case = workload.case | {"bus": workload.case["bus"].copy()}
        case["bus"][:, 7:9] = 1.0, 0.0
        definition = varflow.load_study(
            case, controls={"voltages": [], "taps": [], "shunts": []}
        )._definition
        peer = peers.lightsim_grid(dataclasses.replace(workload, case=case), "Newton")
        solve = partial(peer.ac_pf, np.ones(buses, complex), 30, TOLERANCE_PU * case["baseMVA"])

        def own(definition=definition) -> np.ndarray:
            evaluator = Evaluator(definition, workloads.ONE_THREAD)
            return evaluator.evaluate(np.empty((1, 0)), ["vm_pu"]).details.vm_pu[0]

        if not abs(own() - abs(solve())).max() < 1e-6:
            raise SystemExit("lightsim2grid disagrees from a flat start")
        ours, theirs = in_turn([timed(own), timed(solve)], 15)
        row(f"{buses:,}", ours, theirs, figure(ours.median / theirs.median))


def sweeps(release: Path) -> None:
    title = "Seconds for every branch outage with Q limits, on one thread, through gRPC"
    heading(title, "Case", "Ratings", "Insecure", "Now", RELEASE, "Times faster")
    with ExitStack() as stack:
        services = (
            stack.enter_context(serving(*_ONE_THREAD, **running_in(tree)))
            for tree in (TODAY, release)
        )
        clients = [
            stack.enter_context(varflow.connect(powerflow=each.address)) for each in services
        ]
        for name, rated, least in (
            ("case_ACTIVSg2000", False, None),
            ("case_ACTIVSg10k", False, 2.5),
            ("case_ACTIVSg10k", True, None),
        ):
            study = workloads.every_control(name, stepped=False).replace(
                q_limits=True, security=Security("all"), limits={"branch_flow": rated}
            )
            found: dict[varflow.Client, varflow.Solution] = {}

            def sweep(client: varflow.Client, study=study, found=found) -> None:
                found[client] = client.contingencies(study)

            now, before = in_turn([timed(partial(sweep, client)) for client in clients], 2)
            ours, its = (
                [each.worst_violation_pu for each in found[client].outages] for client in clients
            )
            if not np.allclose(ours, its, rtol=0, atol=1e-6):
                raise SystemExit(f"the sweeps of {name} disagree")
            insecure = sum(not each.secure for each in found[clients[0]].outages)
            ratio = against(before.median / now.median, least)
            row(
                name,
                "held" if rated else "free",
                insecure,
                figure(now.median),
                figure(before.median),
                ratio,
            )


def first_runs(release: Path) -> None:
    heading("Seconds for whole processes", "", "Now", RELEASE, "Times faster")

    def command(tree: Path) -> None:
        arguments = [sys.executable, "-m", "varflow", "powerflow", "ieee30"]
        subprocess.run(arguments, capture_output=True, check=True, **running_in(tree))

    def until_healthy(tree: Path) -> float:
        with tempfile.TemporaryDirectory() as empty:
            started = time.perf_counter()
            with serving("powerflow", **running_in(tree, NUMBA_CACHE_DIR=empty)):
                return time.perf_counter() - started

    for name, runs, repeats, least in (
        (
            "`varflow powerflow ieee30`, warm",
            [timed(partial(command, tree)) for tree in (TODAY, release)],
            15,
            1.6,
        ),
        (
            "A new evaluator, until healthy",
            [partial(until_healthy, tree) for tree in (TODAY, release)],
            1,
            1.5,
        ),
    ):
        now, before = in_turn(runs, repeats)
        row(
            name,
            figure(now.median),
            figure(before.median),
            against(before.median / now.median, least),
        )


def memory(_: Path) -> None:
    title = (
        "An evaluator's peak memory beyond its idle one, for a study, a snapshot and 256 outages"
    )
    heading(title, "Case", "Buses", "MB", "kB a bus")
    for name in "case9241pegase", "case_ACTIVSg10k", "case_ACTIVSg25k", "case_ACTIVSg70k":
        study = varflow.load_study(workloads.case_path(name))
        buses, names = len(study.grid.buses), study._resolved.names
        outages = [
            names.branch_name(each)
            for each in np.flatnonzero(study._resolved.topology.live_branch)[:256]
        ]
        study = study.replace(security=Security(tuple(outages), q_limits=False))
        with serving(*_ONE_THREAD) as service, varflow.connect(powerflow=service.address) as client:
            idle = _peak_mb(service.pid)
            if not client.contingencies(study, out_of_service=outages[:1]).converged:
                raise SystemExit(f"{name} does not solve")
            used = _peak_mb(service.pid) - idle
        row(name, f"{buses:,}", figure(used), figure(1024 * used / buses))


def _peak_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def main() -> None:
    parts = {part.__name__: part for part in (snapshots, flat_start, sweeps, first_runs, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().only
    print_machine("lightsim2grid")
    with released() as release:
        for name in chosen:
            parts[name](release)


if __name__ == "__main__":
    main()
