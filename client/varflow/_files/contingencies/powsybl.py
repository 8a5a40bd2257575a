"""PowSyBl's JSON contingency lists, of the type that names each element."""

import json
import re
from collections.abc import Iterator
from typing import Any

from varflow._files.contingencies.entry import Entry
from varflow._files.nesting import check_json
from varflow_model.errors import InputError
from varflow_model.limits import Contingency

_KINDS = {
    "branch": (
        *("BRANCH", "LINE", "TIE_LINE", "DANGLING_LINE", "BOUNDARY_LINE"),
        *("TWO_WINDINGS_TRANSFORMER", "THREE_WINDINGS_TRANSFORMER"),
    ),
    "generator": ("GENERATOR", "BATTERY", "STATIC_VAR_COMPENSATOR"),
    "dc": ("HVDC_LINE",),
    "load": ("LOAD",),
    "shunt": ("SHUNT_COMPENSATOR",),
    "bus": ("BUS", "BUSBAR_SECTION"),
}
_PREFIXES = {name: prefix for prefix, names in _KINDS.items() for name in names}


def read_powsybl(text: str, source: str) -> Iterator[Contingency]:
    check_json(text, source)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(source, f"is not JSON, or is cut short: {error}") from None
    lines = _lines_of_ids(text)
    for number, each in enumerate(_contingencies(content, source), 1):
        elements = each.get("elements") if isinstance(each, dict) else None
        if not isinstance(elements, list) or not all(map(_has_id, [each, *elements])):
            problem = 'needs an "id" and a list of "elements", each with an "id"'
            raise InputError(f"{source}: contingency {number}", problem)
        line = lines.get(each["id"])
        entry = Entry(
            each["id"].encode(errors="replace").decode(),
            f"{source}: " + (f"line {line}" if line else f"entry {number}"),
        )
        for element in elements:
            _add(entry, element)
        for extension in each["extensions"] if isinstance(each.get("extensions"), dict) else ():
            entry.leave_out(f"the extension {extension}")
        yield entry.finished()


def _contingencies(content: Any, source: str) -> list[Any]:
    kind = content.get("type", "default") if isinstance(content, dict) else None
    if kind == "list" and isinstance(lists := content.get("contingencyLists"), list):
        return [each for part in lists for each in _contingencies(part, source)]
    if kind == "default" and isinstance(content.get("contingencies"), list):
        return list(content["contingencies"])
    problem = 'is not a PowSyBl list of type "default", with its "contingencies"'
    if re.search("criterion|identifier", str(kind), re.IGNORECASE):
        problem += f": one of type {str(kind)[:40]!r} states rules, which PowSyBl must expand"
    raise InputError(source, problem)


def _has_id(item: Any) -> bool:
    return isinstance(item, dict) and isinstance(item.get("id"), str) and bool(item["id"].strip())


def _add(entry: Entry, element: dict[str, Any]) -> None:
    own, kind = element["id"].encode(errors="replace").decode(), element.get("type")
    if kind is None:
        entry.trip.append(own)
    elif (prefix := _PREFIXES.get(str(kind))) is None:
        entry.leave_out(f"{kind} {own}")
    else:
        entry.trip.append(f"{prefix}:{own}")
        if element.get("voltageLevelId"):
            entry.leave_out(f"{own} staying connected at its other end")


def _lines_of_ids(text: str) -> dict[str, int]:
    """The first line on which each id stands. Python's JSON parser keeps no places."""
    found: dict[str, int] = {}
    line, last = 1, 0
    for match in re.finditer(r'"id"\s*:\s*"([^"\\]*)"', text):
        line, last = line + text.count("\n", last, match.start()), match.start()
        found.setdefault(match[1], line)
    return found
