"""The text of a case file as statements. Nothing here or in `script` runs the user's code."""

import re
from array import array
from typing import Any, NamedTuple

Node = tuple[Any, ...]
"""An expression: its kind, then its parts, such as ("binary", "+", left, right)."""


class Statement(NamedTuple):
    at: int
    """Its offset in the text."""
    kind: str
    parts: tuple[Any, ...] = ()


class ScriptError(Exception):
    """A statement whose effect cannot be worked out. `at` is an offset in the text."""

    def __init__(self, problem: str, at: int | None = None) -> None:
        super().__init__(problem)
        self.problem, self.at = problem, at


_SPACE = re.compile(r"(?:[^\S\n]+|\.\.\.[^\n]*\n?|[%#][^\n]*)*+")
_BETWEEN = re.compile(r"(?:[\s;,]+|\.\.\.[^\n]*|[%#][^\n]*)*+")
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_NUMBER = re.compile(r"(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_RUN_ON = re.compile(r"\w|\.(?![*/^']|\.\.)")
_STRING = re.compile(r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\"""")
_OPERATOR = re.compile(r"\|\|?|&&?|[=~!<>]=|[<>:+-]|\.?[*/^]")
_FUNCTION = re.compile(r"(?:([\w\s,\[\]]*)=)?[^\n;%#]*")
_ROW_END = r"(?=[;\n%#\]}])"
_NUMBER_ROW = re.compile(r"(?:[-+.0-9eE \t]++|Inf|NaN|,(?![ \t]*,))++" + _ROW_END)
_NAME_ROW = re.compile(r"'([^'\n]*)'[ \t]*" + _ROW_END)

_LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./", "", "^ .^")
_BINDING = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols.split()}
_UNARY = _LEVELS.index("")
_CLOSERS = ("end", "endif", "endfunction", "else", "elseif", "function")
_REFUSED = ("for", "parfor", "while", "do", "switch", "try", "global", "persistent")


def blank_block_comments(text: str) -> str:
    """The text with each %{ ... %} block emptied, and its lines where they were."""
    if "%{" not in text and "#{" not in text:
        return text
    parts, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT.finditer(text):
        if mark[1] == "{":
            if not depth:
                parts.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            parts.append("\n" * text.count("\n", start, mark.end()))
            start = mark.end()
    return "".join(parts) + ("" if depth else text[start:])


class Parser:
    def __init__(self, text: str) -> None:
        self._text, self._at = text + "\n", 0

    def file(self) -> tuple[list[str], list[Statement]]:
        """The names that the file's function returns, and its statements."""
        try:
            self._take(_BETWEEN)
            outputs = []
            if self._peek_name() == "function":
                self._take(_NAME)
                header = _FUNCTION.match(self._text, self._at)
                assert header
                outputs, self._at = _NAME.findall(header[1] or ""), header.end()
            statements, closer = self._block()
            self._take(_BETWEEN)
            # Further functions act only if called, and a call is refused.
            ended = self._at == len(self._text) or "function" in (closer, self._peek_name())
            if not ended or closer.startswith("else"):
                raise ScriptError(f'"{closer}" closes nothing')
        except ScriptError as error:
            raise ScriptError(error.problem, self._at if error.at is None else error.at) from None
        except RecursionError:
            raise ScriptError("is nested too deeply", self._at) from None
        return outputs, statements

    def _take(self, pattern: re.Pattern[str]) -> str:
        if match := pattern.match(self._text, self._at):
            self._at = match.end()
            return match[0]
        return ""

    def _peek(self) -> str:
        return self._text[self._at : self._at + 1]

    def _peek_name(self) -> str:
        match = _NAME.match(self._text, self._at)
        return match[0] if match else ""

    def _accept(self, symbol: str) -> bool:
        self._take(_SPACE)
        found = self._text.startswith(symbol, self._at)
        self._at += len(symbol) * found
        return found

    def _unexpected(self) -> ScriptError:
        rest = self._text[self._at : self._at + 20].partition("\n")[0]
        return ScriptError(f"cannot read {rest!r}" if rest else "ends too soon")

    def _block(self) -> tuple[list[Statement], str]:
        statements: list[Statement] = []
        while True:
            self._take(_BETWEEN)
            if not self._peek() or self._peek_name() in _CLOSERS:
                return statements, self._take(_NAME)
            statements.append(self._statement())

    def _statement(self) -> Statement:
        at, word = self._at, self._peek_name()
        if word in _REFUSED:
            raise ScriptError(f'cannot work out the effect of "{word}"')
        if word == "if":
            self._take(_NAME)
            return self._conditional(at)
        target = self._expression()
        if self._accept("="):
            statement = Statement(at, "assign", (target, self._expression()))
        else:
            statement = Statement(at, "command", (target,))
        self._take(_SPACE)
        if self._peek() not in ";,\n" and self._peek_name() not in _CLOSERS:
            raise self._unexpected()
        return statement

    def _conditional(self, at: int) -> Statement:
        condition = self._expression()
        body, closer = self._block()
        otherwise: list[Statement] = []
        if closer == "elseif":
            return Statement(at, "if", (condition, body, [self._conditional(self._at)]))
        if closer == "else":
            otherwise, closer = self._block()
        if closer not in ("end", "endif"):
            raise ScriptError('this "if" has no "end"', at)
        return Statement(at, "if", (condition, body, otherwise))

    def _expression(self, least: int = 0, in_row: bool = False) -> Node:
        """In a matrix's row, spaces part the elements: [a -b] has two and [a - b] has one."""
        self._take(_SPACE)
        if (sign := self._peek()) in ("-", "+", "~", "!"):
            self._at += 1
            left: Node = ("unary", sign, self._expression(max(least, _UNARY), in_row))
        else:
            left = self._postfix(self._primary(), in_row)
        while True:
            before = self._at
            spaced = self._take(_SPACE)
            symbol = self._take(_OPERATOR)
            signed = in_row and spaced and symbol in ("+", "-") and not self._peek().isspace()
            if signed or _BINDING.get(symbol, -1) < least:
                self._at = before
                return left
            right = self._expression(_BINDING[symbol] + 1, in_row)
            if symbol != ":":
                left = ("binary", symbol, left, right)
            elif left[0] == "range" and len(left) == 3:
                left = (*left, right)
            else:
                left = ("range", left, right)

    def _primary(self) -> Node:
        if number := self._take(_NUMBER):
            if _RUN_ON.match(self._text, self._at):
                self._at -= len(number)
                raise self._unexpected()
            return ("number", float(number.lower().replace("d", "e")))
        if name := self._take(_NAME):
            return ("name", name)
        if text := self._take(_STRING):
            return ("text", text[1:-1].replace(text[0] * 2, text[0]))
        if self._accept("("):
            inner = self._expression()
            if not self._accept(")"):
                raise self._unexpected()
            return ("unary", "+", inner) if inner[0] == "range" else inner
        for opening, closing, kind in (("[", "]", "matrix"), ("{", "}", "cells")):
            if self._accept(opening):
                return (kind, self._rows(closing))
        raise self._unexpected()

    def _postfix(self, node: Node, in_row: bool) -> Node:
        while True:
            if not in_row:
                self._take(_SPACE)
            mark = self._peek()
            if mark == "'" or self._text.startswith(".'", self._at):
                self._at += 1 + (mark == ".")
                node = ("transpose", node)
            elif mark == "." and _NAME.match(self._text, self._at + 1):
                self._at += 1
                node = ("field", node, self._take(_NAME))
            elif mark == "(":
                self._at += 1
                node = ("index", node, self._arguments())
            else:
                return node

    def _arguments(self) -> list[Node]:
        arguments: list[Node] = []
        while not self._accept(")"):
            if arguments and not self._accept(","):
                raise self._unexpected()
            arguments.append(("all",) if self._accept(":") else self._expression())
        return arguments

    def _rows(self, closing: str) -> list[tuple[int, Any]]:
        """Each row's offset, and its plain numbers, its one name or else its expressions."""
        opened = self._at
        rows: list[tuple[int, Any]] = []
        while True:
            self._take(_BETWEEN)
            if self._peek() == closing:
                self._at += 1
                return rows
            if not self._peek():
                raise ScriptError(f"this table has no closing {closing}", opened)
            rows.append((self._at, self._plain_row() or self._row(closing, opened)))

    def _plain_row(self) -> "array[float] | list[Node] | None":
        """Nearly every row is one of these, and reading it whole is 20 times quicker."""
        if match := _NUMBER_ROW.match(self._text, self._at):
            try:
                numbers = array("d", map(float, match[0].replace(",", " ").split()))
            except ValueError:
                return None
            self._at = match.end()
            return numbers
        if match := _NAME_ROW.match(self._text, self._at):
            self._at = match.end()
            return [("text", match[1])]
        return None

    def _row(self, closing: str, opened: int) -> list[Node]:
        elements = []
        while True:
            elements.append(self._expression(in_row=True))
            spaced = self._take(_SPACE)
            parted = self._accept(",") or spaced
            self._take(_SPACE)
            if self._peek() in (";", "\n", closing, ""):
                return elements
            if self._peek() == "=":
                raise ScriptError(f"this table has no closing {closing}", opened)
            if not parted:
                raise self._unexpected()
