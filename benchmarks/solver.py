"""The solver in this process, on one core, beside its peers."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers, workloads
from benchmarks.measuring import Timing, against, heading, in_turn, print_machine, row, timed
from benchmarks.workloads import Workload
from varflow_model.arrays import Floats

TARGETS = {30: 12, 118: 12, 1354: 12, 9241: 8}
NAMES = ("varflow", "lightsim2grid", "pandapower", "PYPOWER")


def fastest_lightsim(kind: type[peers.Peer], workload: Workload, rows: int) -> peers.Peer:
    """Of its settings that solve as many rows as any does, the fastest."""
    tried = [kind(workload, rows, setting) for setting in peers.MOST_ITERATIONS]
    seconds = [timing.median for timing in in_turn([peer.run for peer in tried], 1)]
    solved = [np.isfinite(peer.vm_pu[:, 0]).sum() for peer in tried]
    return tried[np.lexsort((seconds, np.negative(solved)))[0]]


def check_agreement(ours: Floats, peer: peers.Peer) -> None:
    """Every row that the peer solves, we solve to the same voltages."""
    theirs = peer.vm_pu
    # A peer's solution with a collapsed voltage is another of the equations' roots.
    solved = theirs.min(axis=1) > 0.5
    gap = abs(ours[: len(theirs)] - theirs)[solved]
    if not (gap < 1e-6).all():
        raise SystemExit(f"{type(peer).__name__} disagrees by {gap.max():.1e} p.u.")


def compare(
    workload: Workload, buses: int, kind: type[peers.Peer], quick: bool
) -> tuple[list[Timing], list[peers.Peer], Floats]:
    evaluator, vectors = workload.evaluator(), workload.vectors
    rivals = [fastest_lightsim(kind, workload, max(8, 60_000 // buses))]
    if not quick:
        rivals += [
            slow(workload, 2 if buses > 2000 else 8) for slow in (peers.Pandapower, peers.Pypower)
        ]
    ours = timed(partial(evaluator.evaluate, vectors), len(vectors))
    timings = in_turn([ours, *(peer.run for peer in rivals)])
    details = evaluator.evaluate(vectors[: rivals[0].rows], details=True).details
    assert details
    for peer in rivals:
        check_agreement(details.vm_pu, peer)
    return timings, rivals, details.vm_pu


def table(name: str, sizes: list[int], quick: bool) -> dict[int, list[Timing]]:
    is_near = name == "near"
    make, kind = (
        (workloads.near, peers.LightsimSweep) if is_near else (workloads.swarm, peers.LightsimLoop)
    )
    columns = [
        *NAMES[: 2 if quick else 4],
        "Its setting",
        "Times faster",
        "Solved: varflow, lightsim2grid",
    ]
    heading(f"Microseconds a row. {make.__doc__}", "Buses", *columns)
    found = {}
    for buses in sizes:
        workload = make(buses, max(32, (1_600_000 if is_near else 400_000) // buses // 8 * 8))
        timings, (lightsim, *_), vm_pu = compare(workload, buses, kind, quick)
        ratio = against(
            timings[1].median / timings[0].median, TARGETS.get(buses) if is_near else None
        )
        solved = ", ".join(f"{np.isfinite(vm[:, 0]).mean():.1%}" for vm in (vm_pu, lightsim.vm_pu))
        row(f"{buses:,}", *timings, lightsim.setting, ratio, solved)
        found[buses] = timings
    return found


def plot(tables: dict[str, dict[int, list[Timing]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, len(tables), sharey=True)
    for ax, (title, found) in zip(axes, tables.items(), strict=True):
        for name, timings in zip(NAMES, zip(*found.values(), strict=True), strict=False):
            ax.loglog(list(found), [timing.median * 1e6 for timing in timings], "o-", label=name)
        ax.set(title=title, xlabel="Buses")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("Microseconds a power flow")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, nargs="+", choices=workloads.GRIDS)
    parser.add_argument("--quick", action="store_true", help="leave out pandapower and PYPOWER")
    parser.add_argument("--plot", type=Path, metavar="OUT.png")
    arguments = parser.parse_args()
    print_machine("lightsim2grid", "pandapower", "pypower")
    sizes = arguments.buses or list(workloads.GRIDS)
    tables = {
        "Voltages near the base": table("near", sizes, arguments.quick),
        "A swarm's first generation": table("swarm", sizes, arguments.quick),
    }
    if arguments.plot:
        plot(tables, arguments.plot)


if __name__ == "__main__":
    main()
