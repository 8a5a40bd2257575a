"""Sharing a bus's output among its generators, as MATPOWER does."""

import numpy as np

from varflow_api.arrays import Floats
from varflow_api.study import ResolvedStudy


def real_outputs(resolved: ResolvedStudy, bus_mw: Floats) -> Floats:
    """Each generator gives what it was asked. A slack bus's first one gives the balance."""
    topology, asked = resolved.topology, resolved.study.grid.generators["p_mw"]
    output = np.tile(np.where(topology.live_generator, asked, 0.0), (len(bus_mw), 1))
    at_slack = np.flatnonzero(topology.live_generator & topology.slack[topology.generator_bus])
    buses, first = np.unique(topology.generator_bus[at_slack], return_index=True)
    output[:, at_slack[first]] += bus_mw[:, buses] - topology.by_bus(asked)[buses]
    return output


def reactive_outputs(resolved: ResolvedStudy, bus_mvar: Floats) -> Floats:
    """The generators of a PV or slack bus all stand at the same share of their range."""
    topology, table = resolved.topology, resolved.study.grid.generators
    output = np.tile(np.where(topology.live_generator, table["q_mvar"], 0.0), (len(bus_mvar), 1))
    holders = topology.live_generator & topology.holds_voltage[topology.generator_bus]
    bus = topology.generator_bus[holders]

    def summed(values: Floats) -> Floats:
        return topology.by_bus(values)[bus]

    # An infinite limit counts as `far`: further than any finite limit or the output itself.
    limits = table["q_min_mvar"], table["q_max_mvar"]
    finite = [np.where(np.isfinite(limit), limit, 0.0) for limit in limits]
    endless = [np.where(np.isfinite(limit), 0.0, np.sign(limit)) for limit in limits]
    total, count = bus_mvar[:, bus], summed(np.ones(len(table)))
    far = abs(total) + summed(abs(finite[0]) + abs(finite[1]))
    low, high = (f[holders] + e[holders] * far for f, e in zip(finite, endless, strict=True))
    bottom, top = (summed(f) + summed(e) * far for f, e in zip(finite, endless, strict=True))
    ranged = top > bottom
    share = np.where(ranged, (high - low) / np.where(ranged, top - bottom, 1.0), 1 / count)
    output[:, holders] = np.where(count == 1, total, low + share * (total - bottom))
    return output
