"""Contingency lists from files, with each element under the name that a study would give it."""

import dataclasses
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

from varflow._files.cases import Case
from varflow._files.contingencies.contab import read_contab
from varflow._files.contingencies.powsybl import read_powsybl
from varflow._files.contingencies.psse import read_con
from varflow._files.contingencies.sheet import read_csv
from varflow._files.text import MEGABYTE, read_text
from varflow_model.errors import InputError
from varflow_model.limits import MAX_CONTINGENCIES, Contingency

MAX_LIST_BYTES = 50 * MEGABYTE
SUFFIXES = ".con", ".json", ".m", ".csv", ".tsv", ".txt"


def read_contingencies(path: Path, case: Case, subsystems: Path | None) -> tuple[Contingency, ...]:
    """Each has its place in the file as its `source`, and a name that no other has."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        problem = "is not a contingency list: its name must end in .con, .json, .m or .csv"
        raise InputError(str(path), problem)
    text = read_text(path, MAX_LIST_BYTES)
    found: Iterable[Contingency]
    if suffix == ".con":
        found = read_con(text.text, path, case, subsystems)
    elif suffix == ".json":
        found = read_powsybl(text.text, str(path))
    elif suffix == ".m":
        found = read_contab(text.text, str(path), case.grid)
    else:
        found = read_csv(text, str(path))
    if len(listed := list(islice(found, MAX_CONTINGENCIES + 1))) > MAX_CONTINGENCIES:
        raise InputError(
            str(path), f"has more than the limit of {MAX_CONTINGENCIES:,} contingencies"
        )
    if not listed:
        raise InputError(str(path), "lists no contingencies")
    seen = Counter[str]()
    for place, each in enumerate(listed):
        seen[each.name] += 1
        if seen[each.name] > 1:
            listed[place] = dataclasses.replace(each, name=f"{each.name} ({seen[each.name]})")
    return tuple(listed)
