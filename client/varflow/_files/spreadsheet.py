"""The one place that reads CSV, as Windows and spreadsheets save it.

sheet = read_sheet(path)
top = sheet.find_header(["name", "pmin", "pmax"])   # Rows above it are titles.
names, body = sheet.rows[top].cells, sheet.rows[top + 1 :]
values = sheet.numbers(body, columns=[1, 2], names=names)
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varflow._files.text import MEGABYTE, Text, read_text
from varflow_model.arrays import Floats
from varflow_model.errors import Faults, InputError

MAX_SHEET_BYTES = 100 * MEGABYTE

# Where two split a file equally well, the earlier is the less likely to be inside a cell.
_DELIMITERS = "\t;|, "
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
# Could be thousands or decimals, as in 1.234.
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:([.,])[0-9]*)?|([.,])[0-9]+)" + _EXPONENT)
_GROUPED = re.compile(
    r"[-+]?[1-9][0-9]{0,2}([., '])(?:[0-9]{2,3}\1)*[0-9]{3}(?:(?!\1)([.,])[0-9]*)?"
)
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_OTHER_MARK = {".": ",", ",": "."}


class SheetRow(NamedTuple):
    """A row that is not blank. Cells are trimmed, and empty ones at its end are dropped."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def fold(name: str) -> str:
    """A column's name without the case, spaces and typography that people vary."""
    return "".join(unicodedata.normalize("NFKC", name).translate(_SIGNS).casefold().split())


