"""The solver in this process, on one core, beside its peers."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import peers, workloads
from benchmarks.measuring import Timing, against, heading, in_turn, print_machine, row, timed
from benchmarks.workloads import Workload
from varflow_model.arrays import Floats

LEAST_RATIO = {"near": {30: 12, 118: 12, 1354: 12, 9241: 8}, "swarm": {9241: 8}, "loads": {}}
PEERS: dict[str, tuple[type[peers.Peer], ...]] = {
    "near": (peers.LightsimSweep, peers.P3s, peers.Pandapower, peers.Pypower),
    "loads": (peers.LightsimSweep, peers.P3s),
    "swarm": (peers.LightsimLoop, peers.Pandapower, peers.Pypower),
}
SLOW = peers.Pandapower, peers.Pypower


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


def rival(kind: type[peers.Peer], workload: Workload) -> peers.Peer:
    buses = len(workload.start)
    if kind in SLOW:
        return kind(workload, 2 if buses > 2000 else 8)
    rows = max(8, 60_000 // buses)
    return kind(workload, rows) if kind is peers.P3s else fastest_lightsim(kind, workload, rows)


def table(name: str, sizes: list[int], quick: bool) -> dict[str, dict[int, Timing]]:
    """Returns each solver's times, by the number of buses."""
    make, kinds = getattr(workloads, name), [k for k in PEERS[name] if not (quick and k in SLOW)]
    found: dict[str, dict[int, Timing]] = {"varflow": {}} | {kind.name: {} for kind in kinds}
    columns = "lightsim2grid's setting", "Times the fastest peer", "Solved: varflow, lightsim2grid"
    heading(f"Microseconds a row. {make.__doc__}", "Buses", *found, *columns)
    for buses in sizes:
        rows = max(32, (400_000 if name == "swarm" else 1_600_000) // buses // 8 * 8)
        workload = make(buses, rows)
        rivals = [rival(kind, workload) for kind in kinds]
        evaluate = partial(
            workload.evaluator().evaluate, workload.vectors, injections=workload.injections
        )
        timings = in_turn([timed(evaluate, rows), *(peer.run for peer in rivals)])
        vm_pu = evaluate(["vm_pu"]).details.vm_pu
        for peer in rivals:
            check_agreement(vm_pu, peer)
        ratio = min(timing.median for timing in timings[1:]) / timings[0].median
        solved = ", ".join(f"{np.isfinite(vm[:, 0]).mean():.1%}" for vm in (vm_pu, rivals[0].vm_pu))
        verdict = against(ratio, LEAST_RATIO[name].get(buses))
        row(f"{buses:,}", *timings, rivals[0].setting, verdict, solved)
        for own, timing in zip(found.values(), timings, strict=True):
            own[buses] = timing
    return found


def plot(tables: dict[str, dict[str, dict[int, Timing]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    axes = figure.subplots(1, len(tables), sharey=True)
    colours: dict[str, str] = {}
    for ax, (title, found) in zip(axes, tables.items(), strict=True):
        for name, timings in found.items():
            microseconds = [timing.median * 1e6 for timing in timings.values()]
            colour = colours.setdefault(name, f"C{len(colours)}")
            ax.loglog(list(timings), microseconds, "o-", color=colour, label=name)
        ax.set(title=title, xlabel="Buses")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("Microseconds a power flow")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, nargs="+", choices=workloads.GRIDS)
    parser.add_argument("--quick", action="store_true", help="leave out pandapower and PYPOWER")
    parser.add_argument("--plot", type=Path, metavar="OUT.png")
    arguments = parser.parse_args()
    print_machine("lightsim2grid", "p3s-cpp", "pandapower", "pypower")
    sizes = arguments.buses or list(workloads.GRIDS)
    tables = {
        "Voltages near the base": table("near", sizes, arguments.quick),
        "Loads varied by 10%": table("loads", sizes, arguments.quick),
        "A swarm's first generation": table("swarm", sizes, arguments.quick),
    }
    if arguments.plot:
        plot(tables, arguments.plot)


if __name__ == "__main__":
    main()
