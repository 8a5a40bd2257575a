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

from optimizer_service.nlp.ipopt import ca
from varflow_model.arrays import Floats, Ints

Formula = Callable[..., Sequence[Any]]
"""From some variables and then some constants, to terms that are added to constraints."""
Triplets = list[tuple[Ints, Ints, Any]]
"""The rows, columns and values of a sparse matrix, in parts."""


class Copies(NamedTuple):
    """Copies of a formula. Each array has a row for each copy."""

    formula: Formula
    variables: Ints
    constants: Floats
    targets: Ints
    """The constraint to which each term is added."""


@dataclass(frozen=True)
class _Derivatives:
    value: Any
    jacobian: Any
    jacobian_at: Ints
    """The term and the variable of each entry."""
    hessian: Any
    hessian_at: Ints


class Program:
    """Minimise cost . x + curvature . x^2 + some formulas, within bounds and constraints."""

    def __init__(self) -> None:
        self.lower = self.upper = self.start = self.cost = self.curvature = np.empty(0)
        self.constraint_lower = self.constraint_upper = self.start_duals = np.empty(0)
        self._linear: tuple[Sequence[Any], ...] = ()
        self._copies: tuple[Copies, ...] = ()
        self._cost_terms: tuple[Copies, ...] = ()

    def variables(
        self,
        start: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
    ) -> Ints:
        first = len(self.start)
        old = self.start, self.lower, self.upper, self.cost, self.curvature
        new = np.broadcast_arrays(start, lower, upper, cost, 0.0)
        self.start, self.lower, self.upper, self.cost, self.curvature = map(np.append, old, new)
        return np.arange(first, len(self.start))

    def constraints(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """New constraints, each on a sum that has no terms yet."""
        first = len(self.constraint_lower)
        old = self.constraint_lower, self.constraint_upper, self.start_duals
        new = np.broadcast_arrays(lower, upper, 0.0)
        self.constraint_lower, self.constraint_upper, self.start_duals = map(np.append, old, new)
        return np.arange(first, len(self.constraint_lower))

    def elastic(self, constraints: Ints, sign: float) -> Ints:
        """New variables by which constraints may pass their upper (1) or lower (-1) bounds."""
        excess = self.variables(np.zeros(len(constraints)), lower=0.0)
        self.add_linear(constraints, excess, -sign)
        return excess

    def distances(self, variables: Ints, targets: Floats) -> Ints:
        """Two rows of variables that, if they have a cost, add up to |variable - target|."""
        constraints = self.constraints(targets, targets)
        self.add_linear(constraints, variables, 1.0)
        return np.array([self.elastic(constraints, sign) for sign in (1, -1)])

    def add_linear(self, constraints: ArrayLike, variables: ArrayLike, factors: ArrayLike) -> None:
        parts = np.broadcast_arrays(constraints, variables, factors)
        self._linear += ([part.ravel() for part in parts],)

    def add(
        self,
        formula: Formula,
        variables: Sequence[Ints],
        constants: Sequence[Floats],
        constraints: Sequence[Ints],
    ) -> None:
        """Add copies of a formula to constraints. No copy may take one variable twice."""
        if len(variables[0]):
            stack = np.column_stack
            self._copies += (
                Copies(formula, stack(variables), stack(constants), stack(constraints)),
            )

    def add_cost(
        self, formula: Formula, variables: Sequence[Ints], constants: Sequence[Floats]
    ) -> None:
        """Add copies of a formula with one term to the objective."""
        if count := len(variables[0]):
            stack, first = np.column_stack, np.zeros((count, 1), np.int64)
            self._cost_terms += (Copies(formula, stack(variables), stack(constants), first),)

    def compile(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The problem and its derivatives, for `nlpsol`. The parameter is `cost`."""
        size, height = len(self.start), len(self.constraint_lower)
        x, cost = ca.MX.sym("x", size), ca.MX.sym("cost", size)
        weight, duals = ca.MX.sym("weight"), ca.MX.sym("duals", height)
        row, column, factor = map(np.concatenate, zip(*self._linear, strict=True))
        g, jacobian, hessian = _expand(self._copies, x, duals)
        g += ca.mtimes(_constant(factor, row, column, (height, size)), x)
        jacobian.append((row, column, ca.DM(factor)))

        f, gradient_parts, cost_hessian = _expand(self._cost_terms, x, weight)
        f += ca.dot(cost + ca.DM(self.curvature) * x, x)
        gradient = cost + 2 * ca.DM(self.curvature) * x
        for _, variables, values in gradient_parts:
            gradient += _scatter(values, variables, size)
        curved = np.flatnonzero(self.curvature)
        hessian += [*cost_hessian, (curved, curved, weight * ca.DM(2 * self.curvature[curved]))]
        return {"x": x, "p": cost, "f": f, "g": g}, {
            "grad_f": ca.Function("grad_f", [x, cost], [f, gradient]),
            "jac_g": ca.Function("jac_g", [x, cost], [g, _assemble(jacobian, height, size)]),
            "hess_lag": ca.Function(
                "hess_lag", [x, cost, weight, duals], [_assemble(hessian, size, size)]
            ),
        }


def _expand(all_copies: Sequence[Copies], x: Any, duals: Any) -> tuple[Any, Triplets, Triplets]:
    """The sums that copies add up to, their Jacobian, and their Hessian weighted by `duals`."""
    sums, jacobian, hessian = ca.MX.zeros(duals.numel()), [], []
    for formula, variables, constants, targets in all_copies:
        count = len(targets)
        each = _differentiate(formula, variables.shape[1], constants.shape[1])
        inputs = _gather(x, variables), ca.DM(constants.T)
        sums += _scatter(ca.vec(each.value.map(count)(*inputs)), targets.ravel(), duals.numel())
        term, variable = each.jacobian_at
        values = each.jacobian.map(count)(*inputs)
        jacobian.append((targets[:, term].ravel(), variables[:, variable].ravel(), ca.vec(values)))
        one, other = (variables[:, at].ravel() for at in each.hessian_at)
        values = each.hessian.map(count)(*inputs, _gather(duals, targets))
        hessian.append((np.minimum(one, other), np.maximum(one, other), ca.vec(values)))
    return sums, jacobian, hessian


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
    one_in_each_column = ca.Sparsity(size, count, list(range(count + 1)), places.tolist())
    return ca.mtimes(ca.DM(one_in_each_column, 1.0), values)


def _constant(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    matrix = csc_array((values.astype(float), (rows, columns)), shape=shape)
    pattern = ca.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, ca.DM(matrix.data))


def _assemble(parts: Triplets, height: int, width: int) -> Any:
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
