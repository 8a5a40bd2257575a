"""From a checked study to the arrays that the kernel reads."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from powerflow_service.kernel import data
from powerflow_service.kernel.data import Admittance, Network, Pattern, Records
from powerflow_service.ordering import elimination_order, factor_pattern
from varflow_model.arrays import Complexes, Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.control_kinds import ControlKind
from varflow_model.injections import Injections
from varflow_model.limits import ViolationKind
from varflow_model.resolved import ResolvedStudy

TOLERANCE_PU = 1e-9
"""The largest power mismatch left at any bus."""
# Beside a branch of almost no impedance, rounding alone leaves a larger mismatch than that.
_ROUNDING = 8 * np.finfo(np.float64).eps


def build_network(resolved: ResolvedStudy) -> Network:
    """The network with no injections yet: see `with_injections`."""
    topology = resolved.topology
    live, lines = np.flatnonzero(topology.live_bus), np.flatnonzero(topology.live_branch)
    ends = [np.searchsorted(live, bus[lines]) for bus in (topology.from_bus, topology.to_bus)]
    place = elimination_order(len(live), *ends)
    rows = live[np.argsort(place)]

    kinds = ControlKind.VOLTAGE, ControlKind.TAP, ControlKind.SHUNT
    setpoint, tap, shunt = resolved.control_columns(*kinds)
    setpoint, tap, shunt = setpoint[rows], tap[lines], shunt[rows]
    model = BranchModel.of(resolved.grid.branches[lines])
    model = model._replace(ratio=np.where(tap >= 0, 1.0, model.ratio))
    branches = _branches(resolved, model, lines, [place[end] for end in ends], tap)
    taps = _controls(tap, first_term=0, terms_each=3)
    shunts = _controls(shunt, first_term=3 * len(taps), terms_each=1)
    terms, first_term = _terms(branches[taps["target"]], shunts["target"], len(rows))

    pattern = factor_pattern(len(rows), branches["from_bus"], branches["to_bus"])
    fixed_shunt: Any = resolved.shunt_mw[rows] + 1j * resolved.shunt_mvar[rows] * (shunt < 0)
    return Network(
        nodes=_nodes(resolved, rows, branches),
        ybus=_fixed_admittance(fixed_shunt / resolved.grid.base_mva, model, branches, pattern),
        pattern=pattern,
        buses=_buses(resolved, rows),
        branches=branches,
        rated=np.flatnonzero(np.isfinite(branches["rating"])),
        setpoint_controls=_controls(setpoint, first_term=0, terms_each=0),
        tap_controls=taps,
        shunt_controls=shunts,
        terms=terms,
        first_term=first_term,
        growth=np.empty(0, np.complex128),
        base_mva=float(resolved.grid.base_mva),
        q_limits=resolved.study.q_limits,
    )


def with_injections(network: Network, resolved: ResolvedStudy, injections: Injections) -> Network:
    nodes, buses, regulation = network.nodes.copy(), network.buses.copy(), resolved.regulation
    generation = resolved.topology.by_bus(injections.generation_mw)
    fixed = generation + 1j * np.where(regulation.has_regulator, 0.0, regulation.q_min_mvar)
    injection = np.where(regulation.has_regulator, 0.0, fixed) - injections.load_mva
    nodes["injection"] = injection[buses["row"]] / network.base_mva
    buses["generation_p"] = generation[buses["row"]] / network.base_mva
    return network._replace(nodes=nodes, buses=buses)


def scheduled_power(network: Network) -> Complexes:
    """What each bus is asked to inject, with its generators' real output."""
    generation = (network.nodes["kind"] != data.PQ) * network.buses["generation_p"]
    return np.asarray(network.nodes["injection"] + generation)


def _records(dtype: np.dtype[np.void], **columns: ArrayLike) -> Records:
    table = np.zeros(np.broadcast(*columns.values()).size, dtype)
    for name, values in columns.items():
        table[name] = values
    return table


def _nodes(resolved: ResolvedStudy, rows: Ints, branches: Records) -> Records:
    stiffness = sum(
        np.bincount(branches[end], abs(branches["series"]), len(rows))
        for end in ("from_bus", "to_bus")
    )
    regulated = [resolved.topology.slack, resolved.regulation.has_regulator]
    return _records(
        data.NODE,
        weight=np.maximum(TOLERANCE_PU, _ROUNDING * stiffness) ** -2.0,
        kind=np.select(regulated, [data.SLACK, data.PV], data.PQ)[rows],
    )


