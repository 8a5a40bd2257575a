"""From a checked study to the arrays that the kernel reads."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from powerflow_service.kernel import data
from powerflow_service.kernel.data import Admittance, Complexes, Network, Pattern, Records
from powerflow_service.ordering import elimination_order, factor_pattern
from varflow_api.arrays import Floats, Ints
from varflow_api.controls import ControlKind
from varflow_api.study import ResolvedStudy

TOLERANCE_PU = 1e-9
"""The largest power mismatch left at any bus."""
# Beside a branch of almost no impedance, rounding alone leaves a larger mismatch than that.
_ROUNDING = 8 * np.finfo(np.float64).eps


def build_network(resolved: ResolvedStudy) -> Network:
    topology = resolved.topology
    live = np.flatnonzero(topology.live_bus)
    lines = np.flatnonzero(topology.live_branch)
    ends = [np.searchsorted(live, bus[lines]) for bus in (topology.from_bus, topology.to_bus)]
    place = np.full(len(topology.live_bus), -1)
    place[live] = elimination_order(len(live), *ends)
    rows = live[np.argsort(place[live])]

    branches = _branches(resolved, lines, place)
    controls = _controls(resolved, lines, place)
    terms, first_term = _terms(controls, branches, len(rows))
    pattern = factor_pattern(len(rows), branches["from_bus"], branches["to_bus"])
    return Network(
        nodes=_nodes(resolved, rows, branches),
        ybus=_fixed_admittance(resolved, rows, branches, pattern),
        pattern=pattern,
        buses=_buses(resolved, rows),
        branches=branches,
        rated=np.flatnonzero(np.isfinite(branches["rating"])),
        controls=controls,
        terms=terms,
        first_term=first_term,
        growth=np.empty(0, np.complex128),
        base_mva=float(resolved.study.grid.base_mva),
        q_limits=resolved.study.q_limits,
    )


def records(dtype: np.dtype[np.void], **columns: ArrayLike) -> Records:
    table = np.zeros(np.broadcast(*columns.values()).size, dtype)
    for name, values in columns.items():
        table[name] = values
    return table


def load_mva(resolved: ResolvedStudy) -> Complexes:
    """Each bus's load as the study scales it, in the grid's row order."""
    buses = resolved.study.grid.buses
    return np.asarray((buses["load_mw"] + 1j * buses["load_mvar"]) * resolved.study.load_scale)


def scheduled_power(network: Network) -> Complexes:
    """What each bus is asked to inject, with its generators' real output."""
    generation = (network.nodes["kind"] != data.PQ) * network.buses["generation_p"]
    return np.asarray(network.nodes["injection"] + generation)


def _nodes(resolved: ResolvedStudy, rows: Ints, branches: Records) -> Records:
    grid, topology = resolved.study.grid, resolved.topology
    p, q = (topology.by_bus(grid.generators[column]) for column in ("p_mw", "q_mvar"))
    injection = np.where(topology.holds_voltage, 0, p + 1j * q) - load_mva(resolved)
    stiffness = sum(
        np.bincount(branches[end], abs(branches["series"]), len(rows))
        for end in ("from_bus", "to_bus")
    )
    kind = np.select([topology.slack, topology.holds_voltage], [data.SLACK, data.PV], data.PQ)
    return records(
        data.NODE,
        injection=injection[rows] / grid.base_mva,
        weight=np.maximum(TOLERANCE_PU, _ROUNDING * stiffness) ** -2.0,
        kind=kind[rows],
    )


def _buses(resolved: ResolvedStudy, rows: Ints) -> Records:
    grid, topology, bounds = resolved.study.grid, resolved.topology, resolved.bounds
    powers: dict[str, Floats] = {
        "generation_p": topology.by_bus(grid.generators["p_mw"]),
        "shunt_g": grid.buses["shunt_mw"],
        "switch_q_min": topology.by_bus(grid.generators["q_min_mvar"]),
        "switch_q_max": topology.by_bus(grid.generators["q_max_mvar"]),
        "q_min": bounds.q_min_mvar,
        "q_max": bounds.q_max_mvar,
        "p_min": bounds.p_min_mw,
        "p_max": bounds.p_max_mw,
    }
    return records(
        data.BUS,
        row=rows,
        setpoint=topology.setpoint_pu[rows],
        vm_min=bounds.vm_min_pu[rows],
        vm_max=bounds.vm_max_pu[rows],
        emergency_vm_min=bounds.emergency_vm_min_pu[rows],
        emergency_vm_max=bounds.emergency_vm_max_pu[rows],
        **{name: values[rows] / grid.base_mva for name, values in powers.items()},
    )


