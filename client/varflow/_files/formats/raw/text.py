"""RAW text as tables of rows, and new values written into that text."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple

from varflow._files.cases.case import Cell
from varflow._files.formats.editing import Edit, Values, line_spans, written
from varflow._files.formats.raw.fields import ADDED_IN, LAYOUTS, NODE_FIELDS, OLD_BUS
from varflow._files.formats.rows import Row, as_number
from varflow_model.errors import InputError

Tables = dict[str, list[Row]]

# The name that a file's comments give each section, and its table.
_SECTIONS = {
    "SYSTEM-WIDE": "general",
    "BUS": "bus",
    "LOAD": "load",
    "FIXED SHUNT": "fixshunt",
    "GENERATOR": "generator",
    "BRANCH": "acline",
    "SYSTEM SWITCHING DEVICE": "sysswd",
    "TRANSFORMER": "transformer",
    "AREA": "area",
    "TWO-TERMINAL DC": "twotermdc",
    "VSC DC LINE": "vscdc",
    "IMPEDANCE CORRECTION": "impcor",
    "MULTI-TERMINAL DC": "ntermdc",
    "MULTI-SECTION LINE": "msline",
    "ZONE": "zone",
    "INTER-AREA TRANSFER": "iatrans",
    "OWNER": "owner",
    "FACTS DEVICE": "facts",
    "SWITCHED SHUNT": "swshunt",
    "GNE DEVICE": "gne",
    "INDUCTION MACHINE": "indmach",
}
_IN_A_SUBSTATION = "subnode", "subswd", "subterm"
_FAR_BUSES = {"B": 1, "2": 1, "3": 2}
"""By the type of a substation's terminal: how many of its equipment's other buses it lists."""
_POINTS_A_LINE = 6
_END = re.compile(r"\s*0\s*(?:,\s*)?(?:/(.*))?")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[^,\s/]+|[,/]""")
_OTHER_REVISION = "only revisions 29 to 35 are read. Save it as revision 33 or 35 in your tool"


class Line(NamedTuple):
    number: int
    """From 1."""
    fields: list[str]
    """One that is left out between two commas is an empty string."""

    @classmethod
    def of(cls, number: int, text: str) -> "Line":
        return cls(number, [text[start:end].strip("'\"").strip() for start, end in _spans(text)])


class TextRow(Row):
    __slots__ = ("_layout", "_lines")

    def __init__(self, lines: Sequence[Line], layout: Sequence[Sequence[str]], **more: str) -> None:
        cells, self._lines, self._layout = dict(more), lines, layout
        for line, names in zip(lines, layout, strict=False):
            cells |= {name: text for name, text in zip(names, line.fields, strict=False) if text}
            for index, text in islice(enumerate(line.fields, 1), len(names), None):
                if text and as_number(text) != 0:
                    cells[f"number {index}"] = text
        super().__init__(cells, f"line {lines[0].number}")

    def cell(self, name: str) -> Cell | None:
        for line, names in zip(self._lines, self._layout, strict=False):
            if name in names:
                return line.number, names.index(name)
        return None

    def place(self, name: str = "") -> str:
        cell = self.cell(name)
        return f"line {cell[0]}, field {int(cell[1]) + 1}" if cell else super().place()


def parse_raw(text: str) -> Tables:
    numbered = [each for each in enumerate(text.split("\n"), 1) if each[1].lstrip()[:2] != "@!"]
    first = next((place for place, (_, line) in enumerate(numbered) if line.strip()), None)
    if first is None:
        raise InputError("", "holds only comments")
    header = TextRow([Line.of(*numbered[first])], _layout("caseid", 35))
    revision = _revision(header, numbered[first][1])
    sections, rest = _sections(
        [each for each in numbered[first + 3 :] if each[1].strip()], revision
    )
    tables: Tables = defaultdict(list, caseid=[header])
    for table, lines in sections.items():
        if table == "impcor":
            tables[table] = list(_correction_points(lines, revision))
        elif table in LAYOUTS:
            tables[table] = list(_records(table, lines, _layout(table, revision)))
        else:
            tables[table] = [Row({}, f"line {lines[0].number}")]
    if revision >= 34:
        _add_substations(tables, iter(rest))
    elif rest and not all(_END.fullmatch(line) for _, line in rest):
        tables["trailing"] = [Row({}, f"line {rest[0][0]}")]
    return tables


def edits(text: str, values: Values) -> Iterator[Edit]:
    """A cell is a line's number and a field's index. That field may be beyond the line's last."""
    lines, fields = line_spans(text), dict[int, int]()
    for (number, index), value in sorted(values.items()):
        start, end = lines[int(number) - 1]
        spans = _spans(text[start:end])
        if int(index) < len(spans):
            yield Edit(start + spans[int(index)][0], start + spans[int(index)][1], written(value))
        else:
            commas = "," * (int(index) + 1 - fields.get(start, len(spans)))
            fields[start] = int(index) + 1
            yield Edit(start + spans[-1][1], start + spans[-1][1], commas + written(value))


