"""N-1 analysis: the control vectors of a batch under every outage of their study."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from powerflow_service.kernel.contingencies import (
    MODE,
    OutageMetric,
    outage_pairs,
)
from powerflow_service.kernel.data import State
from powerflow_service.kernel.outages import new_outage_state
from powerflow_service.prepared import PreparedStudy
from powerflow_service.workers import Workers
from varflow_api.solution import OutageResult, RowStatus, Violation, describe_violation
from varflow_model.arrays import Floats
from varflow_model.devices import BusMode
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.outages import Outage


@dataclass(frozen=True, eq=False)
class AfterOutages:
    metrics: Floats
    """By `OutageMetric`, vector and outage."""
    voltages: Floats
    """By `VM`, `VA` or `MODE`, vector and outage together, and bus. Empty unless asked for."""

    allowance_pu: Floats
    """By outage."""

    @cached_property
    def worst_pu(self) -> Floats:
        """Beyond the outage's allowance. Infinite where it has no solution."""
        worst = self.metrics[[OutageMetric.LOW, OutageMetric.HIGH, OutageMetric.OVERLOAD]].max(
            axis=0
        )
        worst[self.metrics[OutageMetric.STATUS] != RowStatus.CONVERGED.value] = np.inf
        over = worst > self.allowance_pu
        return np.asarray(
            np.subtract(worst, self.allowance_pu, out=np.zeros_like(worst), where=over)
        )

    @property
    def total_pu(self) -> Floats:
        """The sum of an outage's violations or, if it has an allowance, the same as `worst_pu`."""
        summed = np.isfinite(self.worst_pu) & (self.allowance_pu == 0)
        return np.where(summed, self.metrics[OutageMetric.TOTAL], self.worst_pu)


def solve_outages(
    prepared: PreparedStudy, workers: Workers, vectors: Floats, with_voltages: bool = False
) -> AfterOutages:
    assert prepared.plan is not None
    network, outages = prepared.network, prepared.plan.outages
    pairs = len(vectors) * len(outages.cases)
    metrics = np.empty((len(OutageMetric), pairs))
    voltages = np.zeros((3, pairs * with_voltages, len(prepared.resolved.grid.buses)))

    def work(state: State, begin: int, end: int) -> None:
        outaged = new_outage_state(network)
        outage_pairs(
            network, prepared.start, state, outages, outaged, vectors, begin, end, metrics, voltages
        )

    workers.run(network, pairs, work)
    if with_voltages:
        modes = voltages[MODE].reshape(len(vectors), len(outages.cases), -1)
        modes[modes == 0] = BusMode.DE_ENERGISED
        # A bus that has lost its last regulator is not at a Q limit: it has none.
        lost = np.flatnonzero(outages.cases["last_regulator"])
        modes[:, lost, network.buses["row"][outages.cases["bus"][lost]]] = BusMode.PQ
        voltages[:, metrics[OutageMetric.STATUS] != RowStatus.CONVERGED.value] = np.nan
    by_vector = metrics.reshape(len(OutageMetric), len(vectors), len(outages.cases))
    return AfterOutages(by_vector, voltages, prepared.resolved.outage_allowance_pu)


def describe_outages(
    prepared: PreparedStudy, after: AfterOutages, generator_mw: Floats
) -> tuple[OutageResult, ...]:
    """The outages of a batch's first vector, given its generators' output in the base case."""
    assert prepared.plan is not None
    worst = after.worst_pu[0].tolist()
    return tuple(
        OutageResult(
            name=outage.name,
            status=RowStatus(int(after.metrics[OutageMetric.STATUS, 0, n])),
            secure=worst[n] <= LIMIT_TOLERANCE_PU,
            worst_violation_pu=worst[n],
            lost_load_mw=float(prepared.plan.lost_load_mw[n]),
            lost_generation_mw=float(generator_mw[prepared.plan.lost_generators.get(n, [])].sum()),
            violations=_violations(prepared, outage, after.metrics[:, 0, n]),
            id=outage.id,
        )
        for n, outage in enumerate(prepared.resolved.outages)
    )


def _violations(prepared: PreparedStudy, outage: Outage, metrics: Floats) -> tuple[Violation, ...]:
    if metrics[OutageMetric.STATUS] != RowStatus.CONVERGED.value:
        kind = ViolationKind.UNSOLVED
        return (Violation(kind, "", np.nan, np.nan, "", outage.name, outage_id=outage.id),)
    base_mva, found = prepared.resolved.grid.base_mva, []
    for kind, size, place, sign in (
        (ViolationKind.VOLTAGE, OutageMetric.LOW, OutageMetric.LOW_BUS, -1),
        (ViolationKind.VOLTAGE, OutageMetric.HIGH, OutageMetric.HIGH_BUS, 1),
        (ViolationKind.BRANCH_FLOW, OutageMetric.OVERLOAD, OutageMetric.OVERLOAD_BRANCH, 1),
    ):
        if metrics[size] > LIMIT_TOLERANCE_PU:
            row = getattr(prepared.network, kind.rules.table)["row"][int(metrics[place])]
            excess = sign * metrics[size] * kind.base(base_mva)
            found.append(describe_violation(prepared.resolved, kind, row, excess, outage))
    return tuple(sorted(found, key=lambda each: -each.size_pu(base_mva)))
