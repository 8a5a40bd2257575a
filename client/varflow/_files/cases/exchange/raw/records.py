"""PSS/E RAW text as sections of records, whose fields know their place in the file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from varflow_model.errors import InputError

_LATER = (
    *("IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE"),
    *("INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
)
_DC = ("TRANSFORMER", "AREA", "TWO-TERMINAL DC", "VSC DC LINE")
_END = re.compile(r"\s*0\s*(?:,\s*)?(?:/(.*))?")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|[^,\s/]+|[,/]""")
_OTHER_REVISION = (
    "only revisions 29 to 35 are read. Save it as revision 33 in PSS/E or PowerWorld, or convert "
    "it with MATPOWER: psse2mpc('grid.raw', 'grid.m')"
)


class Line(NamedTuple):
    """A field that is left out between two commas is an empty string."""

    number: int
    """From 1."""
    fields: list[str]
    spans: list[tuple[int, int]]

    @classmethod
    def of(cls, number: int, text: str) -> "Line":
        line, after_comma = cls(number, [], []), True
        for token in _TOKEN.finditer(text):
            if token[0] == "/":
                break
            if token[0] != "," or after_comma:
                line.fields.append("" if token[0] == "," else token[0])
                line.spans.append((token.start(), token.start() + len(line.fields[-1])))
            after_comma = token[0] == ","
        return line

    def text(self, index: int, default: str = "") -> str:
        return "".join(self.fields[index : index + 1]).strip("'\"").strip() or default

    def value(self, index: int, default: float = 0.0) -> float:
        try:
            value = float(self.text(index, str(default)).lower().replace("d", "e"))
        except ValueError:
            value = float("nan")
        if not abs(value) < 1e30:
            place = f"line {self.number}, field {index + 1}"
            raise InputError(place, f"{self.text(index)[:40]!r} is not a usable number")
        return value

    def bus(self, index: int = 0) -> int:
        """A minus sign only marks the metered end, or the side of a regulated bus."""
        return abs(int(self.value(index)))


def section_names(revision: int) -> list[str]:
    """In the format's order, which alone tells them apart."""
    if revision <= 30:
        return ["BUS", "LOAD", "GENERATOR", "BRANCH", *_DC, "SWITCHED SHUNT", *_LATER]
    first = ["BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH"]
    first += ["SYSTEM SWITCHING DEVICE"] * (revision >= 34)
    return [*first, *_DC, *_LATER, "SWITCHED SHUNT", "GNE DEVICE", "INDUCTION MACHINE"]


class RawFile:
    """Errors are placed at a line, or at "" for the whole file.

    Attributes:
        sections: The lines of each section, and none for one that the file lacks.
        substations: The numbers of the lines after the last of those, which have subsections.
    """

    def __init__(self, text: str) -> None:
        self.lines = text.split("\n")
        numbered = list(enumerate(self.lines, start=1))
        numbered = [(n, line) for n, line in numbered if not line.lstrip().startswith("@!")]
        while numbered and not numbered[0][1].strip():
            del numbered[0]
        self.header = Line.of(*numbered[0]) if numbered else Line(1, [], [])
        self.revision = self._revision()
        self.sections: dict[str, list[Line]] = defaultdict(list)
        self.substations: list[int] = []
        self._read([(n, line) for n, line in numbered[3:] if line.strip()])

    def transformers(self) -> Iterator[list[Line]]:
        """Each has four lines or, with three windings, five."""
        lines, start = self.sections["TRANSFORMER"], 0
        while start < len(lines):
            size = 5 if lines[start].bus(2) else 4
            yield self._whole(lines[start : start + size], size, "transformer")
            start += size

    def dc_lines(self, section: str) -> Iterator[list[Line]]:
        """Each has a line of its own, and one for each converter."""
        lines = self.sections[section]
        for start in range(0, len(lines), 3):
            yield self._whole(lines[start : start + 3], 3, "DC line")

    def _whole(self, lines: list[Line], size: int, what: str) -> list[Line]:
        if len(lines) < size:
            raise InputError(f"line {lines[0].number}", f"this {what} needs {size} lines")
        return lines

    def _read(self, body: list[tuple[int, str]]) -> None:
        left = section_names(self.revision)
        if self.revision >= 34 and body and not re.match(r"\s*[1-9]", body[0][1]):
            left.insert(0, "SYSTEM-WIDE")
        for place, (number, text) in enumerate(body):
            if text.upper().partition("/")[0].strip() == "Q":
                return
            if not left:
                self.substations = [n for n, _ in body[place:] if self.revision >= 34]
                return
            if end := _END.fullmatch(text):
                del left[0]
                # Some programs leave out sections that they do not know, and say so in the comment.
                begun = (end[1] or "").upper().partition("BEGIN")[2].strip().removesuffix(" DATA")
                if begun in (*left, "SUBSTATION"):
                    del left[: [*left, begun].index(begun)]
            elif (line := Line.of(number, text)).fields:
                self.sections[left[0]].append(line)
        if "SWITCHED SHUNT" in left:
            advice = 'If it is whole, add a last line "Q"'
            raise InputError(
                "", f"ends in its {left[0].lower()} data, so it may be cut short. {advice}"
            )

    def _revision(self) -> int:
        header = self.header
        if header.text(0) == "1":
            raise InputError("", "holds changes to another case (IC is 1), not a whole case")
        if header.text(0, "0") != "0":
            raise InputError("", "is not a PSS/E RAW file: its first line must start with 0")
        # Up to revision 30 it is often only in the comment.
        comment = self.lines[header.number - 1].partition("/")[2]
        named = re.search(r"(?i)(?:PSS\W*(?:tm\W*)?E\W*|rawd?)(\d\d)\b", comment)
        stated = re.fullmatch(r"([0-9]{1,3})(\.0*)?", header.text(2)) or named
        if not stated:
            advice = f'If it is revision 33, begin it "0, 100.0, 33"; otherwise, {_OTHER_REVISION}'
            raise InputError("", f"states no RAW revision. {advice}")
        if not 29 <= (revision := int(stated[1])) <= 35:
            raise InputError("", f"is RAW revision {revision}: {_OTHER_REVISION}")
        return revision
