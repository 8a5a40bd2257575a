"""Merging buses that are joined by closed switches or by lines with no impedance."""

import cmath
import math

import numpy as np

from varflow._files.cases.exchange.network import ParsedNetwork, Record
from varflow_model.topology import find_islands

_RANK = {"REF": 0, "PV": 1, "PQ": 2}


def merge_joined_buses(network: ParsedNetwork) -> None:
    """A small reactance would keep the numbers, but let two set-points fight across it."""
    links = [switch for switch in network.data["switches"] if switch["closed"]]
    links += [b for b in network.live("branches") if _is_line(b) and not (b["r"] or b["x"])]
    buses = {n: bus for n, bus in network.buses.items() if bus["kind"] in _RANK}
    order = sorted(buses, key=lambda number: (_RANK[buses[number]["kind"]], number))
    index = {number: i for i, number in enumerate(order)}
    ends = np.array([[index.get(link[end], -1) for end in ("from", "to")] for link in links])
    if not links or not len(ends := ends[(ends >= 0).all(axis=1)]):
        return
    kept: dict[int, int] = {}
    moved: dict[int, int] = {}
    for number, group in zip(order, find_islands(len(order), *ends.T).tolist(), strict=True):
        if (survivor := kept.setdefault(group, number)) != number:
            moved[number] = survivor
            gone, bus = network.buses.pop(number), buses[survivor]
            bus["vmin"] = max(float(bus["vmin"]), float(gone["vmin"]))
            bus["vmax"] = min(float(bus["vmax"]), float(gone["vmax"]))
            network.note(
                "buses joined by a closed switch or a line without impedance are merged",
                f"{number} into {survivor}",
            )
    for record in (*network.generators, *network.loads, *network.shunts, *network.busbar_sections):
        record["bus"] = moved.get(record["bus"], record["bus"])
    for generator in network.generators:
        regulated = generator.get("regulated_bus")
        generator["regulated_bus"] = moved.get(regulated or -1, regulated)
    for link in network.dc_links:
        link |= {side: moved.get(link[side], link[side]) for side in ("from", "to")}
    for branch in network.branches:
        for side in ("from", "to"):
            branch[side] = moved.get(branch[side], branch[side])


def drop_loops(network: ParsedNetwork) -> None:
    """A branch from a bus to itself is a shunt: its charging, and what circulates through it."""
    for branch in network.live("branches"):
        if branch["from"] == branch["to"]:
            branch["in_service"] = False
            ratio = cmath.rect(branch["tap"] or 1, math.radians(branch["shift"]))
            y = branch["y_from"] / abs(ratio) ** 2 + branch["y_to"]
            if ratio != 1:
                y += abs(1 / ratio - 1) ** 2 / complex(branch["r"], branch["x"])
            network.add_shunt(branch["from"], y.real * network.base_mva, y.imag * network.base_mva)


def _is_line(branch: Record) -> bool:
    return branch["tap"] in (0, 1) and not branch["shift"]
