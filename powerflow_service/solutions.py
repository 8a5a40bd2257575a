"""One power flow, described element by element."""

from typing import Any

import numpy as np

from powerflow_service.diagnosis import diagnose
from powerflow_service.evaluator import Evaluator
from powerflow_service.results import to_batch
from powerflow_service.security import describe_outages
from varflow_api.arrays import Floats, new_table
from varflow_api.batch import Batch, BatchDetails
from varflow_api.controls import ControlKind
from varflow_api.errors import some
from varflow_api.solution import RowStatus, Solution, Violation, ViolationKind
from varflow_api.study import LIMIT_TOLERANCE_PU, ResolvedStudy
from varflow_api.v1.solution_pb2 import BranchState, BusState, GeneratorState

_FIGURES = (
    "converged",
    "feasible",
    "iterations",
    "objective",
    "loss_mw",
    "voltage_deviation_pu",
    "average_voltage_pu",
    "voltage_profile_pu",
    "l_index",
    "margin_mw",
)


def solve(evaluator: Evaluator, vector: Floats, outage_voltages: bool = False) -> Solution:
    model, resolved = evaluator.model, evaluator.resolved
    raw = evaluator.solve(vector[np.newaxis], details=True, outage_voltages=outage_voltages)
    batch = to_batch(resolved, raw)
    assert batch.details is not None
    status, tables = RowStatus(batch.status[0]), _tables(resolved, batch.details)
    figures: dict[str, Any] = {
        name: None if (column := getattr(batch, name)) is None else column[0].item()
        for name in _FIGURES
    }
    if status is not RowStatus.CONVERGED:
        return Solution(
            status=status,
            violations=(),
            warnings=resolved.topology.warnings,
            failure=None if status is RowStatus.INVALID_SETTING else diagnose(model, vector),
            **{name: table[:0] for name, table in tables.items()},
            **figures,
        )

    outages = describe_outages(model, raw.outages) if raw.outages else ()
    violations = _violations(resolved, batch.details) + _margin_violation(resolved, batch)
    violations += [violation for outage in outages for violation in outage.violations]
    base_mva = resolved.study.grid.base_mva
    if raw.outages and outage_voltages:
        tables["outage_vm_pu"], tables["outage_va_deg"] = raw.outages.voltages
    return Solution(
        status=status,
        violations=tuple(sorted(violations, key=lambda each: -each.size_pu(base_mva))),
        warnings=resolved.topology.warnings + _wrong_side(resolved, vector, batch.details),
        outages=outages,
        **tables,
        **figures,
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


def _violations(resolved: ResolvedStudy, details: BatchDetails) -> list[Violation]:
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
            found.append(Violation(kind, element, limit + float(excess[row]), limit, unit))
    return found


def _margin_violation(resolved: ResolvedStudy, batch: Batch) -> list[Violation]:
    least = resolved.study.limits.min_margin_mw
    if least is None or batch.margin_mw is None:
        return []
    margin = float(batch.margin_mw[0])
    broken = (least - margin) / resolved.study.grid.base_mva > LIMIT_TOLERANCE_PU
    return [Violation(ViolationKind.MARGIN, "", margin, least, "MW")] * broken


def _wrong_side(resolved: ResolvedStudy, vector: Floats, details: BatchDetails) -> tuple[str, ...]:
    """Say where switching gave up: a bus at a Q limit, whose voltage its generators could mend."""
    if not resolved.study.q_limits:
        return ()
    topology, controls, grid = resolved.topology, resolved.controls, resolved.study.grid
    setpoint, voltage = topology.setpoint_pu.copy(), controls.kind == ControlKind.VOLTAGE
    setpoint[controls.row[voltage]] = vector[voltage]
    gap, q = details.vm_pu[0] - setpoint, topology.by_bus(details.generator_q_mvar[0])
    low, high = (topology.by_bus(grid.generators[name]) for name in ("q_min_mvar", "q_max_mvar"))
    room = np.where(gap > 0, q - low, high - q) / grid.base_mva
    stuck = (abs(gap) > LIMIT_TOLERANCE_PU) & (room > LIMIT_TOLERANCE_PU)
    if not stuck.any():
        return ()
    return (
        f"the generators at bus {some(grid.buses['number'][stuck])} kept switching on and off "
        "a Q limit, and were left at it with the voltage on the wrong side of their set-point",
    )
