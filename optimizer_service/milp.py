"""The mixed-integer linear program (MILP) that combines single moves, solved by HiGHS.

Its linear relaxation is solved first, with rows added as they are violated. That prices the
limits, and only the controls that it uses are then branched on.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import coo_array

from optimizer_service.problem.targets import Hinges
from varflow_model.arrays import Bools, Floats, Ints

_ROW_SCALE = 1e3
"""Rows are in thousandths of a p.u., so that HiGHS's tolerances are far below the limits'."""
_NEGLIGIBLE_PU = 2e-6
_ROWS_ADDED, _ROW_ROUNDS = 60, 6
_USED = 1e-4
_ALSO_BRANCHED = 5
"""The columns that gain most are branched on even if the relaxation does not use them."""
# Work is counted, not timed, so that a seed always gives the same answer.
_OPTIONS = {"mip_rel_gap": 0.03, "node_limit": 100}
# On programs this small, these heuristics take a third of the time and find nothing more.
_OPTIONS |= dict.fromkeys(
    (f"mip_heuristic_run_{name}" for name in ("rins", "root_reduced_cost", "feasibility_jump")),
    False,
)
# SciPy passes them on with a warning, and an older HiGHS passes over them.
warnings.filterwarnings("ignore", "Unrecognized options detected.*mip_heuristic_run_")

_Block = tuple[Ints, Ints, Floats | float]
"""The rows, columns and values of a sparse matrix's entries."""


class Columns(NamedTuple):
    """Single moves. The MILP takes a share of each, from 0 to 1, and at most 1 for a control."""

    control: Ints
    cost: Floats
    """What it adds to the objective, without the cost of moving at all."""
    whole: Bools
    """It cannot be taken in part."""
    size: Floats
    """How much of the trust region it takes."""
    undoes: Ints
    """The moves that it takes back."""
    adds: Ints
    """The moves that any share of it makes, which is the same for all of one control."""
    move_cost: Floats
    """The cost of those."""
    shared: Bools
    """By each control that some joint move sets: whether this column sets it too."""


class Rows(NamedTuple):
    """Each is an excess, `value + effects . shares`. A hinge penalises the largest of its rows."""

    value: Floats
    effects: Floats
    hinge: Ints
    hinges: Hinges


class Combination(NamedTuple):
    shares: Floats
    prices: Floats
    """By row: its multiplier in the relaxation."""
    relaxed_shares: Floats


def relax(
    columns: Columns, rows: Rows, region: float, room: int, surplus_cost: float
) -> Combination | None:
    """As `combine`, if any share of every column could be taken."""
    every = np.ones(len(columns.cost), np.bool_)
    return _Program(columns, rows, region, room, surplus_cost).solve(every, integer=False)


def combine(
    columns: Columns, allowed: Bools, rows: Rows, region: float, room: int, surplus_cost: float
) -> Combination | None:
    """The best shares of the `allowed` columns. Each move added beyond `room` has a cost."""
    program = _Program(columns, rows, region, room, surplus_cost)
    if (relaxed := program.solve(allowed, integer=False)) is None:
        return None
    reduced = columns.cost + relaxed.prices @ rows.effects
    used = relaxed.shares > 0
    branched = allowed & (used | np.isin(columns.control, columns.control[used & columns.whole]))
    for chosen in allowed & (columns.adds > 0), allowed & (columns.undoes > 0):
        branched[np.flatnonzero(chosen)[np.argsort(reduced[chosen])[:_ALSO_BRANCHED]]] = True
    exact = program.solve(branched, integer=True)
    if room > 0 and (used & columns.whole).any() and not (exact and exact.shares.any()):
        # Parts of large steps can offset one another where whole ones cannot, and hide small ones.
        exact = program.solve(allowed, integer=True)
    return exact and relaxed._replace(shares=exact.shares)


