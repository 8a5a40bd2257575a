"""A sparse nonlinear program, stated as many copies of a few small formulas.

CasADi differentiates each formula once, and constant matrices add the copies up. So setting up
takes almost no time, where differentiating a whole grid would take longer than solving it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array

from optimizer_service.auto.ipopt import ca
from varflow_api.arrays import Bools, Floats, Ints

Formula = Callable[..., Sequence[Any]]
"""From some variables and then some constants, to terms that are added to rows."""


class Copies(NamedTuple):
    """Copies of a formula. Each array has a row for each copy."""

    formula: Formula
    columns: Ints
    constants: Floats
    rows: Ints

    def only(self, chosen: Bools) -> "Copies":
        return Copies(self.formula, self.columns[chosen], self.constants[chosen], self.rows[chosen])

    def linearise(self, x: Floats, height: int) -> tuple[Floats, Any]:
        """What they add to each row at `x`, and its sparse Jacobian."""
        formula, columns, constants, rows = self
        if not len(rows):
            return np.zeros(height), csc_array((height, len(x)))
        each = _differentiate(formula, columns.shape[1], constants.shape[1])
        inputs = ca.DM(x[columns].T), ca.DM(constants.T)
        values, slopes = (
            function.map(len(rows))(*inputs).full().T.ravel()
            for function in (each.value, each.jacobian)
        )
        term, variable = each.jacobian_at
        places = rows[:, term].ravel(), columns[:, variable].ravel()
        sums = np.bincount(rows.ravel(), values, height).astype(np.float64)
        return sums, csc_array((slopes, places), shape=(height, len(x)))


@dataclass(frozen=True)
class _Derivatives:
    value: Any
    jacobian: Any
    jacobian_at: Ints
    """The term and the variable of each entry."""
    hessian: Any
    hessian_at: Ints


class Program:
    """Minimise cost . x + curvature . x^2, with each variable and each row within bounds."""

    def __init__(self) -> None:
        self.lower = self.upper = self.start = self.cost = self.curvature = np.empty(0)
        self.row_lower = self.row_upper = np.empty(0)
        self._linear: tuple[Sequence[Any], ...] = ()
        self._copies: tuple[Copies, ...] = ()

    def variables(
        self,
        start: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        curvature: ArrayLike = 0.0,
    ) -> Ints:
        first = len(self.start)
        old = self.start, self.lower, self.upper, self.cost, self.curvature
        new = np.broadcast_arrays(start, lower, upper, cost, curvature)
        self.start, self.lower, self.upper, self.cost, self.curvature = map(np.append, old, new)
        return np.arange(first, len(self.start))

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        first = len(self.row_lower)
        old, new = (self.row_lower, self.row_upper), np.broadcast_arrays(lower, upper)
        self.row_lower, self.row_upper = map(np.append, old, new)
        return np.arange(first, len(self.row_lower))

    def add_linear(self, rows: ArrayLike, columns: ArrayLike, factors: ArrayLike) -> None:
        self._linear += ([part.ravel() for part in np.broadcast_arrays(rows, columns, factors)],)

    def add(
        self,
        formula: Formula,
        columns: Sequence[Ints],
        constants: Sequence[Floats],
        rows: Sequence[Ints],
    ) -> Copies:
        """Add copies of a formula. No copy may take one variable twice."""
        stack = np.column_stack
        copies = Copies(formula, stack(columns), stack(constants), stack(rows))
        if len(copies.rows):
            self._copies += (copies,)
        return copies

    def compile(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The problem and its derivatives, for `nlpsol`. The parameter is the cost."""
        size, height = len(self.start), len(self.row_lower)
        x, cost = ca.MX.sym("x", size), ca.MX.sym("cost", size)
        weight, duals = ca.MX.sym("weight"), ca.MX.sym("duals", height)
        row, column, factor = map(np.concatenate, zip(*self._linear, strict=True))
        g = ca.mtimes(_constant(factor, row, column, (height, size)), x)
        curved = np.flatnonzero(self.curvature)
        jacobian = [(row, column, ca.DM(factor))]
        hessian = [(curved, curved, weight * ca.DM(2 * self.curvature[curved]))]

        for formula, columns, constants, rows in self._copies:
            count = len(rows)
            each = _differentiate(formula, columns.shape[1], constants.shape[1])
            inputs = _gather(x, columns), ca.DM(constants.T)
            g += _scatter(ca.vec(each.value.map(count)(*inputs)), rows.ravel(), height)
            term, variable = each.jacobian_at
            values = each.jacobian.map(count)(*inputs)
            jacobian.append((rows[:, term].ravel(), columns[:, variable].ravel(), ca.vec(values)))
            one, other = (columns[:, at].ravel() for at in each.hessian_at)
            values = each.hessian.map(count)(*inputs, _gather(duals, rows))
            hessian.append((np.minimum(one, other), np.maximum(one, other), ca.vec(values)))

        f = ca.dot(cost + ca.DM(self.curvature) * x, x)
        return {"x": x, "p": cost, "f": f, "g": g}, {
            "jac_g": ca.Function("jac_g", [x, cost], [g, _assemble(jacobian, height, size)]),
            "hess_lag": ca.Function(
                "hess_lag", [x, cost, weight, duals], [_assemble(hessian, size, size)]
            ),
        }


@cache
def _differentiate(formula: Formula, variables: int, constants: int) -> _Derivatives:
    x, p = ca.SX.sym("x", variables), ca.SX.sym("p", constants)
    terms = ca.vertcat(*formula(*ca.vertsplit(x), *ca.vertsplit(p)))
    duals = ca.SX.sym("duals", terms.numel())
    jacobian, hessian = ca.jacobian(terms, x), ca.triu(ca.hessian(ca.dot(duals, terms), x)[0])

    def function(matrix: Any, *more: Any) -> Any:
        return ca.Function("each", [x, p, *more], [ca.cse(ca.vertcat(*matrix.nonzeros()))])

    return _Derivatives(
        function(terms),
        function(jacobian),
        np.array(jacobian.sparsity().get_triplet()),
        function(hessian, duals),
        np.array(hessian.sparsity().get_triplet()),
    )


def _gather(vector: Any, places: Ints) -> Any:
    return ca.reshape(vector[places.ravel().tolist()], places.shape[1], len(places))


def _scatter(values: Any, places: Ints, size: int) -> Any:
    count = len(places)
    return ca.mtimes(_constant(np.ones(count), places, np.arange(count), (size, count)), values)


def _constant(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    matrix = csc_array((values.astype(float), (rows, columns)), shape=shape)
    pattern = ca.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, ca.DM(matrix.data))


def _assemble(parts: list[tuple[Ints, Ints, Any]], height: int, width: int) -> Any:
    """A sparse matrix from rows, columns and values. Those in one place add up."""
    if not (parts := [part for part in parts if len(part[0])]):
        return ca.MX(height, width)
    rows, columns, values = zip(*parts, strict=True)
    keys, places = np.unique(
        np.concatenate(columns) * height + np.concatenate(rows), return_inverse=True
    )
    starts = np.searchsorted(keys, np.arange(width + 1) * height)
    pattern = ca.Sparsity(height, width, starts.tolist(), (keys % height).tolist())
    return ca.MX(pattern, ca.densify(_scatter(ca.vertcat(*values), places, len(keys))))
