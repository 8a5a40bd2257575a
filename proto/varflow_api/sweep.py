"""One control vector under some outages, as `v1/sweep.proto` defines it."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from varflow_api.cards import Card
from varflow_api.solution import (
    ActionCard,
    CorrectiveMove,
    OutageResult,
    RowStatus,
    Solution,
    Violation,
    describe_violation,
)
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.bounds import Bounds
from varflow_model.control_kinds import ControlKind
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
_BY_OUTAGE = (
    *("status", "low_pu", "low_bus", "high_pu", "high_bus", "overload_pu", "overload_branch"),
    *("drop_pu", "drop_bus", "neighbour_pu", "neighbour_limit"),
)
"""The columns of a sweep that settings can change."""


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
    cards: tuple[Card, ...] = ()

    def replacing(self, part: "Sweep | None") -> "Sweep":
        """With some of its outages as they were solved again. Both must be in ascending order.

        Where one of those gave the envelope, the next worst is not known, and is left out.
        """
        if part is None:
            return self
        places, columns = np.searchsorted(self.outages, part.outages), dict[str, Any]()
        for name, column in vars(self).items():
            if name in _BY_OUTAGE and len(getattr(part, name)):
                columns[name] = column.copy()
                columns[name][places] = getattr(part, name)
        if len(self.envelope_pu) and len(part.envelope_pu):
            kept = np.where(np.isin(self.envelope_outage, part.outages), -np.inf, self.envelope_pu)
            columns["envelope_pu"], columns["envelope_outage"] = worst_of(
                np.array([kept, part.envelope_pu]),
                np.array([self.envelope_outage, part.envelope_outage]),
            )
        cards = [card for card in self.cards if card.outage not in part.outages]
        cards = sorted([*cards, *part.cards], key=lambda card: card.outage)
        return dataclasses.replace(self, **columns, cards=tuple(cards))

    @cached_property
    def card_of(self) -> dict[int, Card]:
        """By outage."""
        return {card.outage: card for card in self.cards}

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


def envelope_bounds(resolved: ResolvedStudy, bounds: Bounds) -> tuple[Floats, Floats]:
    """The sign of each limit in an envelope, and its bound in per unit."""
    parts = [bounds[kind][sign > 0] / kind.base(resolved.grid.base_mva) for kind, sign in ENVELOPE]
    return np.repeat([sign for _, sign in ENVELOPE], list(map(len, parts))), np.concatenate(parts)


def join_sweeps(parts: Sequence[Sweep]) -> Sweep:
    """Sweeps of one vector, under outages in ascending order, as one."""
    names = [each.name for each in dataclasses.fields(Sweep) if each.name != "cards"]
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    if len(columns["envelope_pu"]):
        envelope = columns["envelope_pu"].reshape(len(parts), -1)
        outage = columns["envelope_outage"].reshape(len(parts), -1)
        columns["envelope_pu"], columns["envelope_outage"] = worst_of(envelope, outage)
    return Sweep(**columns, cards=tuple(card for part in parts for card in part.cards))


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
        corrective=tuple(
            _action_card(resolved, sweep.card_of[n], result.secure)
            for n, result in zip(sweep.outages.tolist(), results, strict=True)
            if n in sweep.card_of
        ),
        neighbour_violations=worst_first(
            resolved, [*base_case.neighbour_violations, *_neighbours(resolved, sweep)]
        ),
    )


def _action_card(resolved: ResolvedStudy, card: Card, secure: bool) -> ActionCard:
    outage, controls = resolved.outages[card.outage], resolved.controls
    moves = []
    for name, after in card.settings.items():
        i, before = resolved.control_numbers[name], card.before[name]
        device, positions = resolved.devices[i], (controls._position(i, v) for v in (before, after))
        unit = ControlKind(controls.kind[i]).rules.unit
        moves.append(
            CorrectiveMove(name, unit, device.id, before, after, device.base_kv, *positions)
        )
    violation = None
    if card.unaided_pu > LIMIT_TOLERANCE_PU:
        violation = _violation(resolved, card.outage, card.unaided_limit, card.unaided_pu, None)
    return ActionCard(outage.name, card.settings, tuple(moves), secure, violation, outage.id)


def _violation(
    resolved: ResolvedStudy, outage: int, limit: int, size_pu: float, card: Card | None
) -> Violation:
    """`limit` is an index of the envelope."""
    starts = envelope_starts(resolved.grid)
    part = np.searchsorted(starts, limit, side="right") - 1
    (kind, sign), row = ENVELOPE[part], int(limit - starts[part])
    excess = sign * size_pu * kind.base(resolved.grid.base_mva)
    bounds = resolved.short_term_bounds if card and limit in card.short_term_limits else None
    return describe_violation(resolved, kind, row, excess, resolved.outages[outage], bounds)


def _neighbours(resolved: ResolvedStudy, sweep: Sweep) -> Iterator[Violation]:
    for i in np.flatnonzero(sweep.neighbour_pu > LIMIT_TOLERANCE_PU).tolist():
        if sweep.status[i] == RowStatus.CONVERGED.value:
            n, limit = int(sweep.outages[i]), int(sweep.neighbour_limit[i])
            yield _violation(resolved, n, limit, sweep.neighbour_pu[i], sweep.card_of.get(n))


def _violations(resolved: ResolvedStudy, sweep: Sweep, i: int) -> tuple[Violation, ...]:
    outage = resolved.outages[n := int(sweep.outages[i])]
    if sweep.status[i] != RowStatus.CONVERGED.value:
        kind = ViolationKind.UNSOLVED
        return (Violation(kind, "", np.nan, np.nan, "", outage.name, outage_id=outage.id),)
    parts = zip(envelope_starts(resolved.grid), sweep.worst_limits(), strict=False)
    found = [
        _violation(resolved, n, int(start + row[i]), size[i], sweep.card_of.get(n))
        for start, (_, _, size, row) in parts
        if size[i] > LIMIT_TOLERANCE_PU
    ]
    return worst_first(resolved, found)


def worst_first(resolved: ResolvedStudy, found: list[Violation]) -> tuple[Violation, ...]:
    return tuple(sorted(found, key=lambda each: -each.size_pu(resolved.grid.base_mva)))
