"""Work out the struct that a case file's statements build, or refuse the line that we cannot."""

from array import array
from collections import Counter
from typing import Any

import numpy as np

from varflow._files.cases.columns import BRANCH, BUS, CHANGES, GEN
from varflow._files.cases.matlab import values
from varflow._files.cases.matlab.syntax import (
    Node,
    Parser,
    ScriptError,
    Statement,
    blank_block_comments,
)
from varflow._files.cases.matlab.values import Array, numeric, scalar
from varflow._files.text import MAX_NESTING
from varflow_model.errors import InputError


def _returned(columns: dict[str, int], *runs: tuple[int, int]) -> dict[str, int]:
    names = list(columns)
    return {name: columns[name] + 1 for start, stop in runs for name in names[start:stop]}


# What MATPOWER's idx_ functions return, in their order, which is not always the columns'.
_INDICES = {
    "idx_bus": {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4} | _returned(BUS, (0, 17)),
    "idx_gen": _returned(GEN, (0, 10), (21, 25), (10, 21)),
    "idx_brch": _returned(BRANCH, (0, 11), (13, 19), (11, 13), (19, 21)),
    "idx_cost": {"PW_LINEAR": 1, "POLYNOMIAL": 2}
    | {"MODEL": 1, "STARTUP": 2, "SHUTDOWN": 3, "NCOST": 4, "COST": 5},
}
_NO_EFFECT = ("clc", "disp", "fprintf", "warning")
_TOO_DEEP = f"nests structs more than {MAX_NESTING} deep"
_WAY_OUT = "; run the file in MATLAB or Octave and write it out with savecase"


def read_script(text: str, source: str) -> dict[str, Any]:
    """The variables that the file's function returns or, for a script, all that it sets."""
    text = blank_block_comments(text)
    script = _Script(values.Budget(20_000_000 + 4 * len(text)))
    try:
        outputs, statements = Parser(text).file()
        with np.errstate(all="ignore"):
            script.run(statements)
    except ScriptError as error:
        line = text.count("\n", 0, error.at) + 1
        advice = _WAY_OUT if error.problem.startswith("cannot work out") else ""
        raise InputError(f"{source}: line {line}", error.problem + advice) from None
    return {
        name: value for name, value in script.variables.items() if name in outputs or not outputs
    }


