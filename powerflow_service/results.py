"""From the kernel's arrays to a `Batch`."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from powerflow_service.contingencies import AfterOutages
from powerflow_service.kernel import details as by_element
from powerflow_service.kernel.data import Metric
from powerflow_service.kernel.details import Details
from varflow_api.batch import Batch, BatchDetails
from varflow_api.solution import RowStatus
from varflow_model.arrays import Bools, Floats
from varflow_model.limits import ELEMENT_LIMITS, LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.objective import Objective
from varflow_model.participation import room
from varflow_model.resolved import ResolvedStudy

# In the total violation, so that a search prefers any outage solved to one that is not.
UNSOLVED_OUTAGE_PU = 100.0


class _Outputs(NamedTuple):
    """Where the kernel puts the violations of one kind of limit."""

    total: Metric
    squared: Metric
    by_element: int


_VIOLATIONS = {
    ViolationKind.VOLTAGE: _Outputs(
        Metric.VOLTAGE, Metric.VOLTAGE_SQUARED, by_element.VOLTAGE_EXCESS
    ),
    ViolationKind.GENERATOR_Q: _Outputs(
        Metric.GENERATOR_Q, Metric.GENERATOR_Q_SQUARED, by_element.Q_EXCESS
    ),
    ViolationKind.SLACK_P: _Outputs(Metric.SLACK_P, Metric.SLACK_P_SQUARED, by_element.P_EXCESS),
    ViolationKind.BRANCH_FLOW: _Outputs(
        Metric.BRANCH_FLOW, Metric.BRANCH_FLOW_SQUARED, by_element.FLOW_EXCESS
    ),
}


@dataclass
class Raw:
    """What the kernel gave for a batch. Failed scenarios hold whatever was in their lanes."""

    metrics: Floats
    details: Details | None
    generation_mw: Floats
    """As scheduled. It has no rows if that is as the study has it."""
    sums_mvar: Floats
    """The reactive sums, without their constants."""
    l_index: Floats | None = None
    margin_pu: Floats | None = None
    outages: AfterOutages | None = None
    monitored: dict[str, Floats] = field(default_factory=dict)
    """The details of chosen elements after each outage."""


def to_batch(resolved: ResolvedStudy, raw: Raw, named: Collection[str] | None = None) -> Batch:
    """If some details are `named`, the others have no columns."""
    study, metrics, base = resolved.study, raw.metrics, resolved.grid.base_mva
    status = metrics[Metric.STATUS].astype(np.uint8)
    iterations = metrics[Metric.STEPS].astype(np.uint32)
    converged = status == RowStatus.CONVERGED.value
    if not converged.all():
        metrics[:, ~converged] = np.nan
    columns: dict[str, Any] = {
        "loss_mw": metrics[Metric.LOSS] * base,
        "voltage_deviation_pu": metrics[Metric.DEVIATION],
        "voltage_profile_pu": metrics[Metric.PROFILE],
        "average_voltage_pu": metrics[Metric.AVERAGE],
    }
    if resolved.scope.is_stated:
        columns["scope_loss_mw"] = metrics[Metric.SCOPE_LOSS] * base
    if resolved.has_targets:
        columns["voltage_target_pu"] = metrics[Metric.TARGET]
    total, worst = np.zeros(len(status)), metrics[Metric.WORST]
    for kind in ELEMENT_LIMITS:
        total += (summed := metrics[_VIOLATIONS[kind].total])
        columns[kind.rules.column] = summed * kind.base(base)
    sums = _reactive_sums(resolved, raw, converged)
    for excess in sum_excesses(resolved, sums).values() if sums is not None else ():
        for size in abs(excess.T) / base:  # One by one, so that they add in one order.
            total, worst = total + size, np.maximum(worst, size)
    if raw.l_index is not None:
        columns["l_index"] = np.where(converged, raw.l_index, np.nan)
    if raw.margin_pu is not None:
        columns["margin_mw"] = np.where(converged, raw.margin_pu * base, np.nan)
        short = np.maximum((resolved.least_margin_mw or 0.0) - columns["margin_mw"], 0) / base
        total, worst = total + short, np.maximum(worst, short)
    if raw.outages:
        columns |= _security(raw.outages, converged)
        each = np.minimum(raw.outages.total_pu, UNSOLVED_OUTAGE_PU)
        # A running sum adds in one order, whatever the shape of the batch.
        total = total + each.cumsum(axis=1)[:, -1]
        worst = np.maximum(worst, columns["outage_violation_pu"])
        if len(lost := raw.outages.lost_load_excess_pu):
            total, worst = total + lost.sum(), np.maximum(worst, lost.max())
    return Batch(
        status=status,
        converged=converged,
        feasible=worst <= LIMIT_TOLERANCE_PU,
        iterations=iterations,
        objective=_objective(study.objective, columns, metrics),
        total_violation_pu=total,
        worst_violation_pu=worst,
        details=raw.details and _details(resolved, raw, raw.details, ~converged, sums, named),
        **columns,
    )


def _reactive_sums(resolved: ResolvedStudy, raw: Raw, converged: Bools) -> Floats | None:
    if not len(resolved.sums):
        return None
    scheduled = raw.generation_mw if len(raw.generation_mw) else resolved.injections.generation_mw
    return np.where(converged[:, None], raw.sums_mvar + resolved.sums.constants(scheduled), np.nan)


def sum_excesses(resolved: ResolvedStudy, sums_mvar: Floats) -> dict[ViolationKind, Floats]:
    """For the kinds of sum that decide a verdict: above an upper limit or, if negative, a lower."""
    own = {k: sums_mvar[:, r] for k, r in resolved.sums.rows.items() if not k.rules.only_for_search}
    return {kind: values - values.clip(*resolved.bounds[kind]) for kind, values in own.items()}


def _objective(objective: Objective, columns: dict[str, Floats], metrics: Floats) -> Floats:
    columns = columns | {"loss_mw": columns.get("scope_loss_mw", columns["loss_mw"])}
    terms = [(t.sign * weight, columns[t.column]) for t, weight in objective.terms.items()]
    for kind in ELEMENT_LIMITS if objective.penalty else ():
        terms.append((getattr(objective.penalty, kind), metrics[_VIOLATIONS[kind].squared]))
    return np.asarray(sum(weight * values for weight, values in terms if weight))


def _security(outages: AfterOutages, converged: Bools) -> dict[str, Any]:
    each = outages.worst_pu
    worst = np.where(converged, each.max(axis=1), np.nan)
    return {
        "outage_violation_pu": worst,
        "worst_outage": np.where(worst > 0, outages.outages[each.argmax(axis=1)], -1).astype(
            np.int32
        ),
    }


def _details(
    resolved: ResolvedStudy,
    raw: Raw,
    details: Details,
    failed: Bools,
    sums: Floats | None,
    named: Collection[str] | None,
) -> BatchDetails:
    buses, branches, outages = details.buses, details.branches, raw.outages
    scheduled = raw.generation_mw if len(raw.generation_mw) else resolved.injections.generation_mw
    buses[:, failed] = branches[:, failed] = np.nan
    if len(details.loadings):
        details.loadings[failed] = np.nan
    p_mw = q_mvar = np.empty((len(failed), 0))
    if named is None or "generator_p_mw" in named:
        p_mw = _real_outputs(
            resolved, scheduled, buses[by_element.P_GENERATED], buses[by_element.SHIFT]
        )
    if named is None or "generator_q_mvar" in named:
        q_mvar = _reactive_outputs(resolved, raw.generation_mw, buses[by_element.Q_GENERATED])
    p_mw[failed] = q_mvar[failed] = np.nan
    after_outages = dict(raw.monitored)
    if outages:
        after_outages["outage_violation_pu"] = outages.worst_pu
    if outages and resolved.scope.is_stated:
        after_outages["outage_neighbour_pu"] = outages.neighbour_pu
    found = BatchDetails(
        vm_pu=buses[by_element.VM],
        va_deg=buses[by_element.VA],
        generator_p_mw=p_mw,
        generator_q_mvar=q_mvar,
        p_from_mw=branches[by_element.P_FROM],
        q_from_mvar=branches[by_element.Q_FROM],
        p_to_mw=branches[by_element.P_TO],
        q_to_mvar=branches[by_element.Q_TO],
        reactive_sums_mvar=sums,
        loading_mva=details.loadings if details.loadings.shape[1] else None,
        **{name: np.where(failed[:, None], np.nan, each) for name, each in after_outages.items()},
        **{
            kind.rules.column: getattr(details, kind.rules.table)[_VIOLATIONS[kind].by_element]
            for kind in ELEMENT_LIMITS
        },
    )
    return found if named is None else found.only(named)


def _reactive_outputs(resolved: ResolvedStudy, generation_mw: Floats, bus_mvar: Floats) -> Floats:
    regulation = resolved.regulation
    if not (len(generation_mw) and any(resolved.grid.generators["capability"])):
        return regulation.share_q(bus_mvar, regulation.generator_q_range)
    limits = regulation.q_range_at(generation_mw).swapaxes(0, 1)
    return np.vstack(list(map(regulation.share_q, bus_mvar[:, None], limits)))


def _real_outputs(
    resolved: ResolvedStudy, scheduled: Floats, bus_mw: Floats, shift: Floats
) -> Floats:
    """As in MATPOWER, each generator gives its schedule and a slack's first gives the balance."""
    topology, participants = resolved.topology, resolved.participants
    output = np.zeros((len(bus_mw), 1)) + np.where(topology.live_generator, scheduled, 0.0)
    down, up = room(resolved.grid, participants.generator, scheduled)
    participants = participants._replace(down=down, up=up)
    output[:, participants.generator] += participants.added(shift) * resolved.grid.base_mva
    for bus in np.flatnonzero(topology.slack):
        own = np.flatnonzero(topology.live_generator & (topology.generator_bus == bus))
        output[:, own[0]] += bus_mw[:, bus] - output[:, own].cumsum(axis=1)[:, -1]
    return output
