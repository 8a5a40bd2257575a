"""Outages after which the regulators act, so that each has settings of its own."""

import dataclasses
from typing import Any

import numpy as np

from powerflow_service.contingencies import AfterOutages, drops_from, find_base_cases, solve_outages
from powerflow_service.kernel.contingencies import VM
from powerflow_service.kernel.data import Scenarios
from powerflow_service.prepared import PreparedStudy
from powerflow_service.regulators import RegulatorLoop
from powerflow_service.workers import Workers
from varflow_model.arrays import Floats, Ints

_NODES_AT_ONCE = 1_000_000
"""Pairs times nodes. Each pair keeps a base case of its own while it is solved."""


def solve_regulated_outages(
    prepared: PreparedStudy,
    workers: Workers,
    regulators: RegulatorLoop,
    scenarios: Scenarios,
    outages: Ints,
    allowance_pu: Floats | None,
    **wanted: Any,
) -> AfterOutages:
    """As `solve_outages`, to which `wanted` is passed.

    A device that has been set by hand, or whose voltage is outside its dead band before the outage,
    regulates to the voltage that it had then.
    """
    devices, network, count = regulators.devices, prepared.network, len(scenarios.vectors)
    node = np.zeros(len(prepared.resolved.grid.buses), np.int64)
    node[network.buses["row"][::-1]] = np.arange(len(network.nodes))[::-1]
    before = find_base_cases(prepared, workers, scenarios).magnitude[:, node[devices.bus]]
    is_retargeted = devices.beyond_band(before) != 0
    if not prepared.resolved.study.acts_before_outages:
        is_retargeted |= scenarios.vectors[:, devices.column] != devices.present
    targets = np.where(is_retargeted, before, devices.target)
    undisturbed = drops_from(prepared, workers, scenarios)

    def solve_part(vector: Ints, place: Ints) -> AfterOutages:
        own = scenarios.take(vector)

        def solve(rows: Ints, settings: Floats, **more: Any) -> AfterOutages:
            chosen = own.take(rows)
            chosen.vectors[:, devices.column] = settings
            paired = undisturbed[vector[rows]] if len(undisturbed) else undisturbed
            more |= {"outages": outages[place[rows]], "paired_with": paired}
            return solve_outages(prepared, workers, chosen, **more)

        def voltages(rows: Ints, settings: Floats) -> Floats:
            vm_pu = solve(rows, settings, buses=devices.bus).voltages[VM]
            return np.where(vm_pu > 0, vm_pu, np.nan)

        start = own.vectors[:, devices.column]
        settled = regulators.settle(
            start, targets[vector], np.zeros(start.shape, np.bool_), voltages
        )
        allowed = None if allowance_pu is None else allowance_pu[..., place]
        last = solve(np.arange(len(vector)), settled.settings, allowance_pu=allowed, **wanted)
        return dataclasses.replace(last, hunting=settled.hunting, settings=settled.settings)

    vector, place = np.divmod(np.arange(count * len(outages)), len(outages) or 1)
    size = max(_NODES_AT_ONCE // len(network.nodes), workers.rows_at_once)
    parts = [
        solve_part(vector[n : n + size], place[n : n + size]) for n in range(0, len(place), size)
    ]
    if not parts:
        return solve_outages(prepared, workers, scenarios, outages=outages, **wanted)

    def joined(name: str, axis: int = 0) -> Any:
        return np.concatenate([getattr(part, name) for part in parts], axis)

    return AfterOutages(
        outages,
        metrics=joined("metrics", 2).reshape(-1, count, len(outages)),
        voltages=joined("voltages", 1),
        allowance_pu=joined("allowance_pu")[: len(outages)],
        envelopes=[envelope for part in parts for envelope in part.envelopes],
        lost_load_excess_pu=joined("lost_load_excess_pu")[: len(outages)],
        hunting=joined("hunting"),
        settings=joined("settings"),
    )
