"""Limits on weighted sums of reactive powers: reserves, exchanges, and the shares of a plant.

Each sum is linear in the Q of the generators at some buses and the Q that enters some branches.
So the evaluator, its sensitivities and the NLP each state them all in one way. A compensator's Q
counts as it is at 1 p.u., as its limits do.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.bounds import Band, Bounds
from varflow_model.errors import InputError, block_key
from varflow_model.limits import SUM_LIMITS, Exchange, Limits, Reserve, ViolationKind
from varflow_model.plants import find_plants, has_q_range
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.scope import Scope
from varflow_model.selection import Selection

LARGE_UNIT_MVAR = 20.0
"""The Q range of a unit of about 40 MW. A smaller one does little for the voltage after a fault."""
SHARE_APART, LEAST_APART_MVAR = 0.05, 2.0
"""How far a unit may drift from its plant's share of the Q range: this share of its own range, or
this much if that is more, so that a very small unit does not hold back a large one."""

_NONE = np.empty(0, np.int64), np.empty(0)
_Terms = tuple[Ints, Floats]


class _Sum(NamedTuple):
    kind: ViolationKind
    name: str
    lower: float
    upper: float
    buses: _Terms = _NONE
    ends: _Terms = _NONE
    limits: _Terms = _NONE
    constant: float = 0.0


class ReactiveSums:
    """Matrices have a row for each sum, in the order of `SUM_LIMITS`. Powers are in MVAr.

    Attributes:
        by_bus: The weight of the Q of each bus's generators.
        by_end: The weight of the Q that enters each branch's from end, and then each to end.
        rows: The sums of each kind. An element of a kind is a place among those.
    """

    def __init__(self, grid: ResolvedGrid, limits: Limits, scope: Scope) -> None:
        self._regulation, tables = grid.regulation, grid.grid
        sums = [
            *_reserves(grid, limits.reserves, scope),
            *_exchanges(grid, limits.exchanges, scope),
            *(_large_units(grid, limits) if limits.large_unit_reserve else ()),
            *(_plant_shares(grid) if limits.plants_together else ()),
        ]
        self.names = [each.name for each in sums]
        self.kinds = [each.kind for each in sums]
        self.rows = {kind: np.flatnonzero([k is kind for k in self.kinds]) for kind in SUM_LIMITS}
        self._band = np.array([(each.lower, each.upper) for each in sums]).reshape(-1, 2).T
        if sums:
            self.by_bus = _matrix([each.buses for each in sums], len(tables.buses))
            self.by_end = _matrix([each.ends for each in sums], 2 * len(tables.branches))
            self._by_limit = _matrix([each.limits for each in sums], 2 * len(tables.generators))
            self._constant = np.array([each.constant for each in sums])

    def __len__(self) -> int:
        return len(self.names)

    def bounds(self) -> Bounds:
        return {kind: Band(*self._band[:, rows]) for kind, rows in self.rows.items()}

    def constants(self, generation_mw: Floats) -> Floats:
        """What each sum adds to its weighted powers. Reserves follow the capability curves."""
        limits = np.concatenate(self._regulation.q_range_at(generation_mw), axis=-1)
        return np.asarray(self._constant + (self._by_limit @ limits.T).T)


def _matrix(rows: list[_Terms], width: int) -> csr_array:
    columns, weights = map(np.concatenate, zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(each) for each, _ in rows)])
    return csr_array((weights, columns, starts), (len(rows), width))


def _reserves(grid: ResolvedGrid, reserves: tuple[Reserve, ...], scope: Scope) -> Iterator[_Sum]:
    """The generators of a bus all stand at one share of their ranges, so each has a fixed part."""
    topology, regulation, count = grid.topology, grid.regulation, len(grid.grid.generators)
    has_reserve = regulation.regulating & has_q_range(grid)[topology.generator_bus]
    for number, reserve in enumerate(reserves):
        field = block_key("limits.reserves", number, len(reserves))
        chosen = _generators(grid, reserve.generators, scope, f"{field}.generators") & has_reserve
        buses = np.unique(topology.generator_bus[chosen])
        lower, upper = np.where(chosen, regulation.generator_q_range, 0.0)
        whole = regulation.q_max_mvar[buses] - regulation.q_min_mvar[buses]
        parts = np.zeros(len(grid.grid.buses))
        parts[buses] = topology.by_bus(upper - lower)[buses] / whole
        beside = np.flatnonzero(topology.live_generator & (parts[topology.generator_bus] > 0))
        for word, least_mvar, sign, first in (
            ("up", reserve.up_mvar, 1.0, count),
            ("down", reserve.down_mvar, -1.0, 0),
        ):
            if least_mvar is not None:
                name = f"{reserve.name or number + 1}, {word}"
                outputs = buses, -sign * parts[buses]
                limits = first + beside, sign * parts[topology.generator_bus[beside]]
                yield _Sum(ViolationKind.RESERVE, name, least_mvar, np.inf, outputs, limits=limits)


def _generators(
    grid: ResolvedGrid, given: Sequence[int | str] | Selection, scope: Scope, field: str
) -> Bools:
    """By generator, whether or not it is in service."""
    table, bus = grid.grid.generators, grid.topology.generator_bus
    if isinstance(given, Selection) or not given:
        buses = given.of(grid.grid.buses, field) if isinstance(given, Selection) else scope.buses
        if not buses[bus].any():
            raise InputError(field, "selects no generator")
        return np.asarray(buses[bus])
    chosen, at_bus = np.zeros(len(table), np.bool_), grid.names.at_bus("generators")
    by_name = {grid.names.device("generators", row): [row] for row in range(len(table))}
    by_name |= {f"{word}{n}": rows for n, rows in at_bus.items() for word in ("", "generator:")}
    for name in map(str, given):
        if not (rows := grid.names.with_id("generators", name) or by_name.get(name)):
            hint = grid.names.similar_id("generators", name)
            raise InputError(field, f"{name!r} is neither a generator nor the bus of one{hint}")
        chosen[rows] = True
    return chosen


def _exchanges(grid: ResolvedGrid, exchanges: tuple[Exchange, ...], scope: Scope) -> Iterator[_Sum]:
    count = len(grid.grid.branches)
    for number, exchange in enumerate(exchanges):
        field = block_key("limits.exchanges", number, len(exchanges))
        branches, ends = _receiving_ends(grid, exchange.branches, scope, f"{field}.branches")
        live = grid.topology.live_branch[branches]
        terms = (ends * count + branches)[live], np.full(live.sum(), -1.0)
        span, name = exchange.range_mvar, exchange.name or str(number + 1)
        yield _Sum(ViolationKind.EXCHANGE, name, span.lower, span.upper, ends=terms)


def _receiving_ends(
    grid: ResolvedGrid, given: tuple[str, ...] | Selection, scope: Scope, field: str
) -> tuple[Ints, Ints]:
    """Some branches, and for each the end at which it is measured: 0 for from, and 1 for to."""
    if isinstance(given, Selection) or not given:
        selected = Scope.of(grid, given if isinstance(given, Selection) else None, field)
        if not (scope.is_stated or selected.is_stated):
            raise InputError(field, "is required, since the study has no [scope] with ties")
        inside = scope if scope.is_stated else selected
        if not len(ties := inside.ties[selected.branches[inside.ties]]):
            raise InputError(field, "selects no tie: no such branch joins a bus inside to another")
        return ties, inside.ends[1, ties].astype(np.int64)
    ends, from_numbers = {}, grid.grid.branches["from_bus"]
    for name in given:
        for row in grid.names.branches(name, field):
            is_tie, named = scope.ends[0, row] != scope.ends[1, row], grid.names.named_ends(name)
            is_reversed = named is not None and named[1] == from_numbers[row]
            ends[row] = int(scope.ends[1, row] if is_tie else not is_reversed)
    return np.array(list(ends)), np.array(list(ends.values()))


def _large_units(grid: ResolvedGrid, limits: Limits) -> Iterator[_Sum]:
    lower, upper = grid.regulation.q_min_mvar, grid.regulation.q_max_mvar
    least_mvar = LARGE_UNIT_MVAR if limits.large_unit_mvar is None else limits.large_unit_mvar
    for bus in np.flatnonzero(has_q_range(grid) & (upper - lower >= least_mvar)).tolist():
        kept = limits.large_unit_reserve * (upper[bus] - lower[bus])
        name, terms = grid.names.element("buses", bus), (np.array([bus]), np.ones(1))
        yield _Sum(ViolationKind.UNIT_RESERVE, name, lower[bus] + kept, upper[bus] - kept, terms)


def _plant_shares(grid: ResolvedGrid) -> Iterator[_Sum]:
    """Each unit's Q, less what it would give at its plant's share of the range."""
    is_ranged = has_q_range(grid)
    for plant in find_plants(grid):
        if len(buses := plant[is_ranged[plant]]) < 2:
            continue
        lower = grid.regulation.q_min_mvar[buses]
        ranges = grid.regulation.q_max_mvar[buses] - lower
        for weights, bus, span in zip(
            np.eye(len(buses)) - ranges[:, None] / ranges.sum(), buses, ranges, strict=True
        ):
            name, most = grid.names.element("buses", bus), max(SHARE_APART * span, LEAST_APART_MVAR)
            terms, constant = (buses, weights), float(-weights @ lower)
            yield _Sum(ViolationKind.PLANT_SHARE, name, -most, most, terms, constant=constant)
