"""From a checked study to the arrays that the kernel reads."""

from typing import Any

import numpy as np

from powerflow_service.couplings import Numbering, find_couplings, number_nodes
from powerflow_service.kernel import data
from powerflow_service.kernel.data import Admittance, Network, Records, records
from powerflow_service.ordering import Layout, factor_layout
from powerflow_service.participants import find_participants
from varflow_model.arrays import Bools, Complexes, Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.control_kinds import ControlKind
from varflow_model.injections import Injections
from varflow_model.limits import ViolationKind
from varflow_model.outages import Outage
from varflow_model.resolved import ResolvedStudy

# Beside a branch of almost no impedance, rounding alone leaves more than the tolerance.
_ROUNDING = 8 * np.finfo(np.float64).eps


def build_network(resolved: ResolvedStudy, outage_terms: int | None = None) -> Network:
    """The network with no injections yet: see `with_injections`.

    `outage_terms` saves going through the outages, if enough for them is known.
    """
    if outage_terms is None:
        outage_terms = max(map(_terms_to_cancel, resolved.outages), default=0)
    topology, numbering = resolved.topology, number_nodes(resolved)
    rows, is_bus, lines = numbering.rows, numbering.is_bus, np.flatnonzero(topology.live_branch)
    ends = [numbering.node[bus[lines]] for bus in (topology.from_bus, topology.to_bus)]

    kinds = ControlKind.VOLTAGE, ControlKind.TAP, ControlKind.SHUNT
    setpoint, tap, shunt = resolved.control_columns(*kinds)
    setpoint, shunt = (np.where(is_bus, columns[rows], -1) for columns in (setpoint, shunt))
    tap = tap[lines]
    model = resolved.branch_model(lines)
    model = model._replace(ratio=np.where(tap >= 0, 1.0, model.ratio))
    branches = _branches(resolved, model, lines, ends, tap)
    taps = _controls(tap, first_term=0, terms_each=3)
    shunts = _controls(shunt, first_term=3 * len(taps), terms_each=1)
    stiffness: Any = np.bincount(np.concatenate(ends), np.tile(abs(model.series), 2), len(rows))
    couplings = find_couplings(resolved, numbering, stiffness, 3 * len(taps) + len(shunts))
    grounded = np.append(shunts["target"], couplings["bus"][couplings["term"] >= 0])
    curves, points = _curves(resolved, rows, branches, shunts, 3 * len(taps) + len(grounded))
    grounded = np.append(grounded, curves["bus"][curves["term"] >= 0])
    terms, first_term = _terms(branches[taps["target"]], grounded, len(rows))

    linked = couplings[couplings["bus"] != couplings["other"]]
    # Open branches keep their blocks, so that switching one needs no new pattern.
    joined = numbering.node[[topology.from_bus, topology.to_bus]]
    has_blocks = (joined >= 0).all(axis=0)
    joined = np.hstack([joined[:, has_blocks], [linked["bus"], linked["other"]]])
    layout = factor_layout(len(rows), joined)
    layout = layout._replace(
        mutual=layout.mutual[:, np.flatnonzero(topology.live_branch[has_blocks])]
    )
    fixed_shunt: Any = resolved.shunt_mw[rows] + 1j * resolved.shunt_mvar[rows] * (shunt < 0)
    is_curved = topology.live_generator & resolved.grid.generators["capability"].astype(np.bool_)
    participants, islands = find_participants(resolved, numbering.node)
    own = np.flatnonzero(branches["loss_share"])
    return Network(
        nodes=_nodes(resolved, numbering, stiffness, couplings),
        ybus=_fixed_admittance(
            is_bus * fixed_shunt / resolved.grid.base_mva, model, branches, layout
        ),
        pattern=layout.pattern,
        buses=_buses(resolved, rows, is_bus, stiffness),
        branches=branches,
        rated=own[np.isfinite(branches["rating"][own])],
        scoped=own if resolved.scope.is_stated else own[:0],
        sum_terms=_sum_terms(resolved, numbering, lines),
        setpoint_controls=_controls(setpoint, first_term=0, terms_each=0),
        tap_controls=taps,
        shunt_controls=shunts,
        curves=curves,
        points=points,
        terms=terms,
        first_term=first_term,
        outage_terms=outage_terms,
        couplings=couplings,
        members=np.flatnonzero(couplings["kind"] == data.MEMBER),
        participants=participants,
        islands=islands,
        generators=records(
            data.GENERATOR,
            bus=np.where(topology.live_generator, numbering.node[topology.generator_bus], -1),
            curve=np.where(is_curved, is_curved.cumsum() - 1, -1),
        ),
        curved=np.flatnonzero(is_curved),
        q_margin=float(resolved.study.limits.q_margin),
        base_mva=float(resolved.grid.base_mva),
        q_limits=resolved.study.q_limits,
        single=True,
    )


