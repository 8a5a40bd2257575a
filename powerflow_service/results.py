"""From the kernel's arrays to a `Batch`."""

import numpy as np

from powerflow_service.generators import reactive_outputs, real_outputs
from powerflow_service.kernel import details as by_element
from powerflow_service.kernel.data import Figure
from powerflow_service.kernel.details import Details
from varflow_api.arrays import Bools, Floats
from varflow_api.batch import Batch, BatchDetails
from varflow_api.solution import RowStatus
from varflow_api.study import LIMIT_TOLERANCE_PU, ResolvedStudy


def to_batch(resolved: ResolvedStudy, figures: Floats, details: Details | None) -> Batch:
    base, weights = resolved.study.grid.base_mva, resolved.study.objective
    status = figures[Figure.STATUS].astype(np.uint8)
    converged = status == RowStatus.CONVERGED.value
    if not converged.all():
        figures[Figure.LOSS :, ~converged] = np.nan
    loss_mw = figures[Figure.LOSS] * base
    voltage, q, p, flow = figures[Figure.VOLTAGE : Figure.BRANCH_FLOW + 1 : 2]
    return Batch(
        status=status,
        converged=converged,
        feasible=figures[Figure.WORST] <= LIMIT_TOLERANCE_PU,
        iterations=figures[Figure.STEPS].astype(np.uint32),
        objective=weights.loss * loss_mw + weights.voltage_deviation * figures[Figure.DEVIATION],
        loss_mw=loss_mw,
        voltage_deviation_pu=figures[Figure.DEVIATION],
        average_voltage_pu=figures[Figure.AVERAGE],
        voltage_violation_pu=voltage,
        generator_q_violation_mvar=q * base,
        slack_p_violation_mw=p * base,
        branch_flow_violation_mva=flow * base,
        total_violation_pu=voltage + q + p + flow,
        worst_violation_pu=figures[Figure.WORST],
        details=None if details is None else _details(resolved, details, ~converged),
    )


def _details(resolved: ResolvedStudy, details: Details, failed: Bools) -> BatchDetails:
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
    )
