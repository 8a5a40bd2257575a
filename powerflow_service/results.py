"""From the kernel's arrays to a `Batch`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from powerflow_service.generators import reactive_outputs, real_outputs
from powerflow_service.kernel import details as by_element
from powerflow_service.kernel.data import Figure
from powerflow_service.kernel.details import Details
from powerflow_service.kernel.outages import After
from powerflow_service.security import AfterOutages
from varflow_api.arrays import Bools, Floats
from varflow_api.batch import Batch, BatchDetails
from varflow_api.solution import RowStatus
from varflow_api.study import LIMIT_TOLERANCE_PU, Objective, ResolvedStudy

# In the total violation, so that a search prefers any outage solved to one that is not.
UNSOLVED_OUTAGE_PU = 100.0


@dataclass
class Raw:
    """What the kernel gave for a batch. Failed rows still hold whatever was in their lanes."""

    figures: Floats
    details: Details | None
    l_index: Floats | None = None
    margin_pu: Floats | None = None
    outages: AfterOutages | None = None


def to_batch(resolved: ResolvedStudy, raw: Raw) -> Batch:
    study, figures = resolved.study, raw.figures
    base, status = study.grid.base_mva, figures[Figure.STATUS].astype(np.uint8)
    converged = status == RowStatus.CONVERGED.value
    if not converged.all():
        figures[Figure.LOSS :, ~converged] = np.nan
    voltage, q, p, flow = figures[Figure.VOLTAGE : Figure.BRANCH_FLOW + 1 : 2]
    total, worst = voltage + q + p + flow, figures[Figure.WORST]
    columns: dict[str, Any] = {
        "loss_mw": figures[Figure.LOSS] * base,
        "voltage_deviation_pu": figures[Figure.DEVIATION],
        "voltage_profile_pu": figures[Figure.PROFILE],
    }
    if raw.l_index is not None:
        columns["l_index"] = np.where(converged, raw.l_index, np.nan)
    if raw.margin_pu is not None:
        columns["margin_mw"] = np.where(converged, raw.margin_pu * base, np.nan)
        short = np.maximum((study.limits.min_margin_mw or 0.0) - columns["margin_mw"], 0) / base
        total, worst = total + short, np.maximum(worst, short)
    if raw.outages:
        columns |= _security(raw.outages, converged)
        each = np.where(raw.outages.solved, raw.outages.figures[After.TOTAL], UNSOLVED_OUTAGE_PU)
        # A running sum adds in one order, whatever the shape of the batch.
        total = total + each.cumsum(axis=1)[:, -1]
        worst = np.maximum(worst, columns["outage_violation_pu"])
    return Batch(
        status=status,
        converged=converged,
        feasible=worst <= LIMIT_TOLERANCE_PU,
        iterations=figures[Figure.STEPS].astype(np.uint32),
        objective=_objective(study.objective, columns, figures),
        average_voltage_pu=figures[Figure.AVERAGE],
        voltage_violation_pu=voltage,
        generator_q_violation_mvar=q * base,
        slack_p_violation_mw=p * base,
        branch_flow_violation_mva=flow * base,
        total_violation_pu=total,
        worst_violation_pu=worst,
        details=raw.details and _details(resolved, raw.details, raw.outages, ~converged),
        **columns,
    )


def _objective(weights: Objective, columns: dict[str, Floats], figures: Floats) -> Floats:
    terms = [
        (weights.loss, columns["loss_mw"]),
        (weights.voltage_deviation, columns["voltage_deviation_pu"]),
        (weights.voltage_profile, columns["voltage_profile_pu"]),
        (weights.l_index, columns.get("l_index")),
        (-weights.loadability, columns.get("margin_mw")),
    ]
    if penalty := weights.penalty:
        terms += [
            (penalty.voltage, figures[Figure.VOLTAGE_SQUARED]),
            (penalty.generator_q, figures[Figure.GENERATOR_Q_SQUARED]),
            (penalty.slack_p, figures[Figure.SLACK_P_SQUARED]),
            (penalty.branch_flow, figures[Figure.BRANCH_FLOW_SQUARED]),
        ]
    return np.asarray(sum(weight * term for weight, term in terms if weight and term is not None))


def _security(outages: AfterOutages, converged: Bools) -> dict[str, Any]:
    each = outages.worst_pu
    worst = np.where(converged, each.max(axis=1), np.nan)
    return {
        "outage_violation_pu": worst,
        "worst_outage": np.where(worst > 0, each.argmax(axis=1), -1).astype(np.int32),
    }


def _details(
    resolved: ResolvedStudy, details: Details, outages: AfterOutages | None, failed: Bools
) -> BatchDetails:
    buses, branches = details
    buses[:, failed] = branches[:, failed] = np.nan
    p_mw = real_outputs(resolved, buses[by_element.P_GENERATED])
    q_mvar = reactive_outputs(resolved, buses[by_element.Q_GENERATED])
    p_mw[failed] = q_mvar[failed] = np.nan
    return BatchDetails(
        vm_pu=buses[by_element.VM],
        va_deg=buses[by_element.VA],
        generator_p_mw=p_mw,
        generator_q_mvar=q_mvar,
        p_from_mw=branches[by_element.P_FROM],
        q_from_mvar=branches[by_element.Q_FROM],
        p_to_mw=branches[by_element.P_TO],
        q_to_mvar=branches[by_element.Q_TO],
        voltage_violation_pu=buses[by_element.VOLTAGE_EXCESS],
        generator_q_violation_mvar=buses[by_element.Q_EXCESS],
        slack_p_violation_mw=buses[by_element.P_EXCESS],
        branch_flow_violation_mva=branches[by_element.FLOW_EXCESS],
        outage_violation_pu=np.where(failed[:, None], np.nan, outages.worst_pu)
        if outages
        else None,
    )
