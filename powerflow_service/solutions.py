"""One power flow, described element by element."""

from typing import Any

import numpy as np

from powerflow_service.evaluator import Evaluator
from varflow_api.arrays import Floats, new_table
from varflow_api.batch import BatchDetails
from varflow_api.solution import RowStatus, Solution, Violation, ViolationKind
from varflow_api.study import LIMIT_TOLERANCE_PU, ResolvedStudy
from varflow_api.v1.solution_pb2 import BranchState, BusState, GeneratorState


def solve(evaluator: Evaluator, vector: Floats) -> Solution:
    resolved = evaluator.resolved
    batch = evaluator.evaluate(vector[np.newaxis], details=True)
    assert batch.details is not None
    converged = bool(batch.converged[0])
    tables = _tables(resolved, batch.details)
    return Solution(
        status=RowStatus(batch.status[0]),
        converged=converged,
        feasible=bool(batch.feasible[0]),
        iterations=int(batch.iterations[0]),
        objective=float(batch.objective[0]),
        loss_mw=float(batch.loss_mw[0]),
        voltage_deviation_pu=float(batch.voltage_deviation_pu[0]),
        average_voltage_pu=float(batch.average_voltage_pu[0]),
        violations=_violations(resolved, batch.details),
        warnings=resolved.topology.warnings,
        **{name: table if converged else table[:0] for name, table in tables.items()},
    )


def _tables(resolved: ResolvedStudy, details: BatchDetails) -> dict[str, Any]:
    grid = resolved.study.grid
    return {
        "buses": new_table(
            BusState,
            len(grid.buses),
            bus=grid.buses["number"],
            vm_pu=details.vm_pu[0],
            va_deg=details.va_deg[0],
            vm_min_pu=resolved.bounds.vm_min_pu,
            vm_max_pu=resolved.bounds.vm_max_pu,
        ),
        "generators": new_table(
            GeneratorState,
            len(grid.generators),
            bus=grid.generators["bus"],
            p_mw=details.generator_p_mw[0],
            q_mvar=details.generator_q_mvar[0],
        ),
        "branches": new_table(
            BranchState,
            len(grid.branches),
            from_bus=grid.branches["from_bus"],
            to_bus=grid.branches["to_bus"],
            p_from_mw=details.p_from_mw[0],
            q_from_mvar=details.q_from_mvar[0],
            p_to_mw=details.p_to_mw[0],
            q_to_mvar=details.q_to_mvar[0],
        ),
    }


def _violations(resolved: ResolvedStudy, details: BatchDetails) -> tuple[Violation, ...]:
    grid, bounds = resolved.study.grid, resolved.bounds
    kinds = {
        ViolationKind.VOLTAGE: (
            "p.u.",
            details.voltage_violation_pu[0],
            (bounds.vm_min_pu, bounds.vm_max_pu),
        ),
        ViolationKind.GENERATOR_Q: (
            "MVAr",
            details.generator_q_violation_mvar[0],
            (bounds.q_min_mvar, bounds.q_max_mvar),
        ),
        ViolationKind.SLACK_P: (
            "MW",
            details.slack_p_violation_mw[0],
            (bounds.p_min_mw, bounds.p_max_mw),
        ),
        ViolationKind.BRANCH_FLOW: (
            "MVA",
            details.branch_flow_violation_mva[0],
            (bounds.rating_mva, bounds.rating_mva),
        ),
    }
    found = []
    for kind, (unit, excess, (lower, upper)) in kinds.items():
        size_pu = abs(excess) / (1.0 if kind is ViolationKind.VOLTAGE else grid.base_mva)
        for row in np.flatnonzero(size_pu > LIMIT_TOLERANCE_PU):
            limit = float(upper[row] if excess[row] > 0 else lower[row])
            if kind is ViolationKind.BRANCH_FLOW:
                element = resolved.branch_names.name(int(row))
            else:
                element = str(grid.buses["number"][row])
            violation = Violation(kind, element, limit + float(excess[row]), limit, unit)
            found.append((size_pu[row], violation))
    return tuple(violation for _, violation in sorted(found, key=lambda pair: -pair[0]))