def is_number(cell: str) -> bool:
    cell = _tidy(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


class Sheet:
    """The rows of a CSV file, without blank rows, `# ` comments and empty columns at the left.

    A comment at the top that holds no number is kept as a row, without its `#`.
    `text.warnings(names)` gives the warning, if any, for names taken from the cells.
    """

    def __init__(self, name: str, text: Text, delimiter: str = "") -> None:
        """A file with no numbers needs a `delimiter`, unless it declares one."""
        self.name, self.text = name, text
        declared = re.match(r'"?sep=(.)"?[\t;, ]*\n', text.text, re.IGNORECASE)
        self._delimiter = declared[1] if declared else delimiter or _choose_delimiter(text.text)
        try:
            rows = list(_split(text.text, self._delimiter))[bool(declared) :]
        except (csv.Error, ValueError):
            raise InputError(name, 'is not CSV: look for a " that is never closed') from None
        margin = min((_indent(row.cells) for row in rows), default=0)
        self.rows = [SheetRow(line, cells[margin:]) for line, cells in rows] if margin else rows
        if not self.rows:
            raise InputError(name, "has no rows")

    def place(self, row: SheetRow, column: str = "") -> str:
        """For an `InputError`."""
        return f"{self.name}: line {row.line}" + (f", {column}" if column else "")

    def find_header(self, names: Collection[str], key: Callable[[str], str] = fold) -> int | None:
        """The index of the first row with the most cells among `names`, compared by `key`."""
        known = set(map(key, names))
        counts = [sum(key(cell) in known for cell in row.cells) for row in self.rows[:100]]
        return counts.index(max(counts)) if max(counts) else None

    def numbers(
        self,
        rows: Sequence[SheetRow],
        columns: Sequence[int],
        names: Sequence[str] = (),
        blank: float | None = None,
    ) -> Floats:
        """Those cells as a matrix of finite numbers. An empty cell is `blank`, or else an error.

        `names` labels the sheet's columns in errors, which list each cell at fault.
        """
        if (matrix := self._plain_numbers(rows, columns)) is not None:
            return matrix
        matrix, faults = np.empty((len(rows), len(columns))), Faults()
        for i, row in enumerate(rows):
            for j, column in enumerate(columns):
                try:
                    cell = row.cell(column)
                    matrix[i, j] = self._number(cell) if cell or blank is None else blank
                except ValueError as error:
                    name = names[column] if column < len(names) else ""
                    faults.add(self.place(row, name or f"column {column + 1}"), str(error))
        faults.raise_any()
        return matrix

    def totals(
        self,
        rows: Sequence[SheetRow],
        columns: Sequence[int],
        may_be_total: Callable[[SheetRow], bool] = bool,
    ) -> list[SheetRow]:
        """The rows that sum up others: the whole table's, or those since the last subtotal.

        They are found by their arithmetic, so their label may be in any language. Blank cells are
        passed over, as are the few that hold an average instead.
        """
        values = np.array([[self._number_or_nan(row.cell(c)) for c in columns] for row in rows])
        found: list[SheetRow] = []
        whole, part, counts = np.zeros(len(columns)), np.zeros(len(columns)), [0, 0]
        for row, cells in zip(rows, values, strict=True):
            if may_be_total(row) and any(
                n > 1 and _sums(cells, s, n) for s, n in zip((whole, part), counts, strict=True)
            ):
                found.append(row)
                part[:], counts[1] = 0.0, 0
            else:
                whole, part = (total + np.nan_to_num(cells) for total in (whole, part))
                counts = [count + 1 for count in counts]
        # A table may also have its total at the top.
        if (
            len(rows) > 2
            and not found
            and may_be_total(rows[0])
            and _sums(values[0], np.nansum(values[1:], 0), len(rows) - 1)
        ):
            return [rows[0]]
        return found

    def _number_or_nan(self, cell: str) -> float:
        try:
            return self._number(cell)
        except ValueError:
            return math.nan

    def _plain_numbers(self, rows: Sequence[SheetRow], columns: Sequence[int]) -> Floats | None:
        """The quick way, for a file as programs write it."""
        try:
            cells = [row.cells[column] for row in rows for column in columns]
            if self._delimiter == ";" or re.search(r"[^-+.0-9eE]", "".join(cells)):
                return None
            matrix = np.array(cells, np.float64).reshape(len(rows), len(columns))
        except (IndexError, ValueError):
            return None
        quoted_or_tabbed = self._delimiter != "," or '"' in self.text.text
        if quoted_or_tabbed and re.search("[0-9],[0-9]", self.text.text) and "," in self._marks[0]:
            return None
        return matrix if np.isfinite(matrix).all() else None

    def _number(self, cell: str) -> float:
        text = _tidy(cell)
        if match := _AMBIGUOUS.fullmatch(text):
            if self._separates_thousands(match[1], cell):
                text = text.replace(match[1], "")
        elif not _PLAIN.fullmatch(text):
            if not (match := _GROUPED.fullmatch(text)):
                raise ValueError(f"{cell[:40]!r} is not a number" if cell else "is empty")
            text = text.replace(match[1], "")
        if not math.isfinite(number := float(text.replace(",", "."))):
            raise ValueError(f"{cell[:40]!r} is too large")
        return number

    def _separates_thousands(self, mark: str, cell: str) -> bool:
        """Decided by the file's other numbers and its delimiter, or else refused."""
        decimal, grouping = self._marks
        if decimal == {mark} and mark not in grouping:
            return False
        if mark not in decimal:
            if mark in grouping or (mark == self._delimiter and decimal):
                return True
            # Spreadsheets split by semicolons just where the comma is the decimal mark.
            usual = "," if self._delimiter == ";" else "."
            if not decimal and mark == usual:
                return False
        raise ValueError(
            f"{cell!r} could be {cell.replace(mark, '')} or a decimal: use one decimal mark "
            f"and no thousands separators, or add a digit, as in {cell}0"
        )

    @cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """The marks that some number plainly uses for decimals, and for thousands."""
        decimal, grouping = set(), set()
        for cell in {_tidy(cell) for row in self.rows for cell in row.cells}:
            if _AMBIGUOUS.fullmatch(cell):
                continue
            if match := _PLAIN.fullmatch(cell):
                decimal.add(match[1] or match[2])
            elif match := _GROUPED.fullmatch(cell):
                grouping.add(match[1])
                decimal.add(match[2] or _OTHER_MARK.get(match[1], ""))
        return decimal & _OTHER_MARK.keys(), grouping


def read_sheet(path: Path) -> Sheet:
    return Sheet(str(path), read_text(path, MAX_SHEET_BYTES))


def as_text(cell: str) -> str:
    """A user's text, kept from being run as a formula or read as a date by a spreadsheet."""
    risky = cell.startswith(tuple("=+-@\t\r")) or re.fullmatch(r"[0-9]+([-/][0-9]+)+", cell)
    return f"'{cell}" if risky and not is_number(cell) else cell


def _sums(cells: Floats, total: Floats, count: int) -> bool:
    """Whether some cells hold `total`, to the digits shown, and the others hold their mean."""
    stated = np.isfinite(cells) & ((cells != 0) | (total != 0))
    summed, averaged = (abs(cells - each) <= 2e-3 * abs(each) for each in (total, total / count))
    return bool((summed & stated).any() and (summed | averaged)[stated].all())


def _tidy(cell: str) -> str:
    """Undo how spreadsheets dress numbers: typographic signs, (5) for -5, and '5 or ="5"."""
    if not cell.isascii():
        # NFKC turns full-width digits and no-break spaces plain. It would also turn 2² into 22.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
        ).translate(_SIGNS)
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1]
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.removeprefix("'")


def _split(text: str, delimiter: str) -> Iterator[SheetRow]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line, in_body = 1, False
    for raw in reader:
        cells = [cell.strip().strip("\u200b") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        # A cell such as #N/A, or a unit called #1, does not start a comment.
        if cells and (cells[0].startswith("# ") or (cells[0], delimiter) == ("#", " ")):
            # At the top it may be the header, as NumPy writes it.
            cells = cells[1:] if cells[0] == "#" else [cells[0][1:].strip(), *cells[1:]]
            if any(cells) and not in_body and not any(map(is_number, cells)):
                yield SheetRow(line, cells)
        elif cells:
            in_body = True
            yield SheetRow(line, cells)
        line = reader.line_num + 1


def _indent(cells: list[str]) -> int:
    return next(column for column, cell in enumerate(cells) if cell)


def _choose_delimiter(text: str) -> str:
    """The one that sets the most numbers apart."""

    def score(delimiter: str) -> int:
        try:
            rows = islice(_split(text[: 2 * MEGABYTE], delimiter), 100)
            return sum(is_number(cell) for row in rows for cell in row.cells[:200])
        except csv.Error:
            return -1

    return max((mark for mark in _DELIMITERS if mark in text or mark == ","), key=score)
