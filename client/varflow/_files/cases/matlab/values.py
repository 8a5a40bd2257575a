"""MATLAB's arithmetic and indexing, on 2-D arrays."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from varflow._files.cases.matlab.syntax import ScriptError

Array = NDArray[Any]

CONSTANTS = {
    "pi": math.pi,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "eps": 2.0**-52,
    "true": True,
    "false": False,
}
_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}
_SAME_NAME = "abs ceil cos exp floor isinf isnan log log10 sign sin sqrt tan"
_OF_ONE: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("cos", "sin", "tan")},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "find": lambda x: _like(np.flatnonzero(x.T) + 1.0, x),
    "sum": lambda x: x.sum(axis=None if len(x) == 1 else 0),
    "numel": lambda x: float(x.size),
    "length": lambda x: float(max(x.shape) if x.size else 0),
    "size": lambda x: np.array(x.shape, float),
}
FUNCTIONS = {*_OF_ONE, "zeros", "ones"}


class Budget:
    """A few lines can ask for any amount of memory, so each result's size is checked first."""

    def __init__(self, numbers: int) -> None:
        self._left = float(numbers)

    def spend(self, *shape: float) -> None:
        self._left -= math.prod(max(side, 1) for side in shape)
        if not self._left >= 0:
            raise ScriptError("computes far more numbers than a grid needs")


def numeric(value: Any) -> Array:
    if not isinstance(value, np.ndarray) or value.dtype == object:
        raise ScriptError("needs numbers here")
    return value.astype(np.float64, copy=False)


def scalar(value: Any) -> float:
    if numeric(value).size != 1:
        raise ScriptError("needs one number here")
    return float(value.item())


def _real(result: Any, *operands: Array) -> Array:
    if np.isnan(result).any() and not any(np.isnan(operand).any() for operand in operands):
        raise ScriptError("has a result that is not a real number")
    return np.atleast_2d(result)


def _like(vector: Array, model: Array) -> Array:
    return vector[None, :] if len(model) == 1 else vector[:, None]


def operate(symbol: str, left: Array, right: Array, budget: Budget) -> Array:
    one, other = left.size == 1, right.size == 1
    if not {"*": one or other, "/": other, "^": one and other}.get(symbol, True):
        raise ScriptError(f"cannot work out a matrix {symbol}; for each element, write .{symbol}")
    try:
        budget.spend(*np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise ScriptError(f"the two sides of {symbol} differ in size") from None
    return _real(_OPERATORS[symbol.lstrip(".")](left, right), left, right)


def call(name: str, arguments: list[Array], budget: Budget) -> Array:
    if name in ("zeros", "ones"):
        sides = [float(side) for argument in arguments for side in argument.ravel()[:3]]
        if len(sides) in (1, 2) and all(side >= 0 and side.is_integer() for side in sides):
            budget.spend(sides[0], sides[-1])
            return np.full((int(sides[0]), int(sides[-1])), float(name == "ones"))
    elif name == "size" and len(arguments) == 2 and scalar(arguments[1]) in (1, 2):
        return np.array([[arguments[0].shape[int(scalar(arguments[1])) - 1]]], float)
    elif len(arguments) == 1:
        budget.spend(arguments[0].size)
        return _real(_OF_ONE[name](arguments[0]), arguments[0])
    raise ScriptError(f"cannot work out {name} with these arguments")


def sequence(start: float, step: float, stop: float, budget: Budget) -> Array:
    count = (stop - start) / step + 1 + 1e-10 if step else 0
    if not math.isfinite(count):
        raise ScriptError("has a range that is not finite")
    budget.spend(count)
    return start + step * np.arange(max(int(count), 0), dtype=float)[None, :]


def positions(index: Any, size: int, budget: Budget, growing: bool = False) -> Array:
    """A subscript, counted from 0. None stands for a lone colon."""
    if index is None:
        budget.spend(size)
        return np.arange(size)
    budget.spend(numeric(index).size)
    found = np.flatnonzero(index.T) + 1 if index.dtype == bool else index.T.ravel()
    if not ((found >= 1) & (found <= (2**31 if growing else size)) & (found % 1 == 0)).all():
        raise ScriptError(f"has a subscript that is not a whole number from 1 to {size}")
    return np.asarray(found - 1, np.int64)


def select(matrix: Array, indices: list[Any], budget: Budget) -> Array:
    if len(indices) == 2:
        rows, columns = (
            positions(i, n, budget) for i, n in zip(indices, matrix.shape, strict=True)
        )
        budget.spend(len(rows), len(columns))
        return np.asarray(matrix[np.ix_(rows, columns)])
    picked = matrix.T.flat[positions(index := indices[0], matrix.size, budget)]
    if index is None:
        return np.asarray(picked[:, None])
    if matrix.size > 1 and 1 in matrix.shape and 1 in index.shape:
        return _like(picked, matrix)
    if index.dtype == bool:
        return _like(picked, index)
    return np.asarray(picked).reshape(index.shape, order="F")


def store(matrix: Array, indices: list[Any], value: Array, budget: Budget) -> Array:
    """The matrix after `matrix(indices) = value`. It may be changed in place."""
    if len(indices) == 1:
        if matrix.size > 1 and 1 not in matrix.shape:
            places = positions(indices[0], matrix.size, budget)
            if value.size not in (1, len(places)):
                raise ScriptError("the two sides of = differ in size")
            matrix.T.flat[places] = value.T.ravel()
            return matrix
        one = np.ones((1, 1))
        indices = [indices[0], one] if len(matrix) > 1 else [one, indices[0]]
    sizes = matrix.shape if matrix.size else value.shape
    rows, columns = (positions(i, n, budget, True) for i, n in zip(indices, sizes, strict=True))
    shape = len(rows), len(columns)
    budget.spend(*shape)
    if value.size != 1 and [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
        raise ScriptError("the two sides of = differ in size")
    needed = int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1
    grown = np.maximum(needed, matrix.shape)
    if (grown > matrix.shape).any():
        budget.spend(*grown.tolist())
        matrix = np.pad(matrix, [(0, more) for more in grown - matrix.shape])
    matrix[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
    return matrix


def delete(matrix: Array, indices: list[Any], budget: Budget) -> Array:
    """The matrix after `matrix(indices) = []`."""
    budget.spend(matrix.size)
    if len(indices) == 1 and 1 in matrix.shape:
        axis, index = int(len(matrix) == 1), indices[0]
    elif len(indices) == 2 and any(index is None for index in indices):
        axis = int(indices[1] is not None)
        index = indices[axis]
    else:
        raise ScriptError("can delete only whole rows or columns")
    return np.delete(matrix, positions(index, matrix.shape[axis], budget), axis)
