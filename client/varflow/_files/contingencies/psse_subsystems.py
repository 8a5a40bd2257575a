"""PSS/E's .sub files: the buses of each subsystem that a .con file's automatic rules name."""

import re
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from varflow._files.cases import Case
from varflow._files.cases.columns import BUS
from varflow._files.formats.powerio import library
from varflow._files.text import MEGABYTE, read_text
from varflow_model.arrays import Bools
from varflow_model.errors import InputError, some

Record = dict[str, Any]

_MAX_BYTES = 10 * MEGABYTE
_COLUMNS = {"area": "BUS_AREA", "zone": "ZONE", "bus": "BUS_I", "kv_range": "BASE_KV"}
_OF_DISPATCH = re.compile(r"(?:SCALE|PARTICIPATE|BASELOAD|TURBINETYPE)\b", re.IGNORECASE)
"""These statements say how a subsystem's generators share a transfer, and select no bus."""


def parsed(text: str, form: str, path: Path) -> Record:
    """`form` is powerio's name for the format."""
    try:
        return library.parsed(text, form)
    except InputError as error:
        raise error.renamed(lambda _: str(path)) from None


class Subsystems:
    """From the file given, or else from the one beside the .con file that has the same stem."""

    def __init__(self, given: Path | None, con: Path, case: Case) -> None:
        suffix = ".SUB" if con.suffix.isupper() else ".sub"
        self._path, self._table = given or con.with_suffix(suffix), case.struct["bus"]

    def buses(self, name: str, place: str) -> Bools:
        """Selectors of one sort add up, those of different sorts all hold, and JOINs add up."""
        if not self._path.exists():
            problem = f"needs its subsystems: put them in {self._path}, or set security.subsystems"
            raise InputError(place, problem)
        if (subsystem := self._stated.get(name.strip().upper())) is None:
            raise InputError(
                place, f"{self._path} has no subsystem {name!r}: it has {some(self._stated)}"
            )
        chosen, groups = np.zeros(len(self._table), np.bool_), subsystem.get("groups", ())
        for each in (each for part in (subsystem, *groups) for each in part.get("retained", ())):
            if not _OF_DISPATCH.match(each["text"]):
                problem = f"{each['text'][:80]!r} is not a selector that varflow reads"
                raise InputError(f"{self._path}: line {each['line']}", problem)
        for group in groups:
            by_sort: dict[str, Bools] = {}
            for selector in group.get("selectors", ()):
                sort = selector["kind"]
                by_sort[sort] = by_sort.get(sort, False) | self._selected(selector, name)
            chosen |= np.all([*by_sort.values()], axis=0) if by_sort else False
        return chosen

    def _selected(self, selector: Record, name: str) -> Bools:
        if (column := _COLUMNS.get(selector["kind"])) is None:
            problem = (
                f"subsystem {name!r} selects by {selector['kind']}, which varflow does not keep"
            )
            raise InputError(str(self._path), f"{problem}: select by area, zone, kV or bus")
        low, high = (
            selector.get(one, selector.get(other)) for one, other in (("from", "lo"), ("to", "hi"))
        )
        values = self._table[:, BUS[column]]
        return np.asarray((low <= values) & (values <= high))

    @cached_property
    def _stated(self) -> dict[str, Record]:
        text = read_text(self._path, _MAX_BYTES).text.replace("\xa0", " ")
        content = parsed(text, "psse-sub", self._path)
        return {each["name"].strip().upper(): each for each in content.get("subsystems", ())}
