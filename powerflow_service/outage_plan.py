"""What each outage does to the network, computed once for each study."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from powerflow_service.kernel.data import LEVEL, PQ, PV, SLACK, Network, Records, Start
from powerflow_service.kernel.outages import OUTAGE, OutageTable
from powerflow_service.network import by_node
from varflow_model.arrays import Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.errors import InputError
from varflow_model.resolved import ResolvedStudy


@dataclass(frozen=True, eq=False)
class OutagePlan:
    outages: OutageTable
    lost_load_mw: Floats
    lost_generators: Ints
    """Those that trip, or are cut off from the greater part of the grid, and by which outage."""
    lost_by: Ints
    severity: Floats
    """Roughly how hard each outage is to solve: the power that it interrupts."""


def plan_outages(resolved: ResolvedStudy, network: Network, start: Start) -> OutagePlan:
    grid, topology, rows = resolved.grid, resolved.topology, network.buses["row"]
    security = resolved.study.security
    assert security is not None
    tree, cut = _bridges(network)
    island = np.where(network.nodes["kind"] == LEVEL, -1, topology.island[rows])
    load = by_node(network, resolved.injections.load_mva.real)
    generation = topology.by_bus(resolved.injections.generation_mw)[rows]
    capacity = topology.by_bus(grid.generators["p_max_mw"])[rows]

    branch_of = {row: branch for branch, row in enumerate(network.branches["row"].tolist())}
    sizes, place = np.bincount(island[island >= 0]), np.full(len(grid.buses), -1)
    place[rows[island >= 0]] = np.argsort(tree)[:-1][island >= 0]
    generator_place = place[topology.generator_bus]

    def backup_slack(among: Ints) -> int:
        """The PV bus with the greatest capacity and then output, or -1."""
        among = among[network.nodes["kind"][among] == PV]
        order = np.lexsort((-rows[among], generation[among], capacity[among]))
        return int(among[order[-1]]) if len(among) else -1

    cases = np.zeros(len(resolved.outages), OUTAGE)
    cases["branch"] = cases["generator"] = cases["bus"] = cases["new_slack"] = -1
    lost_load, lost_generators = np.zeros(len(cases)), {}
    for n, outage in enumerate(resolved.outages):
        case = cases[n]
        if outage.branch is not None:
            case["branch"] = branch = branch_of[outage.branch]
            if branch not in cut:
                continue
            case["first_cut"], case["end_cut"] = begin, end = cut[branch]
            # If it is the slack that is cut off, the greater part of the grid runs on.
            if 2 * (end - begin) > sizes[island[tree[begin]]]:
                case["new_slack"] = backup_slack(tree[begin:end])
            if case["new_slack"] < 0:
                case["first_dead"], case["end_dead"] = begin, end
                lost_load[n] = load[tree[begin:end]].sum()
            lost = (begin <= generator_place) & (generator_place < end)
            if case["new_slack"] >= 0:
                lost = ~lost & (topology.island[topology.generator_bus] == island[tree[begin]])
            lost_generators[n] = np.flatnonzero(lost)
        else:
            assert outage.generator is not None
            lost_generators[n] = np.array([outage.generator])
            bus = _trip_generator(resolved, network, outage.generator, case)
            own = np.flatnonzero(island == island[bus])
            slacks = own[network.nodes["kind"][own] == SLACK]
            if case["last_regulator"] and slacks.tolist() == [bus]:
                case["new_slack"] = backup_slack(own)
                if case["new_slack"] < 0:
                    problem = f"{outage.name} is its island's only generator that holds a voltage"
                    raise InputError("security.outages", problem)

    for slack in np.flatnonzero(network.nodes["kind"] == SLACK):
        cases["old_slack"][island[cases["new_slack"]] == island[slack]] = slack
    rated = np.flatnonzero(np.isfinite(network.branches["emergency_rating"]))
    regulators = np.flatnonzero(network.nodes["kind"] == PV)
    return OutagePlan(
        OutageTable(cases, tree, np.argsort(tree), rated, security.q_limits, regulators),
        lost_load,
        np.concatenate([np.empty(0, np.int64), *lost_generators.values()]),
        np.repeat(np.array([*lost_generators], np.int64), [*map(len, lost_generators.values())]),
        _interrupted_power(resolved, network, start, cases),
    )


def _interrupted_power(
    resolved: ResolvedStudy, network: Network, start: Start, cases: Records
) -> Floats:
    """Times the root of the impedance, since the same power upsets a weak grid more."""
    branches, grid = network.branches, resolved.grid
    inverse_ratio = BranchModel.of(grid.branches[branches["row"]]).inverse_ratio
    drop = start.voltage[branches["from_bus"]] * inverse_ratio - start.voltage[branches["to_bus"]]
    by_branch = np.append(abs(drop) * abs(branches["series"]) ** 0.5, np.inf)
    return np.asarray(by_branch[cases["branch"]])


def _trip_generator(resolved: ResolvedStudy, network: Network, row: int, case: np.void) -> int:
    """Fill in what is left at the generator's bus, and return that bus."""
    grid, topology = resolved.grid, resolved.topology
    there = network.buses["row"] == topology.generator_bus[row]
    bus = int(np.argmax(there & (network.nodes["kind"] != LEVEL)))
    at, left = topology.generator_bus[row], topology.live_generator.copy()
    left[row] = False
    regulation = resolved.regulation
    case["generator"], case["bus"] = row, bus
    if network.nodes["kind"][bus] == PQ:
        case["q"] = -grid.generators["q_mvar"][row] / grid.base_mva
    else:
        beside = left & (topology.generator_bus == at)
        case["last_regulator"] = not regulation.regulating[beside].any()
        case["q_min"], case["q_max"] = (q[at] / grid.base_mva for q in regulation.q_range(left))
        case["q"] = case["q_min"] if case["last_regulator"] else 0.0
    return bus


def _bridges(network: Network) -> tuple[Ints, dict[int, tuple[int, int]]]:
    """Buses in depth-first order, and the range of them that hangs on each branch alone.

    This is bridge finding by depth-first search. It starts from a root
    that is joined to every slack and level, so no such range holds one.
    """
    root, slacks = len(network.nodes), np.flatnonzero(network.nodes["kind"] >= SLACK)
    from_bus = np.concatenate([network.branches["from_bus"], slacks])
    to_bus = np.concatenate([network.branches["to_bus"], np.full(len(slacks), root)])
    links = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(root + 1, root + 1))
    order, parent = depth_first_order((links + links.T).tocsr(), root)
    place = np.argsort(order)

    # Every link joins a bus to an ancestor. Count those that pass over the link to each parent.
    lower = np.where(place[from_bus] > place[to_bus], from_bus, to_bus)
    upper = from_bus + to_bus - lower
    passing = (np.bincount(lower, minlength=root + 1) - np.bincount(upper)).tolist()
    size = [1] * (root + 1)
    for bus, above in zip(order[:0:-1].tolist(), parent[order[:0:-1]].tolist(), strict=True):
        passing[above] += passing[bus]
        size[above] += size[bus]

    alone = (parent[lower] == upper) & (np.array(passing)[lower] == 1) & (upper != root)
    cut = {
        int(b): (place[lower[b]], place[lower[b]] + size[lower[b]]) for b in np.flatnonzero(alone)
    }
    return order.astype(np.int64), cut