class _Program:
    """Its variables are the shares, whether each control is used, the surplus and the hinges."""

    def __init__(
        self, columns: Columns, rows: Rows, region: float, room: int, surplus_cost: float
    ) -> None:
        self._columns, self._rows = columns, rows
        self._region, self._room, self._surplus_cost = region, room, surplus_cost
        self._included = np.zeros(len(rows.value), np.bool_)
        gap = rows.value - rows.hinges.aim[rows.hinge]
        self._include(gap + np.minimum(rows.effects.max(axis=1, initial=0), 1e-3))

    def solve(self, allowed: Bools, integer: bool) -> Combination | None:
        rows, found = self._rows, None
        for _ in range(_ROW_ROUNDS):
            if (found := self._solve_included(np.flatnonzero(allowed), integer)) is None:
                return None
            excess, charged = rows.value + rows.effects @ found.shares, rows.hinges.aim.copy()
            np.maximum.at(charged, rows.hinge[self._included], excess[self._included])
            if not self._include(excess - charged[rows.hinge] - _NEGLIGIBLE_PU):
                break
        return found

    def _include(self, violation: Floats) -> bool:
        violated = np.flatnonzero((violation > 0) & ~self._included)
        # One row of each hinge first, since its others mostly move with it.
        order = violated[np.argsort(-violation[violated], stable=True)]
        firsts = np.sort(np.unique(self._rows.hinge[order], return_index=True)[1])
        self._included[order[firsts][: 2 * _ROWS_ADDED]] = self._included[order[:_ROWS_ADDED]] = (
            True
        )
        return bool(len(violated))

    def _solve_included(self, chosen: Ints, integer: bool) -> Combination | None:
        columns, included = Columns._make(each[chosen] for each in self._columns), self._included
        _, firsts, control = np.unique(columns.control, return_index=True, return_inverse=True)
        used, hinge = np.unique(self._rows.hinge[included], return_inverse=True)
        aim, ceiling, aim_weight, harm_weight = (each[used] for each in self._rows.hinges)
        effects = self._rows.effects[np.ix_(included, chosen)]
        effects = np.where(abs(effects) > _NEGLIGIBLE_PU, effects * _ROW_SCALE, 0.0)
        controls, elastic = np.arange(len(firsts)), (np.arange(len(hinge)), hinge, -1.0)
        matrix = _block_matrix(
            [
                [_entries(effects), None, None, elastic, elastic],
                [(control, np.arange(len(chosen)), 1.0), (controls, controls, -1.0)],
                [_entries([-columns.undoes]), _entries([columns.adds[firsts]]), _entries([[-1]])],
                [_entries([columns.size])],
                [_entries(columns.shared.T)],
            ],
            heights=[len(hinge), len(firsts), 1, 1, columns.shared.shape[1]],
            widths=[len(chosen), len(firsts), 1, len(used), len(used)],
        )
        room = (aim[hinge] - self._rows.value[included]) * _ROW_SCALE
        most = np.concatenate([room, np.zeros(len(firsts)), [self._room, self._region]])
        most = np.append(most, np.ones(columns.shared.shape[1]))
        weights = np.append(aim_weight, harm_weight) / _ROW_SCALE
        cost = np.concatenate(
            [columns.cost, columns.move_cost[firsts], [self._surplus_cost], weights]
        )
        upper = np.full(len(cost), np.inf)
        upper[: (end := len(chosen) + len(firsts))] = 1.0
        upper[end + 1 : end + 1 + len(used)] = (ceiling - aim) * _ROW_SCALE
        shares, prices = np.zeros(len(self._columns.cost)), np.zeros(len(included))
        if integer:
            whole = np.zeros(len(cost))
            whole[:end] = np.append(columns.whole, columns.adds[firsts] > 0)
            # HiGHS's gap is a share of the objective, so a last variable makes that the gain.
            now = np.zeros(len(used))
            np.maximum.at(now, hinge, -room)
            eased = np.minimum(now, upper[end + 1 : end + 1 + len(used)])
            penalty = weights @ np.append(eased, now - eased)
            matrix.resize(len(most), len(cost) + 1)
            found = milp(
                np.append(cost, -penalty),
                integrality=np.append(whole, 0),
                bounds=Bounds(0, np.append(upper, 1)),
                constraints=LinearConstraint(matrix, -np.inf, most),
                options=dict(_OPTIONS),
            )
        else:
            found = linprog(cost, matrix, most, bounds=np.column_stack([0 * cost, upper]))
        if found.x is None:
            return None
        if not integer:
            prices[included] = -found.ineqlin.marginals[: len(room)] * _ROW_SCALE
        shares[chosen] = np.where(found.x[: len(chosen)] > _USED, found.x[: len(chosen)], 0.0)
        return Combination(shares, prices, shares)


def _entries(values: ArrayLike) -> _Block:
    rows, columns = np.nonzero(dense := np.asarray(values, np.float64))
    return rows, columns, dense[rows, columns]


def _block_matrix(blocks: list[list[_Block | None]], heights: list[int], widths: list[int]) -> Any:
    """As SciPy's `bmat`, whose checks of each block take longer than HiGHS on a small program."""
    tops, lefts = np.cumsum([0, *heights]), np.cumsum([0, *widths])
    parts = [
        (block[0] + top, block[1] + left, np.broadcast_to(block[2], len(block[0])))
        for top, line in zip(tops, blocks, strict=False)
        for left, block in zip(lefts, line, strict=False)
        if block
    ]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, (rows, columns)), (tops[-1], lefts[-1]))
