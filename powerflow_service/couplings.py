"""The kernel's nodes and couplings for ZIP loads, DC links, SVCs and regulation groups."""

from typing import NamedTuple

import numpy as np

from powerflow_service.kernel import data
from powerflow_service.kernel.data import Records, records
from powerflow_service.ordering import elimination_order
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.resolved import ResolvedStudy


class Numbering(NamedTuple):
    """The kernel's nodes: each energised bus, and a level for each regulation group."""

    rows: Ints
    """By node: its bus's index in the grid or, for a level, that of the bus that it holds."""
    node: Ints
    """By bus of the grid."""
    levels: Ints
    """By group."""

    @property
    def is_bus(self) -> Bools:
        is_bus = np.ones(len(self.rows), np.bool_)
        is_bus[self.levels] = False
        return is_bus


def number_nodes(resolved: ResolvedStudy) -> Numbering:
    """In the order of elimination.

    A level's pivot is its effect on the regulated bus, which appears only once the buses between
    are eliminated. So it comes straight after the last of those.
    """
    topology, groups, converters = (
        resolved.topology,
        resolved.regulation.groups,
        resolved.converters,
    )
    # Every bus and branch of the grid counts, so that switching needs no new order.
    ends = np.hstack([[topology.from_bus, topology.to_bus], [converters.bus, converters.other]])
    live, turn = np.flatnonzero(topology.live_bus), elimination_order(len(topology.live_bus), ends)
    turns = np.append(turn[live], [turn[group.between].max() + 0.5 for group in groups])
    # Only levels can tie, and a stable sort takes several times as long.
    order, place = np.argsort(turns, stable=bool(groups)), np.full(len(turn), -1)
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    place[live] = numbers[: len(live)]
    rows = np.append(live, np.array([group.regulated for group in groups], np.int64))
    return Numbering(rows[order], place, numbers[len(live) :])


def find_couplings(
    resolved: ResolvedStudy, numbering: Numbering, stiffness: Floats, first_term: int
) -> Records:
    """By node, with a member's first. The loads' powers are left to `with_injections`."""
    node, converters, loads = numbering.node, resolved.converters, resolved.grid.loads
    varies = np.any([loads[name] != 0 for name in _VARYING], axis=0) & ~loads["out_of_service"]
    buses = np.unique(node[resolved.grid.bus_rows(loads["bus"][varies])])
    buses = buses[buses >= 0]
    ends = {"bus": node[converters.bus], "other": node[converters.other]}
    ends["row"] = np.tile(np.flatnonzero(resolved.topology.live_dc_link), 2)
    compensated = node[resolved.regulation.compensated]
    parts = [
        records(data.COUPLING, kind=data.COMPENSATOR, bus=compensated, other=compensated),
        records(data.COUPLING, kind=data.LOAD, bus=buses, other=buses),
        records(data.COUPLING, kind=data.CONVERTER, **converters._asdict() | ends),
    ]
    for group, level in zip(resolved.regulation.groups, numbering.levels, strict=True):
        members, fixed_q = node[group.members], group.fixed_mvar / resolved.grid.base_mva
        # Scaled so that a step in the level is about as long as the step in voltage that it causes.
        shares = group.shares * stiffness[members].sum()
        slope = group.slope_pu_per_mvar * resolved.grid.base_mva * shares.sum()
        regulated = node[group.regulated]
        parts += [
            records(
                data.COUPLING,
                kind=data.MEMBER,
                bus=members,
                other=level,
                share=shares,
                fixed_q=fixed_q,
            ),
            records(data.COUPLING, kind=data.HOLD, bus=[level], other=regulated, share=slope),
        ]
    couplings = np.concatenate(parts).astype(data.COUPLING)
    couplings = couplings[np.lexsort((couplings["kind"], couplings["bus"]))]
    drawing = np.isin(couplings["kind"], (data.LOAD, data.CONVERTER))
    couplings["term"] = np.where(drawing, first_term + drawing.cumsum() - 1, -1)
    return couplings


_VARYING = "current_p_mw", "current_q_mvar", "impedance_p_mw", "impedance_q_mvar"