class _Script:
    """Numbers are 2-D arrays, cell arrays are 2-D arrays of objects, and structs are dicts."""

    def __init__(self, budget: values.Budget) -> None:
        self.variables: dict[str, Any] = {}
        self._budget = budget
        self._ends: list[int] = []

    def run(self, statements: list[Statement]) -> bool:
        """False once a `return` has been met."""
        for at, kind, parts in statements:
            try:
                if kind == "assign":
                    self._assign(*parts)
                elif kind == "if":
                    condition = numeric(self._value(parts[0]))
                    if not self.run(parts[1] if condition.size and condition.all() else parts[2]):
                        return False
                elif parts[0] == ("name", "return"):
                    return False
                else:
                    self._command(parts[0])
            except ScriptError as error:
                raise ScriptError(error.problem, error.at or at) from None
            except RecursionError:
                raise ScriptError("is nested too deeply", at) from None
        return True

    def _command(self, node: Node) -> None:
        name = _callee(node)
        if name == "define_constants":
            for constants in *_INDICES.values(), CHANGES:
                self._define(list(constants), constants)
        elif name == "clear" and node[0] == "name":
            self.variables.clear()
        elif name not in _NO_EFFECT:
            self._value(node)

    def _define(self, names: list[str], constants: dict[str, int]) -> None:
        if len(names) > len(constants):
            raise ScriptError(f"asks for {len(names)} values where there are {len(constants)}")
        for name, number in zip(names, constants.values(), strict=False):
            self.variables[name] = np.array([[number]], float)

    def _assign(self, target: Node, source: Node) -> None:
        if target[0] == "matrix":
            names = [node for _, row in target[1] for node in row]
            plain = all(isinstance(node, tuple) and node[0] == "name" for node in names)
            if not plain or _callee(source) not in _INDICES:
                raise ScriptError("cannot work out this assignment to several names")
            self._define([name for _, name in names], _INDICES[_callee(source)])
        elif target[0] == "index":
            owner, key = self._home(target[1])
            matrix = owner.get(key, np.zeros((0, 0)))
            indices = self._subscripts(matrix, target[2])
            if source == ("matrix", []):
                owner[key] = values.delete(matrix, indices, self._budget)
                return
            value = self._value(source)
            if not all(isinstance(v, np.ndarray) and v.dtype == object for v in (matrix, value)):
                matrix, value = numeric(matrix), numeric(value)
            owner[key] = values.store(matrix, indices, self._copy(value), self._budget)
        else:
            value = self._copy(self._value(source), _depth(target))
            owner, key = self._home(target)
            owner[key] = value

    def _copy(self, value: Any, depth: int = 0) -> Any:
        if depth > MAX_NESTING:
            raise ScriptError(_TOO_DEEP)
        if isinstance(value, dict):
            self._budget.spend(100 * len(value))
            return {key: self._copy(item, depth + 1) for key, item in value.items()}
        if isinstance(value, np.ndarray):
            self._budget.spend(value.size)
            return value.copy()
        return value

    def _home(self, target: Node) -> tuple[dict[str, Any], str]:
        """The dict and key that hold a variable or field. Missing structs are made."""
        if target[0] == "name":
            return self.variables, target[1]
        if _depth(target) > MAX_NESTING:
            raise ScriptError(_TOO_DEEP)
        if target[0] == "field":
            owner, key = self._home(target[1])
            if isinstance(struct := owner.setdefault(key, {}), dict):
                return struct, target[2]
        raise ScriptError("cannot work out what this assigns to")

    def _subscripts(self, matrix: Any, nodes: list[Node]) -> list[Any]:
        if not isinstance(matrix, np.ndarray) or len(nodes) not in (1, 2):
            raise ScriptError("cannot work out these subscripts")
        indices = []
        for node, size in zip(nodes, matrix.shape if nodes[1:] else [matrix.size], strict=True):
            self._ends.append(size)
            indices.append(None if node == ("all",) else self._value(node))
            self._ends.pop()
        return indices

    def _value(self, node: Node) -> Any:
        match node:
            case ("number", number):
                return np.array([[number]])
            case ("text", text):
                return text
            case ("name", name):
                return self._named(name)
            case ("field", owner, key):
                if not isinstance(struct := self._value(owner), dict) or key not in struct:
                    raise ScriptError(f"uses the field {key} before it is set")
                return struct[key]
            case ("unary", sign, operand):
                value = numeric(self._copy(self._value(operand)))
                return -value if sign == "-" else value if sign == "+" else value == 0
            case ("binary", symbol, left, right):
                left, right = numeric(self._value(left)), numeric(self._value(right))
                return values.operate(symbol, left, right, self._budget)
            case ("range", *parts):
                start, *step, stop = (scalar(self._value(part)) for part in parts)
                return values.sequence(start, step[0] if step else 1, stop, self._budget)
            case ("transpose", operand) if isinstance(value := self._value(operand), np.ndarray):
                return value.T
            case ("index", ("name", name), nodes) if name not in self.variables:
                return self._call(name, nodes)
            case ("index", owner, nodes):
                matrix = self._value(owner)
                return values.select(matrix, self._subscripts(matrix, nodes), self._budget)
            case ("matrix" | "cells" as kind, rows):
                return self._table(rows, kind == "cells")
        raise ScriptError("cannot work out this expression")

    def _named(self, name: str) -> Any:
        if name in self.variables:
            return self.variables[name]
        if name == "end" and self._ends:
            return np.array([[self._ends[-1]]], float)
        if name in values.CONSTANTS:
            return np.array([[values.CONSTANTS[name]]])
        if name == "struct":
            return {}
        raise ScriptError(f'cannot work out "{name[:63]}", which the file does not define')

    def _call(self, name: str, nodes: list[Node]) -> Any:
        if name not in values.FUNCTIONS:
            if name == "struct" and not nodes:
                return {}
            raise ScriptError(f"cannot work out the effect of {name[:63]}(...)")
        return values.call(name, [numeric(self._value(node)) for node in nodes], self._budget)

    def _table(self, rows: list[tuple[int, Any]], cells: bool) -> Array:
        blocks: list[Any] = []
        widths, starts = [], []
        for at, row in rows:
            try:
                block = row if isinstance(row, array) else self._row(row, cells)
            except ScriptError as error:
                raise ScriptError(error.problem, error.at or at) from None
            if width := len(block) if isinstance(block, array) else block.size and block.shape[1]:
                blocks.append(block)
                widths.append(width)
                starts.append(at)
        if not blocks:
            return np.zeros((0, 0), object if cells else float)
        usual = Counter(widths).most_common(1)[0][0]
        for at, width in zip(starts, widths, strict=True):
            if width != usual:
                raise ScriptError(f"this row has {width} values, where others have {usual}", at)
        if not cells and all(isinstance(block, array) for block in blocks):
            return np.frombuffer(b"".join(blocks)).reshape(-1, usual)
        return np.vstack(blocks, dtype=object if cells else None)

    def _row(self, nodes: list[Node], cells: bool) -> Array:
        parts = [self._value(node) for node in nodes]
        if cells:
            return np.array([[p if isinstance(p, str) else scalar(p) for p in parts]], object)
        if not all(isinstance(part, np.ndarray) for part in parts):
            raise ScriptError("has text in a table of numbers")
        parts = [part for part in parts if part.size] or [np.zeros((0, 0))]
        if len({len(part) for part in parts}) > 1:
            raise ScriptError("joins matrices of different heights")
        self._budget.spend(sum(part.size for part in parts))
        return np.hstack(parts)


def _callee(node: Node) -> str:
    """The name in `name` or `name(...)`."""
    node = node[1] if node[0] == "index" else node
    return str(node[1]) if node[0] == "name" else ""


def _depth(target: Node) -> int:
    """The number of structs that a target lies within."""
    depth = 0
    while target[0] == "field":
        target, depth = target[1], depth + 1
    return depth