def with_injections(network: Network, resolved: ResolvedStudy, injections: Injections) -> Network:
    nodes, buses, regulation = network.nodes.copy(), network.buses.copy(), resolved.regulation
    generation = resolved.topology.by_bus(injections.generation_mw)
    fixed = generation + 1j * np.where(regulation.has_regulator, 0.0, regulation.q_min_mvar)
    injection = np.where(regulation.has_regulator, 0.0, fixed) - injections.constant_mva
    nodes["injection"] = by_node(network, injection) / network.base_mva
    buses["generation_p"] = by_node(network, generation) / network.base_mva
    buses["load"] = by_node(network, injections.load_mva) / network.base_mva
    buses["constant_share"] = by_node(network, injections.constant_share)
    generators, couplings = network.generators.copy(), network.couplings.copy()
    generators["p"] = injections.generation_mw / network.base_mva
    rows, loads = buses["row"][couplings["bus"]], couplings["kind"] == data.LOAD
    couplings["current"] = loads * injections.current_mva[rows] / network.base_mva
    couplings["impedance"] = loads * injections.impedance_mva[rows] / network.base_mva
    return network._replace(nodes=nodes, buses=buses, couplings=couplings, generators=generators)


def by_node(network: Network, by_bus: Any) -> Any:
    """A power of each of the grid's buses, in the kernel's order. It is 0 at a level."""
    return by_bus[..., network.buses["row"]] * (network.nodes["kind"] != data.LEVEL)


def scheduled_power(network: Network) -> Complexes:
    """What each bus is asked to inject at 1 p.u., with its generators' real output."""
    generation = (network.nodes["kind"] != data.PQ) * network.buses["generation_p"]
    power, couplings = network.nodes["injection"] + generation, network.couplings
    np.subtract.at(power, couplings["bus"], couplings["current"] + couplings["impedance"])
    return np.asarray(power)


def _nodes(
    resolved: ResolvedStudy, numbering: Numbering, stiffness: Floats, couplings: Records
) -> Records:
    regulated = [resolved.topology.slack, resolved.regulation.has_regulator]
    kind = np.select(regulated, [data.SLACK, data.PV], data.PQ)[numbering.rows]
    first = np.full(len(kind), -1)
    coupled, places = np.unique(couplings["bus"], return_index=True)
    first[coupled] = places
    return records(
        data.NODE,
        weight=np.maximum(data.TOLERANCE_PU, _ROUNDING * stiffness) ** -2.0,
        kind=np.where(numbering.is_bus, kind, data.LEVEL),
        coupling=first,
    )


def _buses(resolved: ResolvedStudy, rows: Ints, is_bus: Bools, stiffness: Floats) -> Records:
    regulation, bounds = resolved.regulation, resolved.bounds
    voltage, q, p = (
        bounds[kind]
        for kind in (ViolationKind.VOLTAGE, ViolationKind.GENERATOR_Q, ViolationKind.SLACK_P)
    )
    emergency = resolved.emergency_bounds[ViolationKind.VOLTAGE]
    drop = resolved.emergency_bounds[ViolationKind.VOLTAGE_DROP]
    powers: dict[str, Floats] = {
        "shunt_g": resolved.shunt_mw,
        "switch_q_min": regulation.q_min_mvar,
        "switch_q_max": regulation.q_max_mvar,
        "q_min": q.lower,
        "q_max": q.upper,
        "p_min": p.lower,
        "p_max": p.upper,
    }
    return records(
        data.BUS,
        row=rows,
        setpoint=regulation.setpoint_pu[rows],
        stiffness=stiffness,
        vm_min=voltage.lower[rows],
        vm_max=voltage.upper[rows],
        emergency_vm_min=np.where(is_bus, emergency.lower[rows], -np.inf),
        emergency_vm_max=np.where(is_bus, emergency.upper[rows], np.inf),
        max_drop=np.where(is_bus, drop.upper[rows], np.inf),
        target=resolved.target_pu[rows],
        compensated=regulation.compensated[rows],
        own=resolved.scope.buses[rows],
        **{name: values[rows] / resolved.grid.base_mva for name, values in powers.items()},
    )


def _branches(
    resolved: ResolvedStudy, model: BranchModel, lines: Ints, ends: list[Ints], tap: Ints
) -> Records:
    normal, emergency = (
        bounds[ViolationKind.BRANCH_FLOW].upper[lines] / resolved.grid.base_mva
        for bounds in (resolved.bounds, resolved.emergency_bounds)
    )
    weights, emergency_weights = (
        np.where(each.by_current, each.weights[0] ** 2 + 1j * each.weights[1] ** 2, 0)[lines]
        for each in (resolved.ratings, resolved.emergency_ratings)
    )
    return records(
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
        weights=weights,
        emergency_weights=emergency_weights,
        loss_share=resolved.scope.loss_shares[lines],
    )


