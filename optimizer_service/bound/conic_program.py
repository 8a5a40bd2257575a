"""A conic program, and what any dual vector proves about it. Clarabel only proposes that vector."""

import math
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy.sparse import csc_matrix, csr_array, vstack

from varflow_model.arrays import Bools, Floats, Ints

Linear = Any  # A sparse matrix, real or complex: each row is a linear function of the variables.

_THIN = 1e-7
"""A narrower range has no interior to speak of, and is solved as an equation."""
_ROUNDING = 16 * np.finfo(np.float64).eps
_COST_SCALE = 100.0
REGULARISATIONS = 1e-6, 1e-8
"""Clarabel's factorisations need the first at 1,000 buses, and very short branches the second."""


class Cone(Enum):
    ZERO = auto()
    NONNEGATIVE = auto()
    SECOND_ORDER = auto()
    SEMIDEFINITE = auto()


class _Block(NamedTuple):
    """Consecutive constraints `matrix @ x + constant`, in cones of one kind and size."""

    cone: Cone
    size: int
    matrix: Linear
    constant: Floats
    error: Floats
    """How far a true point may be from meeting each."""


class ConicSolution(NamedTuple):
    values: Floats
    duals: Floats


class ConicProgram:
    """Add every variable before the first constraint. `cost` is minimised."""

    def __init__(self) -> None:
        self._box = np.empty((2, 0))
        self._blocks: list[_Block] = []
        self._vast: list[tuple[Ints, Ints, Floats]] = []
        self.cost: Floats = np.empty(0)

    def variables(self, lower: Floats, upper: Floats) -> Ints:
        """Every true point lies within these finite bounds. They are not constraints."""
        first = self._box.shape[1]
        self._box = np.hstack([self._box, [lower, upper]])
        self.cost = np.zeros(self._box.shape[1])
        return np.arange(first, len(self.cost))

    def select(self, variables: Ints, factors: Any = 1.0) -> Linear:
        values = np.broadcast_to(factors, len(variables)).copy()
        starts = np.arange(len(variables) + 1)
        return csr_array((values, variables, starts), shape=(len(variables), len(self.cost)))

    def between(self, rows: Linear, lower: Any, upper: Any, *, error: Any = 0.0) -> None:
        """A true point may pass each end by `error`."""
        lower, upper, error = (np.broadcast_to(v, rows.shape[0]) for v in (lower, upper, error))
        thin = (lower <= upper) & (upper <= lower + _THIN) & np.isfinite(lower)
        spread = error[thin] + upper[thin] - lower[thin]
        self._add(Cone.ZERO, 1, rows[thin], -lower[thin], spread)
        for sign, end in (1, lower), (-1, upper):
            own: Bools = np.isfinite(end) & ~thin
            self._add(Cone.NONNEGATIVE, 1, sign * rows[own], -sign * end[own], error[own])

    def nonnegative(self, rows: Linear) -> Ints:
        """Returns the places of their duals."""
        first = self._size
        self._add(Cone.NONNEGATIVE, 1, rows)
        return first + np.arange(rows.shape[0])

    def norms(self, most: Linear, parts: Sequence[Linear], constants: Sequence[Any] = ()) -> None:
        """The length of `parts` is at most `most`. `constants` are added to them, `most` first."""
        count, size = most.shape[0], len(parts) + 1
        order, added = np.arange(size * count).reshape(size, count).T, np.zeros((count, size))
        for column, constant in enumerate(constants):
            added[:, column] = constant
        rows = vstack([most, *parts], format="csr")[order.ravel()]
        self._add(Cone.SECOND_ORDER, size, rows, added.ravel())

    def products(self, first: Linear, variables: Sequence[Ints], scale: Floats) -> None:
        """first * b >= scale^2 (p^2 + q^2), for variables b, p and q whose box may be vast."""
        b, p, q = map(self.select, variables)
        places = self._size + 4 * np.arange(len(scale))
        self.norms(first + b, [first - b, times(2 * scale, p), times(2 * scale, q)])
        self._vast.append((places, np.array(variables), 2 * scale))

    def semidefinite(self, size: int, entries: Linear) -> None:
        """`entries` has, for each symmetric matrix, those at `triangle(size)`."""
        scale = np.resize(triangle(size)[2], entries.shape[0])
        self._add(Cone.SEMIDEFINITE, size, times(scale, entries))

    def solve(
        self, must_stop: Callable[[], bool], regularisation: float = REGULARISATIONS[0]
    ) -> ConicSolution:
        """Whatever Clarabel ends with, since its status proves nothing."""
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
        settings.static_regularization_constant, settings.max_threads = regularisation, 1
        settings.tol_feas = 1e-11  # Any residual is paid for, so it goes on until it stalls.
        matrix, constant, _ = self._stacked()
        no_square = csc_matrix((len(self.cost), len(self.cost)))
        solver = clarabel.DefaultSolver(
            no_square,
            _COST_SCALE * self.cost,
            csc_matrix(-matrix),
            constant,
            list(self._cones()),
            settings,
        )
        solver.set_termination_callback(lambda _: must_stop())
        found = solver.solve()
        return ConicSolution(np.array(found.x), np.array(found.z) / _COST_SCALE)

    def proven_least(self, duals: Floats) -> float:
        """By weak duality, a cost that no true point is below. Infinite if there is no such point.

        For z in the dual cone, z (Mx + m) >= 0, so c x >= (c - M'z) x - z m. The residual c - M'z
        is paid for over the variables' box, as are each constraint's error and all rounding.
        With c = 0, a positive bound is a contradiction: Farkas's lemma.
        """
        if not (abs(duals) < 1e50).all():
            return -math.inf
        (matrix, constant, error), duals = self._stacked(), self._in_dual_cone(duals)
        reach = abs(self._box).max(axis=0)
        doubt = error + _ROUNDING * (abs(matrix) @ reach + abs(constant))

        def least_by(z: Floats, cost: Floats) -> float:
            over_box = math.fsum(((cost - matrix.T @ z) * self._box).min(axis=0))
            rounding = _ROUNDING * abs(cost) @ reach
            return float(over_box - math.fsum(z * constant) - abs(z) @ doubt - rounding)

        def least(cost: Floats) -> float:
            moved = self._without_vast_residuals(duals, cost - matrix.T @ duals)
            return max(least_by(duals, cost), least_by(self._in_dual_cone(moved), cost))

        return math.inf if least(0 * self.cost) > 0 else least(self.cost)

    @property
    def _size(self) -> int:
        return sum(len(block.constant) for block in self._blocks)

    def _without_vast_residuals(self, z: Floats, residual: Floats) -> Floats:
        """Move the residual on the variables of `products` into their cone's dual."""
        z = z.copy()
        for at, variables, scale in self._vast:
            (b, *more), own = residual[variables], z[at + np.arange(4)[:, None]]
            of_b, rest = own[0] - own[1] + b, own[2:] + np.array(more) / scale
            least = (rest**2).sum(axis=0) / of_b.clip(min=1e-30)
            of_first = np.maximum(own[0] + own[1], least)
            moved = [(of_first + of_b) / 2, (of_first - of_b) / 2, *rest]
            z[at + np.arange(4)[:, None]] = np.where(of_b > 0, moved, own)
        return z

    def _add(
        self, cone: Cone, size: int, rows: Linear, constant: Any = 0.0, error: Any = 0.0
    ) -> None:
        if count := rows.shape[0]:
            columns = (np.broadcast_to(each, count) for each in (constant, error))
            self._blocks.append(_Block(cone, size, csr_array(rows), *columns))

    def _stacked(self) -> tuple[Linear, Floats, Floats]:
        _, _, matrices, constants, errors = zip(*self._blocks, strict=True)
        matrix = vstack(matrices, format="csr")
        matrix.eliminate_zeros()
        return matrix, np.concatenate(constants), np.concatenate(errors)

    def _cones(self) -> Iterator[Any]:
        for cone, size, _, constant, _ in self._blocks:
            if cone is Cone.SEMIDEFINITE:
                count = len(constant) // len(triangle(size)[0])
                yield from [clarabel.PSDTriangleConeT(size)] * count
            elif cone is Cone.SECOND_ORDER:
                yield from [clarabel.SecondOrderConeT(size)] * (len(constant) // size)
            else:
                kind = clarabel.ZeroConeT if cone is Cone.ZERO else clarabel.NonnegativeConeT
                yield kind(len(constant))

    def _in_dual_cone(self, duals: Floats) -> Floats:
        """Each part is moved along its cone's axis until it is inside, by more than rounding."""
        z = duals.copy()
        ends = np.cumsum([len(block.constant) for block in self._blocks])
        for (cone, size, *_), part in zip(self._blocks, np.split(z, ends[:-1]), strict=True):
            if cone is Cone.NONNEGATIVE:
                part.clip(min=0, out=part)
            elif cone is Cone.SECOND_ORDER:
                each = part.reshape(-1, size)
                length = np.linalg.norm(each[:, 1:], axis=1) * (1 + _ROUNDING)
                each[:, 0] = np.maximum(each[:, 0], length)
            elif cone is Cone.SEMIDEFINITE:
                rows, columns, scale = triangle(size)
                each = part.reshape(-1, len(rows))
                matrices = np.zeros((len(each), size, size))
                matrices[:, rows, columns] = each / scale
                values = np.linalg.eigvalsh(matrices, "U")
                lift = size * _ROUNDING * abs(values).max(axis=1) - values[:, 0]
                each[:, rows == columns] += lift.clip(min=0)[:, None]
        return z


@cache
def triangle(size: int) -> tuple[Ints, Ints, Floats]:
    """The rows and columns of an upper triangle, column by column, and Clarabel's scale of each."""
    columns, rows = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


def times(factors: Any, rows: Linear) -> Linear:
    """Each row times its own factor."""
    return csr_array(rows.multiply(np.asarray(factors)[:, None]))


def summed(targets: Ints, size: int, rows: Linear) -> Linear:
    """`size` rows, each the sum of those that have it as their target."""
    count = len(targets)
    return csr_array((np.ones(count), (targets, np.arange(count))), shape=(size, count)) @ rows