def _branches(resolved: ResolvedStudy, lines: Ints, place: Ints) -> Records:
    grid, topology, controls = resolved.study.grid, resolved.topology, resolved.controls
    table = grid.branches[lines]
    taps = np.flatnonzero(controls.kind == ControlKind.TAP)
    control = np.full(len(lines), -1)
    control[np.searchsorted(lines, controls.row[taps])] = taps
    ratio = np.where((table["tap_ratio"] == 0) | (control >= 0), 1.0, table["tap_ratio"])
    return records(
        data.BRANCH,
        row=lines,
        from_bus=place[topology.from_bus[lines]],
        to_bus=place[topology.to_bus[lines]],
        control=control,
        turn=np.exp(-1j * np.radians(table["shift_deg"])) / ratio,
        series=1 / (table["r_pu"] + 1j * table["x_pu"]),
        from_shunt=table["from_g_pu"] + 1j * (table["from_b_pu"] + table["b_pu"] / 2),
        to_shunt=table["to_g_pu"] + 1j * (table["to_b_pu"] + table["b_pu"] / 2),
        rating=resolved.bounds.rating_mva[lines] / grid.base_mva,
        emergency_rating=resolved.bounds.emergency_rating_mva[lines] / grid.base_mva,
    )


def _controls(resolved: ResolvedStudy, lines: Ints, place: Ints) -> Records:
    kind, row = resolved.controls.kind, resolved.controls.row
    tap = kind == ControlKind.TAP
    target = np.searchsorted(lines, row)
    target[~tap] = place[row[~tap]]
    count = np.select([tap, kind == ControlKind.SHUNT], [3, 1], 0)
    return records(data.CONTROL, kind=kind, target=target, term=np.cumsum(count) - count)


def _terms(controls: Records, branches: Records, size: int) -> tuple[Records, Any]:
    """The entries of Ybus that controls set, in the order in which `settings.apply` fills them."""
    entries = []
    for kind, target in controls[["kind", "target"]].tolist():
        if kind == ControlKind.TAP:
            near, far = branches["from_bus"][target], branches["to_bus"][target]
            entries += [(near, near), (near, far), (far, near)]
        elif kind == ControlKind.SHUNT:
            entries.append((target, target))
    terms, first = np.zeros(len(entries), data.TERM), np.full(size, -1, np.int32)
    for t, (row, column) in enumerate(entries):
        terms[t] = column, first[row]
        first[row] = t
    return terms, first


def _fixed_admittance(
    resolved: ResolvedStudy, rows: Ints, branches: Records, pattern: Pattern
) -> Admittance:
    grid, controls = resolved.study.grid, resolved.controls
    susceptance = grid.buses["shunt_mvar"].copy()
    susceptance[controls.row[controls.kind == ControlKind.SHUNT]] = 0
    shunt = (grid.buses["shunt_mw"] + 1j * susceptance)[rows] / grid.base_mva
    every, fixed = np.arange(len(rows)), branches[branches["control"] < 0]
    near, far, turn, series = (fixed[name] for name in ("from_bus", "to_bus", "turn", "series"))
    parts = [
        (every, every, shunt),
        (near, near, (series + fixed["from_shunt"]) * abs(turn) ** 2),
        (near, far, -series * turn.conj()),
        (far, near, -series * turn),
        (branches["to_bus"], branches["to_bus"], branches["series"] + branches["to_shunt"]),
    ]
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    ybus = coo_array((value, (row, column)), shape=(len(rows), len(rows))).tocsr()
    slot_rows = np.concatenate(
        [np.repeat(every, np.diff(s)) for s in (pattern.lower, pattern.upper)]
    )
    start, column = (indices.astype(np.uint32) for indices in (ybus.indptr, ybus.indices))
    return Admittance(start, column, ybus.data, ybus[slot_rows, pattern.column])
