"""One control vector under some outages, as `v1/sweep.proto` defines it."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from varflow_api.solution import OutageResult, RowStatus, Solution, Violation, describe_violation
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.grid import Grid
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.resolved import ResolvedStudy

Indexes = NDArray[np.integer[Any]]

ENVELOPE = (
    (ViolationKind.VOLTAGE, -1.0),
    (ViolationKind.VOLTAGE, 1.0),
    (ViolationKind.BRANCH_FLOW, 1.0),
    (ViolationKind.VOLTAGE_DROP, 1.0),
)
"""The limits after an outage, in order: each kind, with -1 for lower bounds and 1 for upper."""


@dataclass(frozen=True, eq=False)
class Sweep:
    outages: Indexes
    status: NDArray[np.uint8]
    low_pu: Floats
    low_bus: Indexes
    high_pu: Floats
    high_bus: Indexes
    overload_pu: Floats
    overload_branch: Indexes
    lost_load_mw: Floats
    lost_generators: Indexes
    lost_by: Indexes
    envelope_pu: Floats = field(default_factory=lambda: np.empty(0))
    envelope_outage: Indexes = field(default_factory=lambda: np.empty(0, np.uint32))
    solvable_share: Floats = field(default_factory=lambda: np.empty(0))
    lost_load_excess_pu: Floats = field(default_factory=lambda: np.empty(0))
    drop_pu: Floats = field(default_factory=lambda: np.empty(0))
    drop_bus: Indexes = field(default_factory=lambda: np.empty(0, np.uint32))
    neighbour_pu: Floats = field(default_factory=lambda: np.empty(0))
    neighbour_limit: Indexes = field(default_factory=lambda: np.empty(0, np.uint32))
    hunting: Bools = field(default_factory=lambda: np.empty(0, np.bool_))

    def worst_limits(self) -> list[tuple[ViolationKind, float, Floats, Indexes]]:
        """For each of `ENVELOPE` that the study has: its worst violation by outage, and where."""
        sizes = self.low_pu, self.high_pu, self.overload_pu, self.drop_pu
        places = self.low_bus, self.high_bus, self.overload_branch, self.drop_bus
        found = zip(ENVELOPE, sizes, places, strict=True)
        return [(*part, size, at) for part, size, at in found if len(size) == len(self.outages)]

    @cached_property
    def loses_too_much_load(self) -> Bools:
        """By outage."""
        if len(self.lost_load_excess_pu):
            return self.lost_load_excess_pu > LIMIT_TOLERANCE_PU
        return np.zeros(len(self.outages), np.bool_)

    @cached_property
    def worst_pu(self) -> Floats:
        """Infinite where there is no solution."""
        worst = np.max([size for _, _, size, _ in self.worst_limits()], axis=0)
        return np.where(self.status == RowStatus.CONVERGED.value, worst, np.inf)


def envelope_starts(grid: Grid) -> Ints:
    """Where each part of `ENVELOPE` begins, and where the last ends."""
    return np.cumsum([0, *(len(getattr(grid, kind.rules.table)) for kind, _ in ENVELOPE)])


def join_sweeps(parts: Sequence[Sweep]) -> Sweep:
    """Sweeps of one vector, under outages in ascending order, as one."""
    names = [each.name for each in dataclasses.fields(Sweep)]
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    if len(columns["envelope_pu"]):
        envelope = columns["envelope_pu"].reshape(len(parts), -1)
        outage = columns["envelope_outage"].reshape(len(parts), -1)
        columns["envelope_pu"], columns["envelope_outage"] = worst_of(envelope, outage)
    return Sweep(**columns)


def worst_of(envelopes: Floats, outages: NDArray[Any]) -> tuple[Floats, Indexes]:
    """Rows of envelopes as one. Of outages that tie, the first is kept."""
    worst = envelopes.max(axis=0)
    first = np.where(envelopes == worst, outages, np.inf).min(axis=0)
    return worst, first.astype(np.uint32)


def with_outages(base_case: Solution, resolved: ResolvedStudy, sweep: Sweep) -> Solution:
    """A solution of the base case, with what the sweep found at the same settings."""
    if not base_case.converged:
        return base_case
    output_mw = base_case.generators["p_mw"][sweep.lost_generators]
    lost_mw = np.bincount(sweep.lost_by, output_mw, len(resolved.outages))[sweep.outages]
    insecure = (sweep.worst_pu > LIMIT_TOLERANCE_PU) | sweep.loses_too_much_load
    most_mw = security.max_lost_load_mw if (security := resolved.study.security) else None
    shares = dict(enumerate(sweep.solvable_share.tolist()))
    columns = sweep.outages, sweep.status, sweep.worst_pu, sweep.lost_load_mw, lost_mw, insecure
    results = tuple(
        OutageResult(
            name=resolved.outages[n].name,
            status=RowStatus(status),
            secure=not fails,
            worst_violation_pu=worst,
            lost_load_mw=load_mw,
            lost_generation_mw=float(generation_mw),
            violations=_violations(resolved, sweep, i) if worst > LIMIT_TOLERANCE_PU else (),
            id=resolved.outages[n].id,
            approximated=resolved.outages[n].approximated,
            solvable_share=shares.get(i) if worst == np.inf else None,
            lost_load_limit_mw=most_mw if sweep.loses_too_much_load[i] else None,
            hunting=bool(len(sweep.hunting) and sweep.hunting[i]),
        )
        for i, (n, status, worst, load_mw, generation_mw, fails) in enumerate(
            zip(*(column.tolist() for column in columns), strict=True)
        )
    )
    violations = [*base_case.violations, *(v for each in results for v in each.violations)]
    return dataclasses.replace(
        base_case,
        feasible=base_case.feasible and all(each.secure for each in results),
        violations=worst_first(resolved, violations),
        outages=results,
        neighbour_violations=worst_first(
            resolved, [*base_case.neighbour_violations, *_neighbours(resolved, sweep)]
        ),
    )


def _neighbours(resolved: ResolvedStudy, sweep: Sweep) -> Iterator[Violation]:
    starts = envelope_starts(resolved.grid)
    for i in np.flatnonzero(sweep.neighbour_pu > LIMIT_TOLERANCE_PU).tolist():
        if sweep.status[i] == RowStatus.CONVERGED.value:
            part = np.searchsorted(starts, sweep.neighbour_limit[i], side="right") - 1
            (kind, sign), row = ENVELOPE[part], int(sweep.neighbour_limit[i] - starts[part])
            excess = sign * sweep.neighbour_pu[i] * kind.base(resolved.grid.base_mva)
            outage = resolved.outages[sweep.outages[i]]
            yield describe_violation(resolved, kind, row, excess, outage)


def _violations(resolved: ResolvedStudy, sweep: Sweep, i: int) -> tuple[Violation, ...]:
    outage = resolved.outages[sweep.outages[i]]
    if sweep.status[i] != RowStatus.CONVERGED.value:
        kind = ViolationKind.UNSOLVED
        return (Violation(kind, "", np.nan, np.nan, "", outage.name, outage_id=outage.id),)
    base_mva = resolved.grid.base_mva
    found = [
        describe_violation(
            resolved, kind, int(row[i]), size[i] * sign * kind.base(base_mva), outage
        )
        for kind, sign, size, row in sweep.worst_limits()
        if size[i] > LIMIT_TOLERANCE_PU
    ]
    return worst_first(resolved, found)


def worst_first(resolved: ResolvedStudy, found: list[Violation]) -> tuple[Violation, ...]:
    return tuple(sorted(found, key=lambda each: -each.size_pu(resolved.grid.base_mva)))
