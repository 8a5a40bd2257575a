"""PSS/E's .con files, which ARPA-E's GO competition uses too. powerio parses them."""

import re
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

from varflow._files.cases import Case
from varflow._files.contingencies.entry import Entry
from varflow._files.contingencies.psse_elements import Elements, Single
from varflow._files.contingencies.psse_subsystems import Record, Subsystems, parsed
from varflow_model.errors import InputError
from varflow_model.limits import MAX_CONTINGENCIES, Contingency

_MOST_RULES = 200
_COMMENT = re.compile(r"\s*(?:[/!#]|COM(?:\s|$)|$)", re.IGNORECASE)
_OPENS = re.compile(r"\s*CONTINGENCY(?:\s|$)", re.IGNORECASE)
_AUTOMATIC = re.compile(r"\s*(?:SINGLE|DOUBLE)\s", re.IGNORECASE)
_BLOCKS_DC = re.compile(r"BLOCK\s+(?:TWOTERMDC|VSCDC|DCLINE)\s+['\"]?([^'\"/]+)", re.IGNORECASE)
_HARMLESS = re.compile(r"(?:END|BUSNUMBERS|BUSNAMES|BRANCHNAMES)\b", re.IGNORECASE)


def read_con(text: str, path: Path, case: Case, subsystems: Path | None) -> Iterator[Contingency]:
    lines, elements = text.replace("\xa0", " ").split("\n"), Elements(case.grid)
    if sum(map(bool, map(_OPENS.match, lines))) > MAX_CONTINGENCIES:
        raise InputError(
            str(path), f"has more than the limit of {MAX_CONTINGENCIES:,} contingencies"
        )
    if sum(map(bool, map(_AUTOMATIC.match, lines))) > _MOST_RULES:
        raise InputError(str(path), f"has more than the limit of {_MOST_RULES} automatic rules")
    areas, first, known = Subsystems(subsystems, path, case), 0, set()
    while True:  # Joining files leaves an END between them, after which powerio reads no further.
        content = parsed("\n" * first + "\n".join(lines[first:]), "psse-con", path)
        for each in _stated(content, _Places(path, lines, first), elements, areas):
            if (key := (each.name, each.trip, each.approximated)) not in known:
                known.add(key)
                yield each
        later = [each["line"] for each in content.get("retained", ()) if each["after_end"]]
        rest = (line for line in later if not _HARMLESS.match(lines[line - 1].strip()))
        if (line := next(rest, None)) is None:
            return
        if first:
            raise InputError(
                f"{path}: line {line}", "follows a second END of the file: remove that"
            )
        first = line - 1


class _Places:
    """powerio gives statements in their order, but without their lines."""

    def __init__(self, path: Path, lines: list[str], first: int) -> None:
        self._path, self._lines = path, lines
        self._stated = [n for n in range(first, len(lines)) if not _COMMENT.match(lines[n])]
        self.cases, self.automatic = (
            [place for place, n in enumerate(self._stated) if pattern.match(lines[n])]
            for pattern in (_OPENS, _AUTOMATIC)
        )

    def at(self, place: int) -> tuple[str, str]:
        """The text of a statement, counted without comments, and where it is."""
        line = self._stated[min(place, len(self._stated) - 1)]
        return self._lines[line], self.line(line + 1)

    def line(self, number: int) -> str:
        return f"{self._path}: line {number}"


def _stated(
    content: Record, places: _Places, elements: Elements, areas: Subsystems
) -> Iterator[Contingency]:
    for case, start in zip(content.get("cases", ()), places.cases, strict=False):
        entry, place = Entry(case["name"], places.at(start)[1]), start + 1
        for action in case.get("actions", ()):
            text, where = places.at(place)
            place += action.get("text", "").count("\n") + 1
            if link := _BLOCKS_DC.match(action.get("text", "")):
                entry.add(elements.dc_link(link[1].strip()), text, where)
            elif (names := elements.tripped(action)) is not None:
                entry.add(names, text, where)
            else:
                entry.leave_out(text)
        yield entry.finished()
    kept = [each for each in content.get("retained", ()) if not each["after_end"]]
    unread = {places.line(each["line"]) for each in kept}
    rules = (at for at in map(places.at, places.automatic) if at[1] not in unread)
    for rule, (_, where) in zip(content.get("automatic", ()), rules, strict=False):
        buses = areas.buses(rule["subsystem"], where)
        yield from _expanded(rule, elements.singles(rule, buses, content.get("skips", ())), where)
    for each in kept:
        if not _HARMLESS.match(each["text"]):
            entry = Entry("", places.line(each["line"]))
            entry.leave_out(each["text"])
            yield entry.finished()


def _expanded(rule: Record, singles: list[Single], place: str) -> Iterator[Contingency]:
    size = 2 if rule["order"] == "double" else 1
    if size == 2 and (count := len(singles) * (len(singles) - 1) // 2) > MAX_CONTINGENCIES:
        raise InputError(
            place, f"gives {count:,} contingencies; the limit is {MAX_CONTINGENCIES:,}"
        )
    if len(singles) < size:
        entry = Entry("", place)
        entry.leave_out(f"a rule for subsystem {rule['subsystem']}, which has too few elements,")
        yield entry.finished()
    for chosen in combinations(singles, size):
        name = " + ".join(each.label for each in chosen)
        yield Contingency(name, tuple(each.name for each in chosen), source=place)