def _sum_terms(resolved: ResolvedStudy, numbering: Numbering, lines: Ints) -> Records:
    if not len(sums := resolved.sums):
        return np.zeros(0, data.SUM_TERM)
    buses, ends = sums.by_bus.tocoo(), sums.by_end.tocoo()
    at_to_end, branch = np.divmod(ends.col, len(resolved.grid.branches))
    return records(
        data.SUM_TERM,
        sum=np.append(buses.row, ends.row),
        bus=np.append(numbering.node[buses.col], np.full(ends.nnz, -1)),
        branch=np.append(np.full(buses.nnz, -1), np.searchsorted(lines, branch)),
        weight=np.append(buses.data, ends.data),
        at_to_end=np.append(np.zeros(buses.nnz), at_to_end),
    )


def _controls(columns: Ints, first_term: int, terms_each: int) -> Records:
    """The controls of one kind, in a vector's order, given the column that sets each element."""
    targets = np.flatnonzero(columns >= 0)
    targets = targets[np.argsort(columns[targets])]
    terms = first_term + terms_each * np.arange(len(targets))
    return records(data.CONTROL, column=columns[targets], target=targets, term=terms)


def _curves(
    resolved: ResolvedStudy, rows: Ints, branches: Records, shunts: Records, first_term: int
) -> tuple[Records, Records]:
    """One for each admittance that a control changes."""
    found = []
    tapped = branches[(branches["control"] >= 0) & np.isin(branches["row"], [*resolved.tap_curves])]
    for row, column, bus in tapped[["row", "control", "to_bus"]].tolist():
        found += [(column, part, bus, resolved.tap_curves[row], part) for part in range(data.BANK)]
    switched = shunts[np.isin(rows[shunts["target"]], [*resolved.bank_curves])]
    for column, bus in switched[["column", "target"]].tolist():
        found.append((column, data.BANK, bus, resolved.bank_curves[rows[bus]], 0))

    curves, points, term, first = [], [np.zeros(0, data.POINT)], first_term, 0
    for column, part, bus, curve, place in found:
        if not (change := curve.changes[:, place]).any():
            continue
        slope, has_term = curve.slopes[:, place], part != data.FROM_SHUNT
        points.append(records(data.POINT, setting=curve.settings, change=change, slope=slope))
        curves.append((column, part, bus, term if has_term else -1, first, first + len(change)))
        term, first = term + has_term, first + len(change)
    return np.array(curves, data.CURVE), np.concatenate(points).astype(data.POINT)


def _terms(tapped: Records, grounded: Ints, size: int) -> tuple[Records, Any]:
    """The entries of Ybus that differ by lane: of taps, then of admittances to ground."""
    from_bus, to_bus = tapped["from_bus"], tapped["to_bus"]
    rows = np.append(np.column_stack([from_bus, from_bus, to_bus]), grounded)
    columns = np.append(np.column_stack([from_bus, to_bus, from_bus]), grounded)
    terms, first = records(data.TERM, column=columns, next=-1), np.full(size, -1, np.int32)
    # Each row's list runs from its last term to its first.
    order = np.argsort(rows, stable=True)
    follows = np.flatnonzero(np.diff(rows[order]) == 0)
    terms["next"][order[follows + 1]] = order[follows]
    np.maximum.at(first, rows, np.arange(len(rows), dtype=np.int32))
    return terms, first


def _terms_to_cancel(outage: Outage) -> int:
    return 4 * len(outage.trip.branches) + len(outage.trip.shunts + outage.trip.shunt_controls)


def _fixed_admittance(
    shunt: Complexes, model: BranchModel, branches: Records, layout: Layout
) -> Admittance:
    diagonal, fixed = layout.pattern.lower[1:] - 1, branches["control"] < 0
    from_from, from_to, to_from, to_to = model.admittances()
    by_slot = np.zeros(len(layout.by_row), np.complex128)
    by_slot[diagonal] = shunt
    np.add.at(by_slot, diagonal[branches["to_bus"]], to_to)
    slots = diagonal[branches["from_bus"]], *layout.mutual
    for places, values in zip(slots, (from_from, from_to, to_from), strict=True):
        np.add.at(by_slot, places[fixed], values[fixed])
    values = by_slot[layout.by_row]
    entries = np.flatnonzero(values)
    start = np.searchsorted(layout.rows[entries], np.arange(len(shunt) + 1)).astype(np.uint32)
    return Admittance(
        start, layout.pattern.column[layout.by_row[entries]], values[entries], by_slot
    )
