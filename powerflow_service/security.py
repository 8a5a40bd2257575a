"""Rows of a batch under every outage of their study."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from powerflow_service.kernel.data import State
from powerflow_service.kernel.outages import After, new_marks, outage_pairs
from powerflow_service.model import Model
from powerflow_service.workers import Workers
from varflow_api.arrays import Bools, Floats
from varflow_api.solution import OutageResult, RowStatus, Violation, ViolationKind
from varflow_api.study import LIMIT_TOLERANCE_PU


@dataclass(frozen=True, eq=False)
class AfterOutages:
    figures: Floats
    """By `After`, row and outage."""
    voltages: Floats
    """By magnitude or angle, row and outage together, and bus. Empty unless asked for."""

    @cached_property
    def solved(self) -> Bools:
        return np.asarray(self.figures[After.STATUS] == RowStatus.CONVERGED.value)

    @cached_property
    def worst_pu(self) -> Floats:
        """Infinite where the outage has no solution."""
        worst = self.figures[[After.LOW, After.HIGH, After.OVERLOAD]].max(axis=0)
        return np.where(self.solved, worst, np.inf)


def solve_outages(
    model: Model, workers: Workers, vectors: Floats, with_voltages: bool = False
) -> AfterOutages:
    assert model.plan is not None
    network, outages = model.network, model.plan.outages
    pairs = len(vectors) * len(outages.cases)
    figures = np.empty((len(After), pairs))
    voltages = np.zeros((2, pairs * with_voltages, len(model.resolved.study.grid.buses)))

    def work(state: State, begin: int, end: int) -> None:
        marks = new_marks(network)
        outage_pairs(
            network, model.start, state, outages, marks, vectors, begin, end, figures, voltages
        )

    workers.run(network, pairs, work)
    if with_voltages:
        voltages[:, figures[After.STATUS] != RowStatus.CONVERGED.value] = np.nan
    return AfterOutages(figures.reshape(len(After), len(vectors), len(outages.cases)), voltages)


def describe_outages(model: Model, after: AfterOutages) -> tuple[OutageResult, ...]:
    """The outages of a batch's first row, in the study's order."""
    assert model.plan is not None
    worst = after.worst_pu[0].tolist()
    return tuple(
        OutageResult(
            name=outage.name,
            status=RowStatus(int(after.figures[After.STATUS, 0, n])),
            secure=worst[n] <= LIMIT_TOLERANCE_PU,
            worst_violation_pu=worst[n],
            lost_load_mw=float(model.plan.lost_load_mw[n]),
            lost_generation_mw=float(model.plan.lost_generation_mw[n]),
            violations=_violations(model, outage.name, after.figures[:, 0, n]),
        )
        for n, outage in enumerate(model.resolved.outages)
    )


def _violations(model: Model, outage: str, figures: Floats) -> tuple[Violation, ...]:
    if figures[After.STATUS] != RowStatus.CONVERGED.value:
        return (Violation(ViolationKind.UNSOLVED, "", np.nan, np.nan, "", outage),)
    grid, bounds = model.resolved.study.grid, model.resolved.bounds
    found = []
    for figure, limits, sign in (
        (After.LOW, bounds.emergency_vm_min_pu, -1),
        (After.HIGH, bounds.emergency_vm_max_pu, 1),
    ):
        if figures[figure] > LIMIT_TOLERANCE_PU:
            row = model.network.buses["row"][int(figures[figure + 1])]
            bus, limit = str(grid.buses["number"][row]), float(limits[row])
            value = limit + sign * float(figures[figure])
            found.append(Violation(ViolationKind.VOLTAGE, bus, value, limit, "p.u.", outage))
    if figures[After.OVERLOAD] > LIMIT_TOLERANCE_PU:
        row = model.network.branches["row"][int(figures[After.OVERLOAD_BRANCH])]
        branch, limit = (
            model.resolved.branch_names.name(row),
            float(bounds.emergency_rating_mva[row]),
        )
        value = limit + float(figures[After.OVERLOAD]) * grid.base_mva
        found.append(Violation(ViolationKind.BRANCH_FLOW, branch, value, limit, "MVA", outage))
    return tuple(sorted(found, key=lambda each: -each.size_pu(grid.base_mva)))
