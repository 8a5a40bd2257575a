"""One power flow, described element by element."""

import dataclasses
from typing import Any

import numpy as np

from powerflow_service.contingencies import to_sweep
from powerflow_service.diagnosis import diagnose
from powerflow_service.evaluator import Evaluator
from powerflow_service.kernel import contingencies
from powerflow_service.kernel.data import Scenarios
from powerflow_service.kernel.details import MODE
from powerflow_service.prepared import PreparedStudy
from powerflow_service.regulators import Settled
from powerflow_service.results import sum_excesses, to_batch
from varflow_api.batch import Batch, BatchDetails
from varflow_api.solution import (
    BRANCH_STATE,
    BUS_STATE,
    GENERATOR_STATE,
    ReactiveSum,
    RegulatorStatus,
    RowStatus,
    Solution,
    Violation,
    describe_violation,
)
from varflow_api.sweep import with_outages, worst_first
from varflow_model.arrays import Floats, Ints, Table
from varflow_model.bounds import slack_p_range
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode
from varflow_model.errors import some
from varflow_model.limits import ELEMENT_LIMITS, LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.objective import TERMS
from varflow_model.plausibility import doubtful_settings
from varflow_model.resolved import ResolvedStudy
from varflow_model.snapshot import ResolvedSnapshot
from varflow_model.stored_solution import inspect_stored_solution

_UNLIKE_PU = 2e-3
_METRICS = (
    *("converged", "feasible", "iterations", "objective", "average_voltage_pu", "scope_loss_mw"),
    *(term.column for term in TERMS.values()),
)


def solve(
    evaluator: Evaluator, vector: Floats, outage_voltages: bool = False, outages: Ints | None = None
) -> Solution:
    """With the study's outages, or with those chosen."""
    (rested,), settled = evaluator.at_rest(vector[np.newaxis])
    prepared, solution = evaluator.prepared, _base_case(evaluator.varied(skip_outages=True), rested)
    if settled and solution.converged:
        solution = _with_regulators(evaluator, solution, settled)
    if not (solution.converged and prepared.plan):
        return solution
    after = evaluator.after_outages(Scenarios.of([rested]), outages, with_voltages=outage_voltages)
    solution = with_outages(solution, prepared.resolved, to_sweep(prepared, after))
    if not outage_voltages:
        return solution
    vm_pu, va_deg, modes = after.voltages[[contingencies.VM, contingencies.VA, contingencies.MODE]]
    return dataclasses.replace(
        solution, outage_vm_pu=vm_pu, outage_va_deg=va_deg, outage_modes=modes
    )


def _with_regulators(evaluator: Evaluator, solution: Solution, settled: Settled) -> Solution:
    states = evaluator.regulators().describe(settled, evaluator.resolved.grid.buses["number"])
    warnings = solution.warnings
    if hunting := [each.id for each in states if each.status is RegulatorStatus.HUNTING]:
        text = "these regulators hunt, since no position holds their voltage within its dead band"
        warnings += (f"{text}: {some(hunting)}",)
    return dataclasses.replace(solution, regulators=states, warnings=warnings)


def _base_case(evaluator: Evaluator, vector: Floats) -> Solution:
    prepared, resolved = evaluator.prepared, evaluator.resolved
    raw = evaluator.solve(vector[np.newaxis], details=True)
    batch = to_batch(resolved, raw)
    assert batch.details is not None
    assert raw.details is not None
    status = RowStatus(batch.status[0])
    tables = _tables(resolved, batch.details, raw.details.buses[MODE, 0])
    metrics: dict[str, Any] = {
        name: None if (column := getattr(batch, name)) is None else column[0].item()
        for name in _METRICS
    }
    warnings = prepared.warnings + doubtful_settings(resolved, vector[np.newaxis])
    if status is not RowStatus.CONVERGED:
        return Solution(
            status=status,
            violations=(),
            warnings=warnings,
            failure=None if status is RowStatus.INVALID_SETTING else diagnose(prepared, vector),
            **{name: table[:0] for name, table in tables.items()},
            **metrics,
        )

    own, neighbours = _violations(resolved, batch.details)
    consumed_mva = resolved.injections.consumed_mva(batch.details.vm_pu[0])
    return Solution(
        status=status,
        violations=worst_first(resolved, own + _margin_violation(resolved, batch)),
        neighbour_violations=worst_first(resolved, neighbours),
        reactive_sums=_reactive_sums(resolved, batch.details),
        warnings=warnings
        + _wrong_side(resolved, vector, tables["buses"])
        + _unlike_stored(prepared, vector, tables["buses"])
        + _unheld_slack(resolved, tables["generators"]),
        consumption_mw=float(consumed_mva[resolved.topology.live_bus].real.sum()),
        **tables,
        **metrics,
    )


