"""A network that holds only what varflow models, as a case."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from varflow._cases.case import Case
from varflow._cases.columns import BRANCH, BUS
from varflow._cases.exchange.network import Network, Record
from varflow._cases.exchange.positions import shunt_positions, tap_positions
from varflow._cases.struct import case_from_struct
from varflow_api.arrays import Floats
from varflow_api.errors import InputError

_BUS_TYPES = {"PQ": 1, "PV": 2, "REF": 3, "ISOLATED": 4}
_BUS = "id type pd qd gs bs area vm va base_kv zone vmax vmin"
_GEN = "bus pg qg qmax qmin vg mbase in_service pmax pmin"
_CAPS = "pc1 pc2 qc1min qc1max qc2min qc2max ramp_agc ramp_10 ramp_30 ramp_q apf"
_BRANCH = "from to r x b rate_a rate_b rate_c tap shift in_service angmin angmax"


def case_from_network(network: Network, source: str, warnings: Sequence[str]) -> Case:
    _fix_unregulated_generators(network)
    _start_angles_past_shifts(network)
    taps, shunts = tap_positions(network), shunt_positions(network)
    rows = {number: row for row, number in enumerate(network.buses)}
    ends = np.array([(b["y_from"], b["y_to"]) for b in network.branches], complex).reshape(-1, 2)
    struct = _struct(network, rows)
    # What the two ends share is charging, which every format has. The rest is each end's own.
    half = np.where(abs(ends.imag[:, 0]) < abs(ends.imag[:, 1]), *ends.imag.T)
    struct["branch"][:, BRANCH["BR_B"]] = 2 * half
    ends -= 1j * half[:, None]
    try:
        case = case_from_struct(struct, source)
        branches = case.grid.branches.copy()
        branches["from_g_pu"], branches["to_g_pu"] = ends.real.T
        branches["from_b_pu"], branches["to_b_pu"] = ends.imag.T
        grid = dataclasses.replace(case.grid, branches=branches)
    except InputError as error:
        # These rows are not the file's, and each message names its element.
        raise error.renamed(lambda _: source) from None
    said = (*warnings, *network.warnings, *case.warnings)
    return Case(grid, case.struct, said, taps, {rows[bus]: span for bus, span in shunts.items()})


def _matrix(records: Iterable[Record], keys: str) -> Floats:
    names = keys.split()
    cells = [[record.get(name) or 0 for name in names] for record in records]
    matrix = np.array(cells, np.float64).reshape(-1, len(names))
    # XIIDM writes the largest float for "no limit".
    return np.where(abs(matrix) > 1e300, np.copysign(np.inf, matrix), matrix)


def _struct(network: Network, rows: dict[int, int]) -> dict[str, Any]:
    bus = _matrix(network.buses.values(), _BUS)
    bus[:, BUS["BUS_TYPE"]] = [_BUS_TYPES[record["kind"]] for record in network.buses.values()]
    for table, keys, first in (("loads", "p q", BUS["PD"]), ("shunts", "g b", BUS["GS"])):
        records = network.live(table)
        at = np.array([rows[record["bus"]] for record in records], int)
        np.add.at(bus[:, first : first + 2], at, _matrix(records, keys))
    caps = _matrix((generator.get("caps") or {} for generator in network.generators), _CAPS)
    struct = {
        "version": "2",
        "baseMVA": network.base_mva,
        "bus": bus,
        "gen": np.hstack([_matrix(network.generators, _GEN), caps]),
        "branch": _matrix(network.branches, _BRANCH),
    }
    if any(costs := [generator.get("cost") for generator in network.generators]):
        struct["gencost"] = _cost_matrix(costs)
    if any(names := [record.get("name") or "" for record in network.buses.values()]):
        struct["bus_name"] = names
    return struct


def _cost_matrix(costs: Sequence[Record | None]) -> Floats:
    rows = [
        [c["model"], c["startup"], c["shutdown"], c["ncost"], *c["coeffs"]]
        if c
        else [2, 0, 0, 1, 0]
        for c in costs
    ]
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], np.float64)


def _fix_unregulated_generators(network: Network) -> None:
    """In varflow the bus's type says who regulates. Beside those who do, others keep their Q."""
    holders = {g["bus"]: g for g in network.live("generators") if g["voltage_regulation_on"]}
    for generator in network.live("generators"):
        bus = network.buses[generator["bus"]]
        if generator["voltage_regulation_on"]:
            continue
        if holder := holders.get(bus["id"]):
            generator |= dict.fromkeys(("qmin", "qmax"), generator["qg"]) | {"vg": holder["vg"]}
        elif bus["kind"] == "PV":
            bus["kind"] = "PQ"


def _start_angles_past_shifts(network: Network) -> None:
    """From a flat start, Newton's method cannot find its way across a shift such as 150°."""
    if any(bus["va"] for bus in network.buses.values() if bus["kind"] != "REF"):
        return
    neighbours = defaultdict(list)
    for branch in network.live("branches"):
        # A small shift steers a loop's flow. Only a vector group turns all that lies behind it.
        shift = branch["shift"] if abs(float(branch["shift"])) >= 30 else 0
        neighbours[branch["from"]].append((branch["to"], -shift))
        neighbours[branch["to"]].append((branch["from"], shift))
    queue = [number for number, bus in network.buses.items() if bus["kind"] == "REF"]
    seen = set(queue)
    for number in queue:
        for other, turn in neighbours[number]:
            if other not in seen:
                seen.add(other)
                queue.append(other)
                network.buses[other]["va"] = network.buses[number]["va"] + turn