def _buses(resolved: ResolvedStudy, rows: Ints) -> Records:
    regulation, bounds = resolved.regulation, resolved.bounds
    voltage, q, p = (
        bounds[kind]
        for kind in (ViolationKind.VOLTAGE, ViolationKind.GENERATOR_Q, ViolationKind.SLACK_P)
    )
    emergency = resolved.emergency_bounds[ViolationKind.VOLTAGE]
    powers: dict[str, Floats] = {
        "shunt_g": resolved.shunt_mw,
        "switch_q_min": regulation.q_min_mvar,
        "switch_q_max": regulation.q_max_mvar,
        "q_min": q.lower,
        "q_max": q.upper,
        "p_min": p.lower,
        "p_max": p.upper,
    }
    return _records(
        data.BUS,
        row=rows,
        setpoint=regulation.setpoint_pu[rows],
        vm_min=voltage.lower[rows],
        vm_max=voltage.upper[rows],
        emergency_vm_min=emergency.lower[rows],
        emergency_vm_max=emergency.upper[rows],
        **{name: values[rows] / resolved.grid.base_mva for name, values in powers.items()},
    )


def _branches(
    resolved: ResolvedStudy, model: BranchModel, lines: Ints, ends: list[Ints], tap: Ints
) -> Records:
    normal, emergency = (
        bounds[ViolationKind.BRANCH_FLOW].upper[lines] / resolved.grid.base_mva
        for bounds in (resolved.bounds, resolved.emergency_bounds)
    )
    return _records(
        data.BRANCH,
        row=lines,
        from_bus=ends[0],
        to_bus=ends[1],
        control=tap,
        inverse_ratio=model.inverse_ratio,
        series=model.series,
        from_shunt=model.from_shunt,
        to_shunt=model.to_shunt,
        rating=normal,
        emergency_rating=emergency,
    )


def _controls(columns: Ints, first_term: int, terms_each: int) -> Records:
    """The controls of one kind, in a vector's order, given the column that sets each element."""
    targets = np.flatnonzero(columns >= 0)
    targets = targets[np.argsort(columns[targets])]
    terms = first_term + terms_each * np.arange(len(targets))
    return _records(data.CONTROL, column=columns[targets], target=targets, term=terms)


def _terms(tapped: Records, shunt_buses: Ints, size: int) -> tuple[Records, Any]:
    """The entries of Ybus that controls set, in the order in which `settings.apply` fills them."""
    entries = []
    for from_bus, to_bus in tapped[["from_bus", "to_bus"]].tolist():
        entries += [(from_bus, from_bus), (from_bus, to_bus), (to_bus, from_bus)]
    entries += [(bus, bus) for bus in shunt_buses.tolist()]
    terms, first = np.zeros(len(entries), data.TERM), np.full(size, -1, np.int32)
    for t, (row, column) in enumerate(entries):
        terms[t] = column, first[row]
        first[row] = t
    return terms, first


def _fixed_admittance(
    shunt: Complexes, model: BranchModel, branches: Records, pattern: Pattern
) -> Admittance:
    every, fixed = np.arange(len(shunt)), branches["control"] < 0
    from_bus, to_bus = branches["from_bus"][fixed], branches["to_bus"][fixed]
    from_from, from_to, to_from, to_to = model.admittances()
    parts = [
        (every, every, shunt),
        (from_bus, from_bus, from_from[fixed]),
        (from_bus, to_bus, from_to[fixed]),
        (to_bus, from_bus, to_from[fixed]),
        (branches["to_bus"], branches["to_bus"], to_to),
    ]
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    ybus = coo_array((value, (row, column)), shape=(len(shunt), len(shunt))).tocsr()
    slot_rows = np.concatenate(
        [np.repeat(every, np.diff(s)) for s in (pattern.lower, pattern.upper)]
    )
    start, column = (indices.astype(np.uint32) for indices in (ybus.indptr, ybus.indices))
    return Admittance(start, column, ybus.data, ybus[slot_rows, pattern.column])
