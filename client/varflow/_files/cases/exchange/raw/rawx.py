"""RAWX as the RAW 35 text that holds the same tables, so that one reader serves both."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from varflow._files.cases.exchange.raw.records import section_names
from varflow_model.errors import InputError


def _numbered(names: str, count: int) -> str:
    return " ".join(f"{name}{n}" for n in range(1, count + 1) for name in names.split())


def _winding(n: int) -> str:
    control = " ".join(f"{name}{n}" for name in _TAP_CONTROL.split())
    return f"windv{n} nomv{n} ang{n} {_numbered(f'wdg{n}rate', 12)} {control}"


def _each(names: str, *suffixes: str) -> list[str]:
    return [" ".join(name + suffix for name in names.split()) for suffix in suffixes]


_OWNERS, _RATINGS, _BLOCKS = _numbered("o f", 4), _numbered("rate", 12), _numbered("s n b", 8)
_TAP_CONTROL = "cod cont node rma rmi vma vmi ntp tab cr cx cnxa"
_BRIDGES = "ip nb anmx anmn rc xc ebas tr tap tmx tmn stp ic nd if it id xcap"
_VSC = "ibus type mode dcset acset aloss bloss minloss smax imax pwf maxq minq vsreg nreg rmpct"
# For each section of RAW: its table, and the fields on each line of a record.
_SECTIONS = {
    "BUS": ("bus", ["ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo"]),
    "LOAD": (
        "load",
        ["ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm"],
    ),
    "FIXED SHUNT": ("fixshunt", ["ibus shntid stat gl bl"]),
    "GENERATOR": (
        "generator",
        [
            "ibus machid pg qg qt qb vs ireg nreg mbase zr zx rt xt gtap stat rmpct pt pb baslod "
            f"{_OWNERS} wmod wpf"
        ],
    ),
    "BRANCH": ("acline", [f"ibus jbus ckt rpu xpu bpu name {_RATINGS} gi bi gj bj stat met len"]),
    "SYSTEM SWITCHING DEVICE": (
        "sysswd",
        [f"ibus jbus ckt xpu {_RATINGS} stat nstat met stype name"],
    ),
    "TRANSFORMER": (
        "transformer",
        [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp zcod",
            " ".join([*_each("r x sbase", "1_2", "2_3", "3_1"), "vmstar anstar"]),
            *map(_winding, (1, 2, 3)),
        ],
    ),
    "TWO-TERMINAL DC": (
        "twotermdc",
        ["name mdc rdc setvl vschd vcmod rcomp", *_each(_BRIDGES, "r", "i")],
    ),
    "VSC DC LINE": ("vscdc", ["name mdc rdc", *_each(_VSC, "1", "2")]),
    "FACTS DEVICE": (
        "facts",
        [
            "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner "
            "set1 set2 vsref fcreg"
        ],
    ),
    "SWITCHED SHUNT": (
        "swshunt",
        [f"ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit {_BLOCKS}"],
    ),
}
_IN_A_SUBSTATION = {
    "NODE DATA, BEGIN SUBSTATION SWITCHING DEVICE": ("subnode", "inode name ibus stat vm va"),
    "SWITCHING DEVICE DATA, BEGIN SUBSTATION TERMINAL": (
        "subswd",
        "inode jnode swdid name type stat nstat xpu rate1 rate2 rate3",
    ),
    "TERMINAL": ("subterm", "ibus inode type jbus kbus eqid"),
}
_LEFT_OUT = {"ntermdc": "multi-terminal dc", "gne": "gne device", "indmach": "induction machine"}
_POINTS_A_LINE = 6
_Row = dict[str, Any]


class Rawx:
    """Attributes:
    text: The RAW text.
    places: For each of its lines, the table and row that it came from.
    left_out: The kinds of equipment that it has and that are not read.
    """

    def __init__(self, text: str) -> None:
        try:
            self._tables = json.loads(text)["network"]
        except (ValueError, RecursionError, LookupError, TypeError) as error:
            raise InputError("", f'is not JSON with a "network": {error}') from None
        self.places, lines = map(list, zip(*self._lines(), strict=True))
        self.text = "\n".join(lines)
        self.left_out = [kind for table, kind in _LEFT_OUT.items() if self._rows(table)]

    def _rows(self, name: str) -> list[_Row]:
        table = dict(self._tables).get(name, {"fields": [], "data": []})
        data = table["data"]
        fields = [str(field).lower() for field in table["fields"]]
        return [
            dict(zip(fields, row, strict=False), place=f"{name} row {number}")
            for number, row in enumerate(data if all(type(r) is list for r in data) else [data], 1)
        ]

    def _lines(self) -> Iterator[tuple[str, str]]:
        for case in self._rows("caseid")[:1] or [{"place": "caseid"}]:
            yield _line(
                case | {"ic": case.get("ic") or 0, "rev": 35}, "ic sbase rev xfrrat nxfrat basfrq"
            )
        yield from [("caseid", "title")] * 2
        yield "", "0 / END OF SYSTEM-WIDE DATA"
        for section in section_names(35):
            table, lines = _SECTIONS.get(section, ("", []))
            for row in self._rows(table):
                two_windings = table == "transformer" and row.get("kbus") in (None, 0, "0")
                own = (
                    [lines[0], "r1_2 x1_2 sbase1_2", lines[2], "windv2 nomv2"]
                    if two_windings
                    else lines
                )
                yield from (_line(row, fields) for fields in own)
            if section == "IMPEDANCE CORRECTION":
                yield from self._impedance_corrections()
            yield "", f"0 / END OF {section} DATA"
        yield from self._substations()
        yield "", "Q"

    def _impedance_corrections(self) -> Iterator[tuple[str, str]]:
        for number, rows in self._grouped("impcor", "itable").items():
            points = [_line(row, "tap refact imfact")[1] for row in rows] + ["0,0,0"]
            for first in range(0, len(points), _POINTS_A_LINE):
                start = [] if first else [_field(number)]
                yield rows[0]["place"], ",".join(start + points[first : first + _POINTS_A_LINE])

    def _substations(self) -> Iterator[tuple[str, str]]:
        parts = {table: self._grouped(table, "isub") for table, _ in _IN_A_SUBSTATION.values()}
        for substation in self._rows("sub"):
            yield _line(substation, "isub name lati long srg")
            for end, (table, fields) in _IN_A_SUBSTATION.items():
                for row in parts[table][substation.get("isub")]:
                    # A terminal lists only the far buses that it has.
                    absent = [name for name in ("jbus", "kbus") if not row.get(name)]
                    yield _line(row, " ".join(f for f in fields.split() if f not in absent))
                yield "", f"0 / END OF SUBSTATION {end} DATA"
        yield "", "0 / END OF SUBSTATION DATA"

    def _grouped(self, table: str, key: str) -> dict[Any, list[_Row]]:
        groups = defaultdict(list)
        for row in self._rows(table):
            groups[row.get(key)].append(row)
        return groups


def _line(row: _Row, fields: str) -> tuple[str, str]:
    """A line of defaults alone keeps a comma, since blank lines are skipped."""
    cells = [_field(row.get(name)) for name in fields.split()]
    return row["place"], ",".join(cells).rstrip(",") or ","


def _field(value: object) -> str:
    if value is None or type(value) in (int, float):
        return "" if value is None else repr(value)
    text = " ".join(str(value).split())
    return '"' + text.replace('"', "'") + '"' if "'" in text else f"'{text}'"