def _spans(text: str) -> list[tuple[int, int]]:
    spans, after_comma = [], True
    for token in _TOKEN.finditer(text):
        if (word := token[0]) == "/":
            break
        if word != ",":
            spans.append(token.span())
        elif after_comma:
            spans.append((token.start(), token.start()))
        after_comma = word == ","
    return spans


def _revision(header: Row, line: str) -> int:
    if header.text("ic", "0") not in ("0", "1"):
        raise InputError("", "is not a PSS/E RAW file: its first line must start with 0")
    # Up to revision 30 it is often only in the comment.
    named = re.search(r"(?i)(?:PSS\W*(?:tm\W*)?E\W*|rawd?)([0-9]{2})\b", line.partition("/")[2])
    if not (stated := re.fullmatch(r"([0-9]{1,3})(\.0*)?", header.text("rev")) or named):
        advice = f'If it is revision 33, begin it "0, 100.0, 33"; otherwise, {_OTHER_REVISION}'
        raise InputError("", f"states no RAW revision. {advice}")
    if not 29 <= (revision := int(stated[1])) <= 35:
        raise InputError("", f"is RAW revision {revision}: {_OTHER_REVISION}")
    return revision


def _section_order(revision: int) -> list[str]:
    """The order alone tells the sections apart."""
    order = [table for table in _SECTIONS.values() if revision >= 34 or table != "sysswd"][1:]
    if revision <= 30:
        order = [each for each in order if each not in ("fixshunt", "swshunt", "gne", "indmach")]
        order.insert(order.index("impcor"), "swshunt")
    return order


def _sections(
    body: list[tuple[int, str]], revision: int
) -> tuple[dict[str, list[Line]], list[tuple[int, str]]]:
    """The lines of each section that has any, and the lines after the last section."""
    sections, left = defaultdict[str, list[Line]](list), _section_order(revision)
    if revision >= 34 and body and not re.match(r"\s*[1-9]", body[0][1]):
        left.insert(0, "general")
    last = next(
        (n for n, (_, text) in enumerate(body) if re.fullmatch(r"\s*[Qq]\s*(/.*)?", text)), 0
    )
    for place, (number, text) in enumerate(body[: last or None]):
        if not left:
            return sections, body[place : last or None]
        if end := _END.fullmatch(text):
            # Some programs leave out sections that they do not know, and say so in the comment.
            begun = (end[1] or "").upper().partition("BEGIN")[2].strip().removesuffix(" DATA")
            following = left.index(_SECTIONS[begun]) if _SECTIONS.get(begun) in left[1:] else 1
            del left[: None if begun == "SUBSTATION" else following]
        elif (line := Line.of(number, text)).fields:
            sections[left[0]].append(line)
    if "swshunt" in left and not last:
        name = next(name.lower() for name, table in _SECTIONS.items() if table == left[0])
        advice = 'If it is whole, add a last line "Q"'
        raise InputError("", f"ends in its {name} data, so it may be cut short. {advice}")
    return sections, []


@cache
def _layout(table: str, revision: int) -> list[list[str]]:
    if table == "bus" and revision <= 30:
        return [OLD_BUS.split()]
    later = (added.get(table, "") for since, added in ADDED_IN.items() if since > revision)
    absent = " ".join(later).split()
    lines = [[name for name in line.split() if name not in absent] for line in LAYOUTS[table]]
    if revision < 35:
        lines = [sorted(line, key=NODE_FIELDS.__contains__) for line in lines]
    return lines


def _records(table: str, lines: list[Line], layout: list[list[str]]) -> Iterator[Row]:
    start = 0
    while start < len(lines):
        size = len(layout)
        if table == "transformer" and not TextRow([lines[start]], layout).integer("kbus", 0):
            size -= 1
        if start + size > len(lines):
            raise InputError(f"line {lines[start].number}", f"this record needs {size} lines")
        yield TextRow(lines[start : start + size], layout)
        start += size


def _correction_points(lines: list[Line], revision: int) -> Iterator[Row]:
    """From revision 34 a factor is complex, and a table runs on until a point of zeros."""
    names, table = LAYOUTS["impcor"][0].split()[1 : 4 if revision >= 34 else 3], None
    for number, fields in lines:
        if table is None:
            table, *fields = fields
        points = [fields[first : first + len(names)] for first in range(0, len(fields), len(names))]
        points = [point for point in points if any(as_number(each or 0) != 0 for each in point)]
        yield from (TextRow([Line(number, point)], [names], itable=table) for point in points)
        if revision < 34 or len(points) < _POINTS_A_LINE:
            table = None


def _add_substations(tables: Tables, lines: Iterator[tuple[int, str]]) -> None:
    """Each has a line of its own, and then three lists, each ended by a 0."""

    def until_end() -> Iterator[Line]:
        for number, text in lines:
            if _END.fullmatch(text):
                return
            if (line := Line.of(number, text)).fields:
                yield line

    for header in until_end():
        tables["sub"].append(substation := TextRow([header], _layout("sub", 35)))
        for table in _IN_A_SUBSTATION:
            (names,) = _layout(table, 35)
            for line in until_end():
                own = names
                if table == "subterm":
                    own = [*names[: 3 + _FAR_BUSES.get("".join(line.fields[2:3]), 0)], "eqid"]
                tables[table].append(TextRow([line], [own], isub=substation.text("isub")))