def _tables(resolved: ResolvedStudy, details: BatchDetails, modes: Floats) -> dict[str, Any]:
    grid, ends = resolved.grid, [resolved.topology.from_bus, resolved.topology.to_bus]
    flow_mva = np.hypot(
        [details.p_from_mw[0], details.p_to_mw[0]], [details.q_from_mvar[0], details.q_to_mvar[0]]
    )
    return {
        "buses": BUS_STATE.new(
            len(grid.buses),
            bus=grid.buses["number"],
            vm_pu=details.vm_pu[0],
            va_deg=details.va_deg[0],
            vm_min_pu=resolved.bounds[ViolationKind.VOLTAGE].lower,
            vm_max_pu=resolved.bounds[ViolationKind.VOLTAGE].upper,
            mode=np.where(modes > 0, modes, BusMode.DE_ENERGISED),
        ),
        "generators": GENERATOR_STATE.new(
            len(grid.generators),
            bus=grid.generators["bus"],
            p_mw=details.generator_p_mw[0],
            q_mvar=details.generator_q_mvar[0],
        ),
        "branches": BRANCH_STATE.new(
            len(grid.branches),
            from_bus=grid.branches["from_bus"],
            to_bus=grid.branches["to_bus"],
            p_from_mw=details.p_from_mw[0],
            q_from_mvar=details.q_from_mvar[0],
            p_to_mw=details.p_to_mw[0],
            q_to_mvar=details.q_to_mvar[0],
            rating_mva=resolved.ratings.rating_mva,
            loading_percent=resolved.ratings.loading_percent(flow_mva, details.vm_pu[0][ends]),
        ),
    }


def _violations(
    resolved: ResolvedStudy, details: BatchDetails
) -> tuple[list[Violation], list[Violation]]:
    """The scope's, and the neighbours'."""
    excesses = {kind: getattr(details, kind.rules.column) for kind in ELEMENT_LIMITS}
    if details.reactive_sums_mvar is not None:
        excesses |= sum_excesses(resolved, details.reactive_sums_mvar)
    own, neighbours = list[Violation](), list[Violation]()
    for kind, (excess,) in excesses.items():
        rows = np.flatnonzero(abs(excess) / kind.base(resolved.grid.base_mva) > LIMIT_TOLERANCE_PU)
        for row, is_own in zip(rows.tolist(), resolved.decides_verdict(kind, rows), strict=True):
            found = describe_violation(resolved, kind, row, excess[row], None)
            (own if is_own else neighbours).append(found)
    return own, neighbours


def _reactive_sums(resolved: ResolvedStudy, details: BatchDetails) -> tuple[ReactiveSum, ...]:
    if (values := details.reactive_sums_mvar) is None:
        return ()
    return tuple(
        ReactiveSum(kind, resolved.sums.names[row], *map(float, (values[0, row], lower, upper)))
        for kind, rows in resolved.sums.rows.items()
        if not kind.rules.only_for_search
        for row, lower, upper in zip(rows, *resolved.bounds[kind], strict=True)
    )


def _margin_violation(resolved: ResolvedStudy, batch: Batch) -> list[Violation]:
    least = resolved.least_margin_mw
    if least is None or batch.margin_mw is None:
        return []
    margin = float(batch.margin_mw[0])
    violated = (least - margin) / resolved.grid.base_mva > LIMIT_TOLERANCE_PU
    return [Violation(ViolationKind.MARGIN, "", margin, least, "MW")] if violated else []


def _wrong_side(resolved: ResolvedStudy, vector: Floats, buses: Table) -> tuple[str, ...]:
    """Say where switching gave up: a bus at a Q limit whose voltage has crossed its set-point."""
    regulation = resolved.regulation
    gap = (buses["vm_pu"] - resolved.settings(ControlKind.VOLTAGE, vector))[regulation.regulated]
    side = np.select(
        [buses["mode"] == BusMode.AT_Q_MAX, buses["mode"] == BusMode.AT_Q_MIN], [1, -1]
    )
    ranged = regulation.q_max_mvar > regulation.q_min_mvar
    ranged &= ~np.isin(regulation.regulated, regulation.sloped)
    if not (stuck := ranged & (side * gap > LIMIT_TOLERANCE_PU)).any():
        return ()
    return (
        f"the generators at bus {some(buses['bus'][stuck])} kept switching on and off "
        "a Q limit, and were left at it with the voltage on the wrong side of their set-point",
    )


def _unlike_stored(prepared: PreparedStudy, vector: Floats, buses: Table) -> tuple[str, ...]:
    """Say if the grid as it is does not solve to the solution that it stores."""
    resolved = prepared.resolved
    gap = abs(buses["vm_pu"] - resolved.grid.buses["vm_pu"]) * resolved.topology.live_bus
    gap[np.isinf(resolved.grid.buses["vm_max_pu"])] = 0  # A reader's own buses store nothing.
    is_unscaled = resolved.study.load_scale == resolved.study.generation_scale == 1
    as_it_is = is_unscaled and np.array_equal(vector, resolved.controls.present)
    if isinstance(resolved, ResolvedSnapshot) or not as_it_is or gap.max() < _UNLIKE_PU:
        return ()
    if not (stored := inspect_stored_solution(resolved)).is_solved:
        return ()
    text = "the solution stored in the file is not reproduced: "
    text += f"bus {buses['bus'][gap.argmax()]} is {gap.max():.4f} p.u. off"
    if stored.has_q_limits and not prepared.network.q_limits:
        text += ". It has generators at their Q limits: try --q-limits, or q_limits = true"
    return (text,)


def _unheld_slack(resolved: ResolvedStudy, generators: Table) -> tuple[str, ...]:
    """Report a slack outside its real limits, if the study does not hold them."""
    if resolved.study.limits.slack_p:
        return ()
    output, band = resolved.topology.by_bus(generators["p_mw"]), slack_p_range(resolved)
    nearest = output.clip(*band)
    outside = abs(output - nearest) > LIMIT_TOLERANCE_PU * resolved.grid.base_mva
    return tuple(
        f"the slack at bus {resolved.grid.buses['number'][row]} gives {output[row]:.2f} MW, "
        f"{'above its maximum' if output[row] > nearest[row] else 'below its minimum'} of "
        f"{nearest[row]:g} MW. That limit is not held, and needs redispatch"
        for row in np.flatnonzero(outside)
    )
